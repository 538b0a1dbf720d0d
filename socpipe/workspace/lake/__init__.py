"""The lake: every log that was read, as labelled Parquet, and a record of what befell each file."""

from socpipe.workspace.lake.catalogue import Catalogue, StoredTest
from socpipe.workspace.lake.lake import Lake
from socpipe.workspace.lake.records import StoredLog

__all__ = ["Catalogue", "Lake", "StoredLog", "StoredTest"]
