"""The few figures of a log that the catalogue needs, so that it never opens a Parquet file."""

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.history.cell_type import open_circuit_v
from socpipe.history.labels.charge import floats
from socpipe.settings.cell import CellSettings
from socpipe.storage.lake.records import Edge, Summary

_EDGE_ROWS = 8
_TEMPERATURES = (columns.AMBIENT_TEMPERATURE, columns.SURFACE_TEMPERATURE)


class Summariser:
    """Takes a labelled log's batches in order."""

    def __init__(self, rows: int, cell: CellSettings) -> None:
        self._cell = cell
        self._ocv_v: list[float | None] = []
        self._rows = rows
        self._stride = 1 + rows // 20_000
        self._head: pl.DataFrame | None = None
        self._tail = pl.DataFrame()
        self._labelled_rows = 0
        self._soc_extremes: list[float] = []
        self._samples_c: dict[str, list[np.ndarray]] = {name: [] for name in _TEMPERATURES}

    def add(self, batch: pl.DataFrame) -> None:
        if self._head is None:
            self._head = batch.head(_EDGE_ROWS)
            time_s, voltage_v, current_a = (floats(batch, name) for name in columns.REQUIRED)
            voltage_v = voltage_v / self._cell.cells_in_series
            c_rate, labels = (
                current_a / self._cell.rated_capacity_ah(),
                batch[columns.REFERENCE_SOC],
            )
            self._ocv_v = open_circuit_v(time_s, voltage_v, c_rate, labels.to_numpy())
        self._tail = batch.tail(_EDGE_ROWS)
        soc = batch[columns.REFERENCE_SOC].drop_nulls().to_numpy()
        self._labelled_rows += len(soc)
        if len(soc):
            self._soc_extremes += [float(soc.min()), float(soc.max())]
        for name in self._samples_c.keys() & batch.columns:
            sample_c = batch[name].gather_every(self._stride).cast(pl.Float64).to_numpy()
            self._samples_c[name].append(sample_c[np.isfinite(sample_c)])

    def result(self) -> Summary:
        assert self._head is not None
        return Summary(
            rows=self._rows,
            columns=tuple(self._head.columns),
            ocv_v=self._ocv_v,
            first=_edge(self._head, 0),
            last=_edge(self._tail, -1),
            labelled_rows=self._labelled_rows,
            soc_min=min(self._soc_extremes, default=None),
            soc_max=max(self._soc_extremes, default=None),
            ambient_c=self._quantile_c(columns.AMBIENT_TEMPERATURE, 0.5),
            # A cell heats itself, and may come from a warmer charge: the chamber is at its coolest.
            coolest_surface_c=self._quantile_c(columns.SURFACE_TEMPERATURE, 0.005),
        )

    def _quantile_c(self, name: str, share: float) -> float | None:
        sample_c = np.concatenate([[], *self._samples_c[name]])
        return round(float(np.quantile(sample_c, share)), 2) if len(sample_c) else None


def _edge(rows: pl.DataFrame, index: int) -> Edge:
    row = {name: _finite(value) for name, value in rows.row(index, named=True).items()}
    return Edge(
        time_s=row[columns.TIME] or 0.0,
        unix_time_s=row.get(columns.UNIX_TIME),
        voltage_v=row[columns.VOLTAGE] or 0.0,
        current_a=row[columns.CURRENT] or 0.0,
        soc=row[columns.REFERENCE_SOC],
        interval_s=_finite(rows[columns.TIME].diff().max()) or 0.0,
    )


def _finite(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and np.isfinite(value) else None
