"""A log in a few figures."""

from dataclasses import dataclass

import numpy as np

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
    assumptions: list[str]


def overview(*logs: Log) -> Overview:
    """Of one log, or of a file's tests or channels taken together."""
    time_s, voltage_v, current_a = (
        np.array([log.table.extremes(name) for log in logs]) for name in (TIME, VOLTAGE, CURRENT)
    )
    repeats = [log.table.find_changes(lambda interval_s: interval_s == 0, TIME) for log in logs]
    notes = dict.fromkeys(note for log in logs for note in log.notes)
    several = f"It holds {len(logs)} tests or channels: {'; '.join(str(n.part) for n in logs)}."
    return Overview(
        part=logs[0].part if len(logs) == 1 else None,
        format=logs[0].format,
        rows=sum(log.rows for log in logs),
        duration_s=round(float(np.diff(time_s).sum()), 9),
        voltage_min_v=float(voltage_v.min()),
        voltage_max_v=float(voltage_v.max()),
        current_min_a=float(current_a.min()),
        current_max_a=float(current_a.max()),
        repeated_times=sum(map(len, repeats)),
        columns=list(dict.fromkeys(name for log in logs for name in log.columns)),
        headers=logs[0].headers,
        warnings=[several] * (len(logs) > 1) + [note.message for note in notes],
        repairs=[note.message for note in notes if note.kind == "repair"],
        assumptions=list(dict.fromkeys(each for log in logs for each in log.assumptions)),
    )
