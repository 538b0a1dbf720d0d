"""A grid of cells, from whatever kind of file. It knows nothing of what the cells mean."""

import errno
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count, takewhile

import polars as pl
import polars.selectors as cs

from socpipe.errors import LogError, SocpipeError
from socpipe.logs import limits
from socpipe.logs.blocks import BLOCK_ROWS
from socpipe.logs.numbers import PADDING, has_decimal_comma, is_number
from socpipe.notes import Note, counted

Wanted = Mapping[int, bool]
"""Columns by index. True marks one that should hold plain numbers, but may come as text."""
Frames = Iterator[pl.DataFrame]

OVERFLOW = "overflow"
"""A column that a frame may have besides: the cell beyond the last that a row should have."""
ENDING_ROWS = 30
_TYPED_HEAD_ROWS = 100
_OF_DAMAGE = (None, errno.EINVAL, errno.EOVERFLOW)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum(me|mary)?|gesamt|mean|mittelwert|average|avg|median|count|std(ev)?|"
    r"(min|max)(imum)?|[257][05]%|合计|总计|平均值?|最[大小]值?)[.:]?",
    re.IGNORECASE,
)


@dataclass
class Sheet:
    name: str
    """Empty if the file can hold only one."""
    head: list[list[str]]
    """The first rows, as text."""
    frames: Callable[[int, Wanted], Frames]
    """Gives the rows from a first one on, with each wanted column under its index as a name."""
    notes: list[Note] = field(default_factory=list)
    row_is_reading: bool = False
    """Each row holds one reading of one signal."""
    start: str = ""
    """The date of time zero, if the file keeps it apart from the rows."""

    def has_decimal_comma(self, first_row: int, columns: Wanted) -> bool:
        rows = self.head[first_row : first_row + 100]
        return has_decimal_comma([c for row in rows for n, c in enumerate(row) if columns.get(n)])

    def note_summary(self, ending: list[list[str]]) -> int:
        """How many of the last rows are labelled as sums, means and the like, and are to go."""
        labelled = [any(_SUMMARY.fullmatch(cell.strip(PADDING)) for cell in row) for row in ending]
        first = labelled.index(True) if any(labelled) else 0
        unlabelled = (ending[n] for n in range(first, len(ending)) if not labelled[n])
        if not first or any(sum(map(is_number, row)) > 1 for row in unlabelled):
            return 0
        rows = len(ending) - first
        self.notes.append(Note("repair", f"Dropped {counted(rows, 'summary row')} from the end."))
        return rows


@contextmanager
def opening_as(kind: str) -> Iterator[None]:
    """Around a library's parser, which meets a damaged file with any exception at all."""
    try:
        yield
    except SocpipeError:
        raise
    except BaseException as error:
        # Each library that is written in Rust has a class of its own for a panic.
        panicked = type(error).__name__ == pl.exceptions.PanicException.__name__
        if not (panicked or isinstance(error, Exception)):
            raise
        # A library may wrap the disk's own error. For damage it gives no number, or a bad seek's.
        inner: BaseException | None = error
        while inner:
            if isinstance(inner, OSError) and inner.errno not in _OF_DAMAGE:
                raise inner from None
            inner = inner.__cause__ or inner.__context__
        if isinstance(error, MemoryError):
            raise LogError(
                f"there is not enough memory to open it as {kind}. Export the test as CSV, "
                "which is read a piece at a time."
            ) from None
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise LogError(
            f"it begins like {kind}, but is damaged or cut short ({cause}). "
            "Copy or export it again."
        ) from None


def frame_sheet(name: str, rows: pl.LazyFrame) -> Sheet:
    """Of columns that have names and types already. The names are its first row."""
    limits.COLUMNS.check(len(rows.collect_schema()))
    rows = rows.select(~(cs.nested() | cs.binary() | cs.object()))
    rows = rows.with_columns((cs.categorical() | cs.enum()).cast(pl.String))

    def frames(first_row: int, columns: Wanted) -> Frames:
        chosen = rows.select(pl.nth(index).alias(str(index)) for index in columns)
        blocks = (chosen.slice(n, BLOCK_ROWS).collect() for n in count(first_row - 1, BLOCK_ROWS))
        with opening_as("a table"):
            yield from takewhile(len, blocks)

    first = rows.head(_TYPED_HEAD_ROWS).collect()
    return Sheet(name, [first.columns, *rows_as_text(first)], frames)


def rows_as_text(frame: pl.DataFrame) -> list[list[str]]:
    seconds = (cs.duration().dt.total_milliseconds() / 1e3).cast(pl.String)
    texts = frame.with_columns(seconds.str.replace("^", "0:00:")).cast(pl.String).fill_null("")
    return [*map(list, texts.rows())]
