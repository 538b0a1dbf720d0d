"""A model that runs without socpipe, as C or as ONNX, with its card and test vectors."""

from socpipe.export.card import Origin
from socpipe.export.folder import Exported, export_model

__all__ = ["Exported", "Origin", "export_model"]
