"""A small table in a file of any kind that logs come in, as text cells below a known header."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import polars as pl

from socpipe.logs.containers import open_sheets
from socpipe.logs.containers.sheet import OVERFLOW, Sheet
from socpipe.logs.layout import find_layouts
from socpipe.logs.refusals import naming_file
from socpipe.logs.stated import Stated
from socpipe.logs.units import parse_unit
from socpipe.logs.values.numbers import PADDING, has_decimal_comma, is_number, parse_numbers

_NO_VALUE = ["nan", "na", "n/a", "#n/a", "null", "none", "-"]
_ROW = "row number"

Columns = dict[str, int]
"""What a column means -> its place in the row."""


@dataclass(frozen=True)
class Cells:
    text: pl.DataFrame
    """A column for each meaning, with null where a cell is empty."""
    headers: dict[str, str]
    row_numbers: pl.Series
    overlong: pl.Series
    """Which rows have more cells than the header."""
    notes: tuple[str, ...]

    def numbers(self, column: str) -> tuple[pl.Series, pl.Series]:
        """The column's finite numbers, and which of its cells hold something else."""
        text = self.text[column]
        sample = (cell for row in self.text.head(200).iter_rows() for cell in row if cell)
        values = parse_numbers(text, has_decimal_comma(sample))
        finite = values.is_finite().fill_null(False)
        stated = text.is_not_null() & ~text.str.to_lowercase().is_in(_NO_VALUE)
        return values.set(~finite, None), stated & ~finite


def read_cells(path: Path, as_header: Callable[[list[str]], Columns], key: str) -> Cells | None:
    """The table below the first row that `as_header` finds columns in.

    None if there is no such row, or if the file is a raw log, which may name the same columns.
    A table has one row for each value of `key`; a log has many.
    """
    found = None
    with naming_file(path), tempfile.TemporaryDirectory() as scratch:
        for readings in open_sheets(path, Path(scratch)):
            for sheet in readings:
                headers = (
                    (n, columns) for n, row in enumerate(sheet.head) if (columns := as_header(row))
                )
                row, columns = next(headers, (0, {}))
                is_table = bool(columns) and _is_distinct(sheet.head[row + 1 :], columns[key])
                if not is_table and find_layouts(sheet.head, Stated()):
                    return None
                if columns:
                    found = found or _cells(sheet, row, columns)
                    break
    return found


def _is_distinct(rows: list[list[str]], place: int) -> bool:
    cells = ["".join(row[place : place + 1]) for row in rows[:50] if any(row)]
    return len(set(cells)) == len(cells) > 0


def _units(rows: list[list[str]]) -> list[str]:
    """The units in a row that holds some and no number; else nothing."""
    cells = [cell.strip(f"{PADDING}()[]") for row in rows for cell in row]
    units = [cell if parse_unit(cell) else "" for cell in cells]
    return units if any(units) and not any(map(is_number, cells)) else []


def _cells(sheet: Sheet, header_row: int, columns: Columns) -> Cells:
    header = [cell.strip(PADDING) for cell in sheet.head[header_row]]
    if units := _units(sheet.head[header_row + 1 : header_row + 2]):
        header = [
            f"{name} ({unit})" if unit else name
            for name, unit in zip_longest(header, units, fillvalue="")
        ]
        header_row += 1
    # The cell after the header's last is read too, so that 1,1,05 does not pass as 1 Ah.
    places = dict(columns)
    if any(len(row) > len(header) for row in sheet.head[header_row:]):
        places[OVERFLOW] = len(header)
    blocks = sheet.frames(header_row + 1, dict.fromkeys(places.values(), False))
    names = [*map(str, places.values()), OVERFLOW]
    empty = pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    rows = pl.concat([empty, *(block.cast(pl.String) for block in blocks)], how="diagonal")
    rows = rows.select(pl.all().str.strip_chars(PADDING).replace("", None)).select(
        *(pl.col(str(place)).alias(meaning) for meaning, place in columns.items()),
        pl.any_horizontal(pl.col(names[len(columns) :]).is_not_null()).alias(OVERFLOW),
    )
    headers = {meaning: header[place] for meaning, place in columns.items()}
    cells = pl.col(list(columns))
    rows = rows.with_row_index(_ROW, header_row + 2).remove(
        pl.all_horizontal(cells.is_null())
        | pl.col(min(columns, key=columns.__getitem__)).str.starts_with("#").fill_null(False)
        | pl.all_horizontal(pl.col(meaning).eq_missing(text) for meaning, text in headers.items())
    )
    notes = tuple(note.message for note in sheet.notes)
    return Cells(rows.select(cells), headers, rows[_ROW], rows[OVERFLOW], notes)
