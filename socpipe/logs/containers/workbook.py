"""Workbooks: xlsx, xlsb, the old xls and ods."""

import logging
import re
import zipfile
from collections.abc import Iterable, Iterator
from functools import reduce
from pathlib import Path
from typing import IO, TYPE_CHECKING

import polars as pl

from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.blocks import BLOCK_ROWS
from socpipe.logs.containers.sheet import ENDING_ROWS, Sheet, Wanted, opening_as, rows_as_text
from socpipe.logs.containers.text import text_readings

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_HEAD_ROWS = 300
_SMALL_SHEET_CELLS = 5_000_000
_WORKSHEET = re.compile(r"xl/worksheets/[^/]+\.xml", re.IGNORECASE)
# A cell that is only formatted closes its own tag.
_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,8})"[^>/]*>')
_FAR_CELL = re.compile(rb' r="([A-Z]{2,3})\d+"[^>/]*>')


def workbook_sheets(path: Path, scratch: Path) -> Iterator[Iterable[Sheet]]:
    import fastexcel

    # It warns of every empty column.
    logging.getLogger("fastexcel").setLevel(logging.ERROR)
    with opening_as("a workbook"):
        if zipfile.is_zipfile(path):
            _check_extents(path)
        # Given a path, the library would go by its ending.
        book = fastexcel.read_excel(path.read_bytes())
    for number, name in enumerate(book.sheet_names):
        yield _readings(book, name, scratch / f"sheet{number}.txt")


def _readings(book: "ExcelReader", name: str, scratch: Path) -> Iterable[Sheet]:
    whole = _below(book, name, 0)
    limits.COLUMNS.check(whole.width)
    headers = _as_written(whole.columns)
    if whole.dtypes == [pl.String]:  # It is a CSV file that was opened with the wrong separator.
        scratch.write_bytes("\n".join([*headers, *whole.to_series().fill_null(""), ""]).encode())
        return text_readings(scratch, name)

    def frames(first_row: int, columns: Wanted) -> Iterator[pl.DataFrame]:
        # Under a title or a row of units every column came as text, which costs digits.
        body = whole if first_row == 1 else _below(book, name, first_row - 1)
        body = body.head(len(body) - sheet.note_summary(rows_as_text(body.tail(ENDING_ROWS))))
        return body.select(pl.nth(n).alias(str(n)) for n in columns).iter_slices(BLOCK_ROWS)

    sheet = Sheet(name, [headers, *rows_as_text(whole.head(_HEAD_ROWS))], frames)
    return [sheet]


def _below(book: "ExcelReader", name: str, skipped_rows: int) -> pl.DataFrame:
    with opening_as("a workbook"):
        return book.load_sheet(name, skip_rows=skipped_rows, schema_sample_rows=None).to_polars()


def _check_extents(path: Path) -> None:
    """The library takes memory for every cell up to the furthest, and aborts if there is none."""
    total_cells = 0
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if _WORKSHEET.fullmatch(name)]
        limits.PARTS.check(len(sheets))
        for name in sheets:
            with archive.open(name) as member:
                column, row, filled = _extent(member)
            cells = reduce(lambda total, letter: total * 26 + letter - 64, column, 0) * row
            if cells > max(_SMALL_SHEET_CELLS, 50 * filled):
                raise LogError(
                    f"a sheet reaches to {column.decode()}{row}, and is nearly all empty. "
                    "Delete the stray cells, or save it as CSV."
                )
            limits.WORKBOOK_CELLS.check(total_cells := total_cells + cells)


def _extent(sheet: IO[bytes]) -> tuple[bytes, int, int]:
    """The last column and row that hold a value, and about how many cells do.

    The sheet's own dimension tag may be missing or stale, so its cells are looked through.
    """
    columns, row, filled, rest = {b"A"}, 0, 0, b""
    while piece := sheet.read(1 << 22):
        text = rest + piece
        if not rest:
            columns.update(column for column, _ in _CELL.findall(text, 0, 200_000))
        columns.update(_FAR_CELL.findall(text))
        last_value = max(text.rfind(b"v>"), text.rfind(b"is>"), 0)
        if last := _CELL.match(text, max(text.rfind(b' r="', 0, last_value), 0)):
            row = max(row, int(last[2]))
        filled += (piece.count(b"v>") + piece.count(b"is>")) // 2
        rest = text[-500:]
    return max(columns, key=lambda letters: (len(letters), letters)), row, filled


def _as_written(names: list[str]) -> list[str]:
    """Undo the library's naming of empty and repeated headers."""
    stems = [re.sub(r"_\d+$", "", name) for name in names]
    return [
        "" if name.startswith("__UNNAMED__") else stem if stem in names[:index] else name
        for index, (name, stem) in enumerate(zip(names, stems, strict=True))
    ]
