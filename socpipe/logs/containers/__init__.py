"""From a file to its sheets. The kind of file is told by its first bytes, never by its name."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from socpipe.errors import SocpipeError, UsageError
from socpipe.logs import limits
from socpipe.logs.containers import mdf
from socpipe.logs.containers.binaries import biologic_sheet, neware_sheet
from socpipe.logs.containers.matlab import HDF5, matlab_sheets
from socpipe.logs.containers.sheet import FrameSheet, Sheet
from socpipe.logs.containers.text import text_readings
from socpipe.logs.containers.workbook import workbook_sheets
from socpipe.logs.refusals import NotALogError, RowError, opening_as
from socpipe.notes import printable

Readings = Iterable[Sheet]
"""The ways to read one sheet, likeliest first. Only text has more than one."""

_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@contextmanager
def opened(path: Path) -> Iterator[Iterator[Readings]]:
    """The file's sheets. A refusal that is raised meanwhile is given the path."""
    if not path.is_file():
        cause = "it is a folder. Name one file" if path.is_dir() else "no such file. Check the path"
        raise UsageError(f"{path}: {cause}.")
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            yield _open(_unpacked(path, Path(scratch)), Path(scratch))
    except SocpipeError as error:
        error.args = (printable(f"{path}{',' if isinstance(error, RowError) else ':'} {error}"),)
        raise


def _start(path: Path) -> bytes:
    limits.check_size(path.stat().st_size, limits.STREAMED_BYTES)
    with path.open("rb") as file:
        return file.read(1024)


def _unpacked(packed: Path, scratch: Path) -> Path:
    """A copy of the one file that it holds; itself, if it is not packed or holds several."""
    start, path = _start(packed), scratch / "unpacked"
    with opening_as("a compressed file"):
        if unpack := next((each for mark, each in _PACKED.items() if start.startswith(mark)), None):
            stream = unpack(packed)
        elif start.startswith(_ZIP) and len(members := _members(packed)) == 1:
            with zipfile.ZipFile(packed) as archive:
                stream = archive.open(next(iter(members)))
        else:
            return packed
        with stream, path.open("wb") as file:
            while data := stream.read(1 << 22):
                file.write(data)
                limits.check_unpacked(file.tell(), packed.stat().st_size, limits.STREAMED_BYTES)
    return path


def _open(path: Path, scratch: Path) -> Iterator[Readings]:
    if not (start := _start(path)):
        raise NotALogError("it is empty. If the test has run, export it again.")
    if start.startswith(_ZIP):
        yield from _open_zip(path, scratch)
    elif start.startswith(_OLD_WORKBOOK):
        yield from _open_workbook(path, scratch)
    elif start.startswith(b"PAR1"):
        with opening_as("a Parquet file"):
            sheet = FrameSheet("", pl.scan_parquet(path, glob=False, hive_partitioning=False))
        yield [sheet]
    elif start.startswith((b"MATLAB 5", b"MATLAB 7", HDF5)):
        yield from ([sheet] for sheet in matlab_sheets(path, start))
    elif start.startswith(b"NEWARE") and b"\0" in start:
        yield [neware_sheet(path, ".nda", scratch)]
    elif start.startswith(b"BIO-LOGIC MODULAR FILE"):
        yield [biologic_sheet(path)]
    elif start.startswith(mdf.MARKS):
        yield [mdf.MdfSheet(path, start, scratch)]
    elif b"Standard Jet DB" in start[:32]:
        raise NotALogError(
            "it is an Access database, as Arbin's .res is. Export it as CSV or xlsx."
        )
    else:
        yield text_readings(path)


def _members(path: Path) -> dict[str, int]:
    """The files in a zip archive, and their sizes."""
    with opening_as("a workbook or a zip archive"), zipfile.ZipFile(path) as archive:
        files = [each for each in archive.infolist() if not each.filename.startswith("__MACOSX")]
    return {each.filename: each.file_size for each in files if each.file_size}


def _open_zip(path: Path, scratch: Path) -> Iterator[Readings]:
    members = _members(path)
    is_neware = "data.ndc" in members
    if not (is_neware or any(name.startswith(("xl/", "content.xml")) for name in members)):
        raise NotALogError("it is an archive or a document. If it holds logs, unpack it.")
    limit_bytes = limits.LOADED_BYTES if is_neware else limits.WORKBOOK_BYTES
    limits.check_unpacked(sum(members.values()), path.stat().st_size, limit_bytes)
    if is_neware:
        yield [neware_sheet(path, ".ndax", scratch)]
    else:
        yield from _open_workbook(path, scratch)


def _open_workbook(path: Path, scratch: Path) -> Iterator[Readings]:
    for number, sheet in enumerate(workbook_sheets(path)):
        if lines := sheet.lines():
            text = scratch / f"sheet{number}.txt"
            text.write_bytes("\n".join([*lines, ""]).encode())
            yield text_readings(text, sheet.name)
        else:
            yield [sheet]
