"""Why a file is not read."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from socpipe.errors import LogError, SocpipeError
from socpipe.notes import printable

_QUOTED_ERRNO = re.compile(r"(?:\(os error |errno = )(\d+)")
IMPEDANCE_SWEEP = (
    "it is an impedance sweep, with a row for each frequency, and no log of a cell under load. "
    "There is no state of charge to learn from it."
)


class NotALogError(LogError):
    """A stray file: nothing in it looks like a cycler's log."""


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put the path before a refusal, which may begin with a place such as `row 12:`."""
    try:
        yield
    except SocpipeError as error:
        joint = "," if str(error).startswith(("row ", "line ")) else ":"
        raise type(error)(printable(f"{path}{joint} {error}")) from error.__cause__


@contextmanager
def opening_as(kind: str) -> Iterator[None]:
    """Around a library's parser, which meets a damaged file with any exception at all."""
    try:
        yield
    except SocpipeError:
        raise
    except BaseException as error:
        # Each library that is written in Rust has a class of its own for a panic.
        panicked = type(error).__name__ == pl.exceptions.PanicException.__name__
        if not (panicked or isinstance(error, Exception)):
            raise
        if fault := _disk_fault(error):
            raise fault from None
        if isinstance(error, MemoryError):
            raise LogError(
                f"there is not enough memory to open it as {kind}. Export the test as CSV, "
                "which is read a piece at a time."
            ) from None
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise LogError(
            f"it begins like {kind}, but is damaged or cut short ({cause}). "
            "Copy or export it again."
        ) from None


def _disk_fault(error: BaseException | None) -> OSError | None:
    """The operating system's own error, however a library has wrapped or reworded it.

    Libraries also raise OSError for damage: with no number, or for a seek to nowhere.
    """
    while error:
        quoted = _QUOTED_ERRNO.search(str(error))
        number = getattr(error, "errno", None) or (int(quoted[1]) if quoted else None)
        if number and number not in (errno.EINVAL, errno.EOVERFLOW):
            return OSError(number, os.strerror(number), getattr(error, "filename", None))
        error = error.__cause__ or error.__context__
    return None
