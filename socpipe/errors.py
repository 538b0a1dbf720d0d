"""Errors that a user can act on. Each names the file, the place, the cause and the remedy."""


class SocpipeError(Exception):
    """A problem in the data or the run. The command line prints it and exits with 1."""


class LogError(SocpipeError):
    """One log cannot be used. Ingest quarantines it and goes on."""


class NotALogError(LogError):
    """A stray file: nothing in it looks like a cycler's log."""


class RowError(LogError):
    """A refusal that begins with its place in the file, such as `row 12:`."""


class UsageError(SocpipeError):
    """A wrong call or setting. The command line prints it and exits with 2."""


class LogWarning(UserWarning):
    """A log was repaired, or leaves a doubt. Only the Python API raises it; commands print."""


class DiskFullError(SocpipeError):
    """The disk of the place that it is given has no room. Nothing stored before is harmed."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]}: the disk is full. Nothing that was stored is lost; "
            "free some space and run the same command again."
        )
