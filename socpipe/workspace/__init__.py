"""The only code that knows paths. Files are immutable; the record that shows them comes last."""

from socpipe.workspace.layout import Workspace
from socpipe.workspace.store import DamagedFileError, Store

__all__ = ["DamagedFileError", "Store", "Workspace"]
