"""A grid of cells, from whatever kind of file. It knows nothing of what the cells mean."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from itertools import count

import polars as pl
import polars.selectors as cs

from socpipe.logs import limits
from socpipe.logs.blocks import BLOCK_ROWS
from socpipe.logs.numbers import PADDING, has_decimal_comma, is_number
from socpipe.logs.refusals import opening_as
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


class Sheet(ABC):
    row_is_reading = False
    """Each row holds one reading of one signal."""
    start = ""
    """The date of time zero, if the file keeps it apart from the rows."""

    def __init__(self, name: str, head: list[list[str]]) -> None:
        self.name = name
        """Empty if the file can hold only one."""
        self.head = head
        """The first rows, as text."""
        self.notes: list[Note] = []

    @abstractmethod
    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        """The rows from `first_row` on, with each of `columns` under its index as a name.

        A column that maps to True should hold plain numbers, but may come as text all the same.
        """

    def has_decimal_comma(self, first_row: int, columns: Mapping[int, bool]) -> bool:
        rows = self.head[first_row : first_row + 100]
        return has_decimal_comma(c for row in rows for n, c in enumerate(row) if columns.get(n))

    def note_summary(self, ending: list[list[str]]) -> int:
        """How many of the last rows are labelled as sums, means and the like, and are to go."""
        labelled = [any(_SUMMARY.fullmatch(cell.strip(PADDING)) for cell in row) for row in ending]
        first = labelled.index(True) if any(labelled) else 0
        unlabelled = (ending[n] for n in range(first, len(ending)) if not labelled[n])
        if not first or any(sum(map(is_number, row)) > 1 for row in unlabelled):
            return 0
        rows = len(ending) - first
        message = f"Dropped {rows} summary row{'s' * (rows > 1)} from the end."
        self.notes.append(Note("repair", message))
        return rows


class FrameSheet(Sheet):
    """Columns that have names and types already. The names are its first row."""

    def __init__(self, name: str, rows: pl.LazyFrame) -> None:
        limits.COLUMNS.check(len(rows.collect_schema()))
        self._rows = rows.select(~(cs.nested() | cs.binary() | cs.object())).with_columns(
            (cs.categorical() | cs.enum()).cast(pl.String)
        )
        first = self._rows.head(_TYPED_HEAD_ROWS).collect()
        super().__init__(name, [first.columns, *rows_as_text(first)])

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        chosen = self._rows.select(pl.nth(index).alias(str(index)) for index in columns)
        for start in count(first_row - 1, BLOCK_ROWS):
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
        return "0:00:" + (column.dt.total_milliseconds() / 1e3).cast(pl.String)
    return column.cast(pl.String)
