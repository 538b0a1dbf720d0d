"""A grid of cells, from whatever kind of file. It knows nothing of what the cells mean."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl
import polars.selectors as cs

from socpipe.logs import limits
from socpipe.logs.refusals import opening_as
from socpipe.logs.table import BLOCK_ROWS
from socpipe.logs.values.numbers import PADDING, is_number
from socpipe.notes import Note

OVERFLOW = "overflow"
"""A column that a frame may have besides: the cell beyond the last that a row should have."""
ENDING_ROWS = 30
_TYPED_HEAD_ROWS = 100
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum(me|mary)?|gesamt|mean|mittelwert|average|avg|median|count|std(ev)?|"
    r"(min|max)(imum)?|[257][05]%|合计|总计|平均值?|最[大小]值?)[.:]?",
    re.IGNORECASE,
)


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


def summary_rows(ending: list[list[str]]) -> int:
    """How many of a table's last rows are labelled as sums, means and the like."""
    labelled = [any(_SUMMARY.fullmatch(cell.strip(PADDING)) for cell in row) for row in ending]
    first = labelled.index(True) if any(labelled) else 0
    has_samples = (sum(map(is_number, row)) > 1 for row in ending[first:])
    goes_on = any(
        each and not label for each, label in zip(has_samples, labelled[first:], strict=True)
    )
    return len(ending) - first if first and not goes_on else 0


def summary_note(rows: int) -> Note:
    return Note("repair", f"Dropped {rows} summary row{'s' * (rows > 1)} from the end.")


def rows_as_text(frame: pl.DataFrame) -> list[list[str]]:
    columns = [_as_text(column).fill_null("").to_list() for column in frame]
    return [list(row) for row in zip(*columns, strict=True)]


def _as_text(column: pl.Series) -> pl.Series:
    if isinstance(column.dtype, pl.Duration):
        return "0:00:" + (column.dt.total_milliseconds() / 1e3).cast(pl.String)
    return column.cast(pl.String)
