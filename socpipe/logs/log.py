"""One test on one channel, from when its rows are loaded to when later stages read them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from socpipe import columns as c
from socpipe.arrays import Array, Rows
from socpipe.logs.blocks import BlockTable
from socpipe.logs.headers import Unit
from socpipe.logs.layout import Layout
from socpipe.logs.quantities import BAD, COUNTS, DROPPED, STEP_TIME, Stated
from socpipe.notes import Note, counted


@dataclass(eq=False)
class Log:
    table: BlockTable = field(repr=False)
    layout: Layout = field(repr=False)
    stated: Stated = field(repr=False)
    part: str | None
    """Which channel or test of the file this is, where the file holds several."""
    row_is_reading: bool
    """Each row of the file held one reading of one signal."""
    channel: str = ""
    """What the file's channel column calls these rows."""
    counters: tuple[str, ...] = ()
    """The columns that the net count of charge is made from."""
    faults: tuple[str, ...] = ()
    """What is wrong in the rows that are to be dropped."""
    notes: tuple[Note, ...] = ()
    assumptions: tuple[str, ...] = ()
    """What a sound file leaves open, and how it was taken. These are no faults."""

    @property
    def format(self) -> str:
        return self.layout.format.name

    @property
    def rows(self) -> int:
        return self.table.rows

    @property
    def clock(self) -> str:
        """The one that orders the rows best, before the others are made into test time."""
        return next(name for name in (c.TIME, c.UNIX_TIME, STEP_TIME) if name in self.table)

    @property
    def columns(self) -> list[str]:
        """Those of the standard columns that it has, in their order."""
        standard = [name for name in (*c.REQUIRED, *c.OPTIONAL) if name in self.table]
        return standard + c.cell_voltages(self.table.names)

    @property
    def headers(self) -> dict[str, str]:
        """The file's headers that each of our columns was made from."""
        texts = {name: column.header.text for name, column in self.layout.columns.items()}
        if sources := self.layout.current_sources:
            texts[c.CURRENT] = ", ".join(texts[name] for name in sources)
        texts[c.TIME] = texts[self.layout.clock]
        texts[c.NET_CAPACITY] = ", ".join(texts.get(name, "") for name in self.counters)
        if self.stated.ambient_temperature_celsius is not None:
            texts[c.AMBIENT_TEMPERATURE] = "socpipe.toml"
        return {name: texts[name] for name in self.columns if name in texts}

    @property
    def dropped_times_s(self) -> Array:
        """Where bad samples were dropped or blanked: for each run of them, a time beside it."""
        return self.table.at(c.TIME, self.table.find(lambda marks: marks > 0, DROPPED))

    @cached_property
    def frame(self) -> pl.DataFrame:
        """All the rows, in memory."""
        return pl.concat(self.batches())

    def batches(self) -> Iterator[pl.DataFrame]:
        """The rows in order, a bounded number at a time. The file is not read again."""
        names = self.columns
        for arrays in self.table.blocks(*names):
            own = map(partial(pl.Series, nan_to_null=True), names, arrays)
            yield pl.DataFrame([n.cast(int, strict=False) if n.name in COUNTS else n for n in own])

    def repaired(self, message: str, is_routine: bool = False) -> None:
        """What is routine for such a file is no fault of it."""
        self.notes += (Note("repair", message),) * (not is_routine)
        self.assumptions += (message,) * bool(is_routine)

    def warn(self, message: str) -> None:
        self.notes += (Note("warning", message),)

    def explain(self, message: str) -> None:
        self.assumptions += (message,)

    def mark_bad(self, name: str, rows: Rows, what: str) -> None:
        """Before the column is given estimates in these rows."""
        values = self.table.at(name, rows)
        for own, cause in (np.isnan(values), "no number"), (~np.isnan(values), what):
            if own.any():
                first = f" ({values[own][0]:.6g})" * (cause == what)
                self.faults += (f"{self.header(name)} is {cause} {in_rows(rows[own])}{first}",)
        is_blind = np.isfinite(self.table.at(BAD, rows))
        self.table.assign(BAD, rows, (name == c.CURRENT) * (1.0 + is_blind))

    def rivals(self, quantity: str) -> list[str]:
        """The table's columns that may hold it, likeliest first."""
        return [n for n in self.layout.columns if n.split()[0] == quantity and n in self.table]

    def take(self, quantity: str, chosen: str | None) -> None:
        """Keep one of the rivals, or none."""
        table, columns = self.table, self.layout.columns
        for name in set(self.rivals(quantity)) - {chosen}:
            if self.row_is_reading and quantity in (c.VOLTAGE, c.CURRENT):
                table.remove(table.find(np.isfinite, name))
            table.drop(name)
            del columns[name]
        if chosen and chosen != quantity:
            table.compute(quantity, np.asarray, chosen)
            table.drop(chosen)
            columns[quantity] = columns.pop(chosen)

    def header(self, name: str) -> str:
        """As the file writes it, in quotes."""
        column = self.layout.columns.get(name)
        return f'"{column.header.text if column and column.header.text else name}"'

    def scale(self, name: str) -> float | None:
        """What the unit that the column was loaded in is worth in ours; None if it had none."""
        column = self.layout.columns.get(name)
        return column.unit.scale if column and column.unit else None

    def rescale(self, factor: float, *names: str) -> None:
        for name in self.table.names.intersection(names):
            self.table.compute(name, Unit("", factor).convert)

    def piece(self, table: BlockTable, name: str) -> "Log":
        layout = replace(self.layout, columns=dict(self.layout.columns))
        part = f"{self.part}, {name}" if self.part else name
        return replace(self, table=table, layout=layout, part=part)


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
    extremes = ([log.table.extremes(name) for log in logs] for name in c.REQUIRED)
    time_s, voltage_v, current_a = map(np.array, extremes)
    repeats = [log.table.find_changes(lambda interval_s: interval_s == 0, c.TIME) for log in logs]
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


def in_rows(rows: Rows) -> str:
    return f"in {counted(len(rows), 'row')}, first in row {rows[0] + 1:,}"
