"""Logs of any vendor or device, read into the columns of `socpipe.columns`."""

from socpipe.errors import NotALogError as NotALogError
from socpipe.logs.find import find_logs as find_logs
from socpipe.logs.find import is_clutter as is_clutter
from socpipe.logs.find import natural_order as natural_order
from socpipe.logs.find import search_logs as search_logs
from socpipe.logs.log import Log as Log
from socpipe.logs.read import read_log as read_log
from socpipe.logs.read import read_logs as read_logs
