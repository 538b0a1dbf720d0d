"""From a file to its sheets. The kind of file is told by its first bytes, never by its name."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import polars as pl

from socpipe.errors import NotALogError, RowError, SocpipeError, UsageError
from socpipe.logs import limits
from socpipe.logs.containers import binaries, matlab, mdf, workbook
from socpipe.logs.containers.sheet import Sheet, frame_sheet, opening_as
from socpipe.logs.containers.text import text_readings
from socpipe.notes import printable

Readings = Iterable[Sheet]
"""The ways to read one sheet, likeliest first. Only text has more than one."""

_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OF_A_WORKBOOK = ("xl/", "content.xml")
_TemporaryFolder = partial(tempfile.TemporaryDirectory, ignore_cleanup_errors=True)


@contextmanager
def opened(path: Path) -> Iterator[Iterator[Readings]]:
    """The file's sheets. A refusal that is raised meanwhile is given the path."""
    if not path.is_file():
        cause = "it is a folder. Name one file" if path.is_dir() else "no such file. Check the path"
        raise UsageError(f"{path}: {cause}.")
    try:
        with ExitStack() as stack:
            scratch = cache(lambda: Path(stack.enter_context(_TemporaryFolder())))
            yield stack.enter_context(closing(_open(_unpacked(path, scratch), scratch)))
    except SocpipeError as error:
        error.args = (printable(f"{path}{',' if isinstance(error, RowError) else ':'} {error}"),)
        raise


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _check_size(limit: limits.Limit, path: Path, unpacked_bytes: int = 0) -> None:
    limit.check(max(path.stat().st_size, unpacked_bytes))
    if unpacked_bytes > limits.GB // 10:
        limits.PACKING_RATIO.check(unpacked_bytes / path.stat().st_size)


def _unpacked(packed: Path, scratch: Callable[[], Path]) -> Path:
    """A copy of the one file that it holds; itself, if it is not packed or holds several."""
    start = _start(packed)
    with opening_as("a compressed file"):
        if unpack := next((each for mark, each in _PACKED.items() if start.startswith(mark)), None):
            stream = unpack(packed)
        elif start.startswith(_ZIP) and len(members := _members(packed)) == 1:
            with zipfile.ZipFile(packed) as archive:
                stream = archive.open(next(iter(members)))
        else:
            return packed
        with stream, (path := scratch() / "unpacked").open("wb") as file:
            while data := stream.read(1 << 22):
                file.write(data)
                _check_size(limits.STREAMED_BYTES, packed, file.tell())
    return path


def _open(path: Path, scratch: Callable[[], Path]) -> Generator[Readings, None, None]:
    if not (start := _start(path)):
        raise NotALogError("it is empty. If the test has run, export it again.")
    _check_size(limits.STREAMED_BYTES, path)
    members = _members(path) if start.startswith(_ZIP) else {}
    if start.startswith(_OLD_WORKBOOK) or any(n.startswith(_OF_A_WORKBOOK) for n in members):
        _check_size(limits.WORKBOOK_BYTES, path, sum(members.values()))
        yield from workbook.workbook_sheets(path, scratch())
    elif "data.ndc" in members or (start.startswith(b"NEWARE") and b"\0" in start):
        _check_size(limits.LOADED_BYTES, path, sum(members.values()))
        yield [binaries.neware_sheet(path, ".ndax" if members else ".nda", scratch())]
    elif start.startswith(b"BIO-LOGIC MODULAR FILE"):
        _check_size(limits.LOADED_BYTES, path)
        yield [binaries.biologic_sheet(path)]
    elif start.startswith((b"MATLAB 5", b"MATLAB 7", matlab.HDF5)):
        _check_size(limits.LOADED_BYTES, path)
        yield from matlab.matlab_sheets(path, start)
    elif start.startswith(mdf.MARKS):
        yield from mdf.mdf_sheets(path, start, scratch())
    elif start.startswith(b"PAR1"):
        with opening_as("a Parquet file"):
            yield [frame_sheet("", pl.scan_parquet(path, glob=False, hive_partitioning=False))]
    elif start.startswith(_ZIP):
        raise NotALogError("it is an archive or a document. If it holds logs, unpack it.")
    elif b"Standard Jet DB" in start[:32]:
        raise NotALogError("it is an Access database, as Arbin's .res is. Export it as CSV.")
    else:
        yield text_readings(path)


def _members(path: Path) -> dict[str, int]:
    """The files in a zip archive, and their sizes."""
    with opening_as("a workbook or a zip archive"), zipfile.ZipFile(path) as archive:
        files = [each for each in archive.infolist() if not each.filename.startswith("__MACOSX")]
    return {each.filename: each.file_size for each in files if each.file_size}
