"""How far `fused` believes its witnesses and its current sensor."""

from typing import NamedTuple, Self

from socpipe.model.seam import Weights

# A stored model may end before these fields. With these values they have no effect.
_WITHOUT_EFFECT = {"resistance": 0.0, "rc_doubt": 1.0}


class Trust(NamedTuple):
    """Variances of a witness are multiples of the square of its own deviation."""

    soc_variance_per_s: float = 6e-11
    start_variance: float = 1.3
    voltage_lasting: float = 0.45
    voltage_lasts_s: float = 2000.0
    voltage_white: float = 16.0
    learned_lasting: float = 2.7
    learned_lasts_s: float = 650.0
    learned_white: float = 4.5
    learned_per_offset: float = 4.0
    """By how many of its deviations an offset of 1C moves the learned estimate."""
    offset_c_rate: float = 0.03
    gain: float = 0.03
    """The deviations of offset and gain, where they are not zero."""
    offset_odds: float = 0.03
    gain_odds: float = 0.001
    """The odds of that, before any evidence."""
    faults_last_s: float = 3e6
    evidence_weight: float = 0.4
    """Below 1, because the witnesses' errors are neither normal nor independent."""
    resistance: float = 0.025
    """The deviation of the share by which the cell's resistances differ from the model's."""
    resistance_lasts_s: float = 1000.0
    rc_doubt: float = 4.0
    """Widens the RC currents' covariance at a cold start: the past load may have been unusual."""

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        stored = dict(zip(cls._fields, weights["trust"].tolist(), strict=False))
        return cls(**_WITHOUT_EFFECT | stored)
