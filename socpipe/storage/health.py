"""What `health` and `fleet` leave behind: reports, and each cell's dated capacities for labels."""

import hashlib
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl
from pydantic import BaseModel

from socpipe.ageing.ageing import DatedCapacity
from socpipe.ageing.cycles import Cycles
from socpipe.ageing.record import FleetRecord, HealthRecord
from socpipe.columns import UNIX_TIME
from socpipe.storage.location import Location
from socpipe.storage.store import Store

_CELLS = "health/cells"


class _History(BaseModel):
    name: str
    cell: str | None
    """What `socpipe.toml` calls the cell."""
    sister: bool
    """Whether it has only ever been given as another cell's sister."""
    log_ids: list[str]
    cycles: str
    """The key of a Parquet file."""


@dataclass(frozen=True)
class HealthShelf:
    """Histories are read once: make a new shelf to see what was saved since."""

    store: Store
    _capacities: dict[str, DatedCapacity] = field(default_factory=dict, init=False, repr=False)

    def save_report(self, record: HealthRecord | FleetRecord, report_html: str) -> Location:
        content = record.model_dump_json()
        title = (
            f"fleet-{record.name}" if isinstance(record, FleetRecord) else f"health-{record.cell}"
        )
        name = re.sub(r"[^\w-]+", "-", title, flags=re.ASCII)[:67]
        stem = f"reports/{name}-{_digest(content)}"
        self.store.write(f"{stem}.json", content.encode())
        return self.store.write(f"{stem}.html", report_html.encode())

    def save_history(
        self, cycles: Cycles, log_ids: Collection[str], cell: str | None, sister: bool = False
    ) -> None:
        """Replaces what was known of the same cell. Cycles without dates are not kept."""
        if cycles.frame[UNIX_TIME].is_null().all():
            return
        with self.store.lock("health"), self.store.scratch() as folder:
            same = {
                key: old
                for key, old in self._read_histories().items()
                if _is_same_cell(old, cycles.name, log_ids, cell)
            }
            cycles.frame.write_parquet(folder / "cycles.parquet")
            history = _History(
                name=cycles.name,
                cell=cell,
                sister=sister and all(old.sister for old in same.values()),
                log_ids=sorted(log_ids),
                cycles=self.store.put_blob(folder / "cycles.parquet", "health/cycles"),
            )
            key = f"{_CELLS}/{_digest(history.model_dump_json())}.json"
            self.store.write_record(key, history)
            for superseded in same.keys() - {key}:
                self.store.remove(superseded)

    def capacity_at(
        self, unix_time_s: float, cell: str | None = None, log_id: str | None = None
    ) -> float | None:
        """The capacity in Ah of a log's cell, or None if it is not known whose the log is.

        That cell is the one measured from this log, else the one that `socpipe.toml` gives the
        same name. A log without a name belongs to the cell without one, if there is just one.
        """
        owners = [each for each in self._histories if log_id in each.log_ids] or [
            each for each in self._histories if each.cell == cell and (cell or not each.sister)
        ]
        if len(owners) != 1:
            return None
        key = owners[0].cycles
        if key not in self._capacities:
            frame = pl.read_parquet(self.store.checked(key), glob=False)
            self._capacities[key] = DatedCapacity.of(frame)
        return self._capacities[key].at(unix_time_s)

    @cached_property
    def _histories(self) -> list[_History]:
        return list(self._read_histories().values())

    def _read_histories(self) -> dict[str, _History]:
        found = {key: self.store.read_record(key, _History) for key in self.store.keys(_CELLS)}
        return {key: history for key, history in found.items() if history}


def _is_same_cell(old: _History, name: str, log_ids: Collection[str], cell: str | None) -> bool:
    if not set(log_ids).isdisjoint(old.log_ids):
        return True
    if cell or old.cell:
        return cell == old.cell
    return name == old.name and not (log_ids and old.log_ids)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
