"""Cycler logs of any vendor, read into the columns of `socpipe.columns`."""

from socpipe.logs.find import (
    FoundLog,
    PassedOver,
    Search,
    find_logs,
    is_clutter,
    natural_order,
    search_logs,
)
from socpipe.logs.log import Log
from socpipe.logs.read import READER_VERSION, read_log, read_logs
from socpipe.logs.refusals import NotALogError

__all__ = [
    "READER_VERSION",
    "FoundLog",
    "Log",
    "NotALogError",
    "PassedOver",
    "Search",
    "find_logs",
    "is_clutter",
    "natural_order",
    "read_log",
    "read_logs",
    "search_logs",
]
