"""Cycler logs of any vendor, read into the columns of `socpipe.columns`."""

from socpipe.logs.find import FoundLog, find_logs
from socpipe.logs.log import Log
from socpipe.logs.read import READER_VERSION, read_log, read_logs
from socpipe.logs.refusals import NotALogError

__all__ = [
    "READER_VERSION",
    "FoundLog",
    "Log",
    "NotALogError",
    "find_logs",
    "read_log",
    "read_logs",
]
