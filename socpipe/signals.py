"""All that an estimator may see of a log."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from socpipe import columns
from socpipe.arrays import Array
from socpipe.errors import LogError


@dataclass(frozen=True)
class Signals:
    time_s: Array
    voltage_v: Array
    current_a: Array
    temperature_c: Array
    """The cell's surface, else the ambient; NaN where neither is known."""

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, cells_in_series: int = 1) -> Self:
        if missing := [name for name in columns.REQUIRED if name not in frame.columns]:
            raise LogError(
                f"The table has no column {', '.join(missing)}. "
                "Read the log with socpipe.read_log, or rename its columns."
            )
        surface_c = _column(frame, columns.SURFACE_TEMPERATURE)
        ambient_c = _column(frame, columns.AMBIENT_TEMPERATURE)
        # Until the surface sensor first speaks the ambient stands in; after that it never does.
        has_spoken = np.logical_or.accumulate(np.isfinite(surface_c))
        return cls(
            _column(frame, columns.TIME),
            _column(frame, columns.VOLTAGE) / cells_in_series,
            _column(frame, columns.CURRENT),
            np.where(has_spoken, surface_c, ambient_c),
        )

    @property
    def has_temperature(self) -> bool:
        return bool(np.isfinite(self.temperature_c).any())

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Signals":
        return Signals(
            self.time_s[rows], self.voltage_v[rows], self.current_a[rows], self.temperature_c[rows]
        )


def _column(frame: pl.DataFrame, name: str) -> Array:
    if name not in frame.columns:
        return np.full(frame.height, np.nan)
    return frame[name].cast(pl.Float64).to_numpy(writable=True)
