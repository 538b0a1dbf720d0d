"""`fused`: a Kalman filter that counts charge, tracks the cell's health, and is corrected by the
voltage, by a learned estimate and by the end of a charge."""

from socpipe.runtime.fused.filter import FUSED
from socpipe.runtime.fused.states import Fused, Misfit, Noise, Taper

__all__ = ["FUSED", "Fused", "Misfit", "Noise", "Taper"]
