"""Cycler logs of any vendor, read into the columns of `socpipe.columns`."""

from socpipe.errors import NotALogError
from socpipe.logs.find import FoundLog, find_logs, is_clutter, natural_order, search_logs
from socpipe.logs.log import Log
from socpipe.logs.read import read_log, read_logs

__all__ = [
    "FoundLog",
    "Log",
    "NotALogError",
    "find_logs",
    "is_clutter",
    "natural_order",
    "read_log",
    "read_logs",
    "search_logs",
]
