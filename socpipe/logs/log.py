"""One test on one channel, as every later stage sees it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from socpipe.arrays import Array
from socpipe.columns import TIME
from socpipe.logs.signals import COUNTS, DROPPED, kept
from socpipe.logs.table import Table
from socpipe.notes import Note

BATCH_ROWS = 500_000


@dataclass(frozen=True, eq=False)
class Log:
    part: str | None
    """Which channel or test of the file this is, where the file holds several."""
    format: str
    notes: tuple[Note, ...]
    headers: Mapping[str, str]
    """The file's headers that each of our columns was made from."""
    _table: Table = field(repr=False)
    assumptions: tuple[str, ...] = ()
    """What a sound file leaves open, and how it was taken. These are no faults."""

    @property
    def rows(self) -> int:
        return self._table.rows

    @property
    def dropped_times_s(self) -> Array:
        """Where bad samples were dropped or blanked: for each run of them, a time beside it."""
        return self._table.at(TIME, self._table.marked(DROPPED))

    @cached_property
    def frame(self) -> pl.DataFrame:
        """All the rows, in memory."""
        return pl.concat(self.batches())

    def batches(self) -> Iterator[pl.DataFrame]:
        """The rows in order, a bounded number at a time. The file is not read again."""
        names = kept(self._table.names)
        counts = [pl.col(name).cast(pl.Int64, strict=False) for name in COUNTS if name in names]
        gathered: list[pl.DataFrame] = []
        for arrays in self._table.blocks(*names):
            gathered.append(pl.DataFrame(arrays, schema=names, orient="col", nan_to_null=True))
            if sum(map(len, gathered)) >= BATCH_ROWS:
                yield pl.concat(gathered).with_columns(counts)
                gathered = []
        if gathered:
            yield pl.concat(gathered).with_columns(counts)
