"""Why a file is not read."""

from socpipe.errors import LogError


class NotALogError(LogError):
    """A stray file: nothing in it looks like a cycler's log."""
