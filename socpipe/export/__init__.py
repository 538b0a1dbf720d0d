"""A model that runs without socpipe, as C, ONNX or an FMU, with its card and test vectors."""

from socpipe.export.folder import Exported, Options, Origin, export_model

__all__ = ["Exported", "Options", "Origin", "export_model"]
