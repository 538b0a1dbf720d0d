"""A small table of any common kind, as text cells below a header row that the caller knows."""

import csv
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import fastexcel
import polars as pl

_LARGEST_BYTES = 20_000_000
# A workbook is parsed whole before its first row is known, and a larger one is a raw log.
_LARGEST_WORKBOOK_BYTES = 1_000_000
_PREAMBLE_ROWS = 20
_NO_VALUE = ["nan", "na", "n/a", "#n/a", "null", "none", "-"]

Row = list[str]


@dataclass(frozen=True)
class Sheet:
    cells: pl.DataFrame
    """Text, and null where a cell is empty."""
    row_numbers: list[int]

    def numbers(self, header: str) -> tuple[pl.Series, pl.Series]:
        """The column's finite numbers, and which of its cells hold something else."""
        text = self.cells[header]
        # 1,043 is a count of cycles; a column with 0,95 or 1,04 in it has decimal commas.
        with_comma = text.filter(text.str.contains(",", literal=True))
        grouped = with_comma.str.contains(r"^[1-9]\d{0,2}(,\d{3})+(\.\d+)?$").all() and (
            with_comma.str.contains(".", literal=True).any()
            or text.str.contains(r"^\d{3}(\.\d+)?$").any()
        )
        values = text.str.replace_all(",", "" if grouped else ".").cast(pl.Float64, strict=False)
        finite = values.is_finite().fill_null(False)
        stated = text.is_not_null() & ~text.str.to_lowercase().is_in(_NO_VALUE)
        return values.set(~finite, None), stated & ~finite


def read_sheet(path: Path, is_header: Callable[[Row], bool]) -> Sheet | None:
    """None if the file is of another kind, or has no such header."""
    if path.stat().st_size > _LARGEST_BYTES:
        return None
    try:
        for rows in _readings(path):
            numbered = enumerate(([cell.strip() for cell in row] for row in rows), start=1)
            for _, row in islice(numbered, _PREAMBLE_ROWS):
                if is_header(row):
                    return _sheet(row, numbered)
    except (csv.Error, fastexcel.FastExcelError, pl.exceptions.PolarsError):
        return None
    return None


def _readings(path: Path) -> Iterator[Iterator[Row]]:
    """The file's rows, in each way that they might be meant."""
    content = path.read_bytes()
    if content.startswith(b"PAR1"):
        header = list(pl.read_parquet_schema(io.BytesIO(content)))
        yield _parquet_rows(header, content)
    elif content.startswith((b"PK", b"\xd0\xcf")):
        if len(content) <= _LARGEST_WORKBOOK_BYTES:
            sheet = fastexcel.read_excel(content).load_sheet(0, header_row=None, dtypes="string")
            yield (list(row) for row in sheet.to_polars().fill_null("").iter_rows())
    else:
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        for separator in ",;\t ":
            lines = io.StringIO(text, newline=None)
            yield csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _parquet_rows(header: Row, content: bytes) -> Iterator[Row]:
    yield header
    frame = pl.read_parquet(io.BytesIO(content), n_rows=1_000_000)
    yield from map(list, frame.cast(pl.String).fill_null("").iter_rows())


def _sheet(header: Row, numbered: Iterator[tuple[int, Row]]) -> Sheet:
    # Cells beyond the header stay with its last column, so that 1,1,05 is not read as 1 Ah.
    width = len(header)
    body = {
        number: [*row[: width - 1], " ".join(row[width - 1 :]).strip(), *[""] * width][:width]
        for number, row in numbered
        if any(row) and row != header and not row[0].startswith("#")
    }
    columns = {
        name: [row[header.index(name)] or None for row in body.values()] for name in header if name
    }
    return Sheet(pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String)), list(body))
