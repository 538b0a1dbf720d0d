"""A grid of cells, from whatever kind of file. It knows nothing of what the cells mean."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl
import polars.selectors as cs

from socpipe.logs import limits
from socpipe.logs.refusals import opening_as
from socpipe.notes import Note

BLOCK_ROWS = 250_000
OVERFLOW = "overflow"
"""A column that a frame may have besides: the cell beyond the last that a row should have."""
_TYPED_HEAD_ROWS = 100


class Sheet(Protocol):
    name: str
    """Empty if the file can hold only one."""
    head: list[list[str]]
    """The first rows, as text."""
    notes: list[Note]

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        """The rows from `first_row` on, with each of `columns` under its index as a name.

        A column that maps to True should hold plain numbers, but may come as text all the same.
        """
        ...


@dataclass
class FrameSheet:
    """Columns that have names and types already. The names are its first row."""

    name: str
    rows: pl.LazyFrame
    notes: list[Note] = field(default_factory=list)
    head: list[list[str]] = field(init=False)

    def __post_init__(self) -> None:
        limits.check_columns(len(self.rows.collect_schema()))
        self.rows = self.rows.select(~(cs.nested() | cs.binary() | cs.object())).with_columns(
            (cs.categorical() | cs.enum()).cast(pl.String)
        )
        first = self.rows.head(_TYPED_HEAD_ROWS).collect()
        self.head = [first.columns, *rows_as_text(first)]

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        chosen = self.rows.select(pl.nth(index).alias(str(index)) for index in columns)
        with opening_as("a table"):
            rows = chosen.select(pl.len()).collect().item()
        for start in range(first_row - 1, rows, BLOCK_ROWS):
            with opening_as("a table"):
                frame = chosen.slice(start, BLOCK_ROWS).collect()
            if frame.is_empty():
                return
            yield frame


def rows_as_text(frame: pl.DataFrame) -> list[list[str]]:
    columns = [_as_text(column).fill_null("").to_list() for column in frame]
    return [list(row) for row in zip(*columns, strict=True)]


def _as_text(column: pl.Series) -> pl.Series:
    if isinstance(column.dtype, pl.Duration):
        return (column.dt.total_milliseconds() / 1e3).cast(pl.String)
    return column.cast(pl.String)
