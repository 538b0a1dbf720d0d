"""Keys and bytes, in a folder or an object store: the lake, the models and the records of runs."""

from socpipe.storage.location import Location, Url, locate, resolved
from socpipe.storage.sources import local_copy
from socpipe.storage.store import DamagedFileError, Store
from socpipe.storage.workspace import Workspace

__all__ = [
    "DamagedFileError",
    "Location",
    "Store",
    "Url",
    "Workspace",
    "local_copy",
    "locate",
    "resolved",
]
