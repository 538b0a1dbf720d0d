"""What `socpipe health` leaves behind: its reports, and each cell's dated capacities for labels."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from pydantic import BaseModel

from socpipe.columns import UNIX_TIME
from socpipe.health.cycles import Cycles, capacity_at
from socpipe.health.record import HealthRecord
from socpipe.workspace.store import Store

_CELLS = "health/cells"


class _StoredCell(BaseModel):
    format: int = 1
    name: str
    cycles: str
    """The key of a Parquet file."""


@dataclass(frozen=True)
class HealthShelf:
    """`cell` is what `socpipe.toml` calls a log's cell; None is the cell that it does not name."""

    store: Store

    def save_report(self, record: HealthRecord, report_html: str) -> Path:
        content = record.model_dump_json()
        name = re.sub(r"[^\w-]+", "-", record.cell, flags=re.ASCII)[:60]
        stem = f"reports/health-{name}-{_digest(content)}"
        self.store.write(f"{stem}.json", content.encode())
        return self.store.write(f"{stem}.html", report_html.encode())

    def save_cycles(self, cycles: Cycles, cell: str | None = None) -> None:
        """Replaces the cell's earlier cycles, unless these have no dates."""
        if cycles.frame[UNIX_TIME].is_null().all():
            return
        with self.store.scratch() as folder:
            cycles.frame.write_parquet(folder / "cycles.parquet")
            key = self.store.put_blob(folder / "cycles.parquet", "health/cycles")
        self.store.write_record(_cell_key(cell), _StoredCell(name=cycles.name, cycles=key))

    def capacity_at(self, unix_time_s: float, cell: str | None = None) -> float | None:
        stored = self.store.read_record(_cell_key(cell), _StoredCell)
        if stored is None:
            return None
        frame = pl.read_parquet(self.store.checked(stored.cycles), glob=False)
        return capacity_at(Cycles(stored.name, frame), unix_time_s)

    def fingerprint(self) -> str:
        """Changes whenever an answer of `capacity_at` may have."""
        cells = [(key, self.store.read_record(key, _StoredCell)) for key in self.store.keys(_CELLS)]
        return _digest(repr([(key, cell and cell.cycles) for key, cell in cells]))


def _cell_key(cell: str | None) -> str:
    return f"{_CELLS}/{'unnamed' if cell is None else _digest(cell)}.json"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
