"""Why a file is not read."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from socpipe.errors import LogError, SocpipeError

IMPEDANCE_SWEEP = (
    "it is an impedance sweep, with a row for each frequency, and no log of a cell under load. "
    "There is no state of charge to learn from it."
)
BY_CYCLE = (
    "it lists capacity by cycle, and is no log of time, voltage and current. "
    "Give it to `socpipe health`."
)
_OF_DAMAGE = (None, errno.EINVAL, errno.EOVERFLOW)


class NotALogError(LogError):
    """A stray file: nothing in it looks like a cycler's log."""


class RowError(LogError):
    """A refusal that begins with its place in the file, such as `row 12:`."""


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
        # A library may wrap the disk's own error. For damage it gives no number, or a bad seek's.
        inner: BaseException | None = error
        while inner:
            if isinstance(inner, OSError) and inner.errno not in _OF_DAMAGE:
                raise inner from None
            inner = inner.__cause__ or inner.__context__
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
