"""One test on one channel, as every later stage sees it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from socpipe.notes import Note

BATCH_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Log:
    source: Path
    part: str | None
    """Which channel or test of the file this is, where the file holds several."""
    format: str
    notes: tuple[Note, ...]
    frame: pl.DataFrame

    @property
    def rows(self) -> int:
        return self.frame.height

    def batches(self) -> Iterator[pl.DataFrame]:
        """The rows in order, a bounded number at a time."""
        return self.frame.iter_slices(BATCH_ROWS)
