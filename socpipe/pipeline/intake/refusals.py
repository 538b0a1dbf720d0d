"""What an error while reading a file means: a bad log, a stray file, or trouble of another kind."""

import re
from importlib.util import find_spec
from pathlib import Path

from socpipe.errors import LogError, SocpipeError
from socpipe.files import is_disk_full
from socpipe.logs import NotALogError
from socpipe.notes import printable

# Contents alone decide how a file is read. The ending only decides whether failing is a fault.
_DATA_ENDINGS = {".csv", ".tsv", ".xls", ".xlsx", ".mat", ".parquet"}
_VENDOR_ENDINGS = {".mpt", ".mpr", ".nda", ".ndax"}
_MISSING_LIBRARY = re.compile(r"`pip install (\w+)`")


def concerns_one_file(error: BaseException) -> bool:
    """Even a bad sector, or a fault of our own that one file sets off, must not stop the others."""
    if isinstance(error, LogError | PermissionError):
        return True
    return not (is_disk_full(error) or isinstance(error, SocpipeError | MemoryError))


def is_stray(path: Path, error: BaseException) -> bool:
    endings = {suffix.lower() for suffix in path.suffixes}
    return isinstance(error, NotALogError) and endings.isdisjoint(_DATA_ENDINGS | _VENDOR_ENDINGS)


def refusal(path: Path, error: BaseException) -> str:
    """The cause, without the path: wherever it is shown, the log's name stands before it."""
    if isinstance(error, LogError):
        cause = str(error).removeprefix(printable(str(path))).lstrip(":, ")
    elif isinstance(error, OSError):
        cause = f"It cannot be read: {error.strerror or error}. The next ingest tries again."
    else:
        cause = f"It stopped socpipe in a way that is not foreseen ({error!r}). Please report this."
    return "\n".join(map(printable, cause.splitlines()))


def is_remedied(cause: str) -> bool:
    """Whether a stored refusal asks for a library that has been installed since."""
    return any(find_spec(library) for library in _MISSING_LIBRARY.findall(cause))
