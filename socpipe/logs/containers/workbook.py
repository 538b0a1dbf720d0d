"""Workbooks: xlsx, xlsb, the old xls and ods."""

import logging
import re
import zipfile
from collections.abc import Iterator, Mapping
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.containers.sheet import ENDING_ROWS, rows_as_text, summary_note, summary_rows
from socpipe.logs.refusals import opening_as
from socpipe.logs.table import BLOCK_ROWS
from socpipe.notes import Note

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_HEAD_ROWS = 300
_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]{1,3})(\d{1,8})"')


class WorkbookSheet:
    def __init__(self, book: "ExcelReader", name: str) -> None:
        self.name, self._book = name, book
        self.notes: list[Note] = []
        self._body = self._below(0)
        limits.check_columns(self._body.width)
        self.head = [_as_written(self._body.columns), *rows_as_text(self._body.head(_HEAD_ROWS))]

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        # Under a title or a row of units every column came as text, which costs digits.
        body = self._body if first_row == 1 else self._below(first_row - 1)
        if count := summary_rows(rows_as_text(body.tail(ENDING_ROWS))):
            body = body.head(-count)
            self.notes.append(summary_note(count))
        chosen = body.select(pl.nth(index).alias(str(index)) for index in columns)
        return chosen.iter_slices(BLOCK_ROWS)

    def lines(self) -> list[str] | None:
        """Its text, if it is a CSV file that was opened with the wrong separator."""
        if self._body.dtypes != [pl.String]:
            return None
        return [*self.head[0], *self._body.to_series().fill_null("")]

    def _below(self, skipped_rows: int) -> pl.DataFrame:
        with opening_as("a workbook"):
            sheet = self._book.load_sheet(
                self.name, skip_rows=skipped_rows, schema_sample_rows=None
            )
            return sheet.to_polars()


def workbook_sheets(path: Path) -> Iterator[WorkbookSheet]:
    import fastexcel

    # It warns of every empty column.
    logging.getLogger("fastexcel").setLevel(logging.ERROR)
    limits.check_size(path.stat().st_size, limits.LOADED_BYTES)
    with opening_as("a workbook"):
        if zipfile.is_zipfile(path):
            _check_extents(path)
        # Given a path, the library would go by its ending.
        book = fastexcel.read_excel(path.read_bytes())
    return (WorkbookSheet(book, name) for name in book.sheet_names)


def _check_extents(path: Path) -> None:
    """The library takes memory for every cell up to the furthest that is used."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                extent = _EXTENT.search(member.read(4000))
            if extent:
                width = reduce(lambda total, letter: total * 26 + letter - 64, extent[1], 0)
                if width * int(extent[2]) > limits.WORKBOOK_CELLS:
                    raise LogError(
                        f"a sheet reaches to {(extent[1] + extent[2]).decode()}, and the limit is "
                        f"{limits.WORKBOOK_CELLS:,} cells. Delete stray cells, or save it as CSV."
                    )


def _as_written(names: list[str]) -> list[str]:
    """Undo the library's naming of empty and repeated headers."""
    stems = [re.sub(r"_\d+$", "", name) for name in names]
    return [
        "" if name.startswith("__UNNAMED__") else stem if stem in names[:index] else name
        for index, (name, stem) in enumerate(zip(names, stems, strict=True))
    ]
