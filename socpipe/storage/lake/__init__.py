"""The lake: every log that was read, as labelled Parquet, and a record of what befell each file."""

from socpipe.storage.lake.catalogue import Catalogue, StoredTest
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.records import StoredLog

__all__ = ["Catalogue", "Lake", "StoredLog", "StoredTest"]
