"""The one meaning of a glob, in flags and in `socpipe.toml`."""

from fnmatch import fnmatchcase
from pathlib import PurePosixPath


def glob_matches(glob: str, log_name: str) -> bool:
    """Whether `glob` matches the file name or the whole of `log_name`, a path below LOGS."""
    return fnmatchcase(log_name, glob) or fnmatchcase(PurePosixPath(log_name).name, glob)
