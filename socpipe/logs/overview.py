"""A log in a few figures."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from socpipe.columns import CURRENT, TIME, VOLTAGE
from socpipe.logs.log import Log


@dataclass(frozen=True)
class Overview:
    part: str | None
    format: str
    rows: int
    duration_s: float
    voltage_min_v: float
    voltage_max_v: float
    current_min_a: float
    current_max_a: float
    repeated_times: int
    columns: list[str]
    headers: dict[str, str]
    warnings: list[str]
    """Every note, repairs included."""
    repairs: list[str]
    assumptions: list[str] = field(default_factory=list)


def overview(log: Log) -> Overview:
    figures: list[dict[str, Any]] = []
    last_s = None
    for batch in log.batches():
        figures += batch.select(
            pl.min(TIME, VOLTAGE, CURRENT).name.prefix("min "),
            pl.max(TIME, VOLTAGE, CURRENT).name.prefix("max "),
            repeated=(pl.col(TIME) == pl.col(TIME).shift(fill_value=last_s)).sum(),
        ).to_dicts()
        last_s, columns = batch[TIME][-1], batch.columns
    each = pl.DataFrame(figures, infer_schema_length=None)
    low, high = each.min().row(0, named=True), each.max().row(0, named=True)
    return Overview(
        part=log.part,
        format=log.format,
        rows=log.rows,
        duration_s=round(high[f"max {TIME}"] - low[f"min {TIME}"], 9),
        voltage_min_v=low[f"min {VOLTAGE}"],
        voltage_max_v=high[f"max {VOLTAGE}"],
        current_min_a=low[f"min {CURRENT}"],
        current_max_a=high[f"max {CURRENT}"],
        repeated_times=int(each["repeated"].sum()),
        columns=columns,
        headers=dict(log.headers),
        warnings=[note.message for note in log.notes],
        repairs=[note.message for note in log.notes if note.kind == "repair"],
        assumptions=list(log.assumptions),
    )


def overview_of_all(parts: list[Overview]) -> Overview:
    """A file's tests or channels taken together."""
    if len(parts) == 1:
        return parts[0]
    several = f"It holds {len(parts)} tests or channels: {'; '.join(str(p.part) for p in parts)}."
    return Overview(
        part=None,
        format=parts[0].format,
        rows=sum(part.rows for part in parts),
        duration_s=sum(part.duration_s for part in parts),
        voltage_min_v=min(part.voltage_min_v for part in parts),
        voltage_max_v=max(part.voltage_max_v for part in parts),
        current_min_a=min(part.current_min_a for part in parts),
        current_max_a=max(part.current_max_a for part in parts),
        repeated_times=sum(part.repeated_times for part in parts),
        columns=list(dict.fromkeys(name for part in parts for name in part.columns)),
        headers=parts[0].headers,
        warnings=[several, *dict.fromkeys(note for part in parts for note in part.warnings)],
        repairs=list(dict.fromkeys(note for part in parts for note in part.repairs)),
        assumptions=list(dict.fromkeys(each for part in parts for each in part.assumptions)),
    )
