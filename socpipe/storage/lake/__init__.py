"""The lake: every log that was read, as labelled Parquet, and a record of what befell each file."""

from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.records import StoredLog, StoredTest

__all__ = ["Lake", "StoredLog", "StoredTest"]
