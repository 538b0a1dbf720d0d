"""The only code that knows paths. Files are immutable; the record that shows them comes last."""

from socpipe.storage.layout import Workspace
from socpipe.storage.store import DamagedFileError, Store

__all__ = ["DamagedFileError", "Store", "Workspace"]
