"""A log on its way from a file's columns to ours."""

from dataclasses import dataclass, replace

from socpipe.arrays import Array
from socpipe.logs.layout import Layout
from socpipe.logs.stated import Stated
from socpipe.logs.table import Table
from socpipe.notes import Note


@dataclass
class Draft:
    table: Table
    layout: Layout
    facts: Stated
    part: str
    notes: list[Note]
    channel: str = ""
    """What the file's channel column calls these rows."""
    counters: tuple[str, ...] = ()
    """The signals that the net count of charge is made from."""
    time_is_certain: bool = False
    """The user, a second clock or the way it is written vouches for the unit of time."""
    row_is_reading: bool = False
    """Each row of the file held one reading of one signal."""
    current_was_unsigned: bool = False
    assumptions: tuple[str, ...] = ()

    def repaired(self, message: str) -> None:
        self.notes.append(Note("repair", message))

    def warn(self, message: str) -> None:
        self.notes.append(Note("warning", message))

    def header(self, signal: str) -> str:
        """As the file writes it, in quotes."""
        column = self.layout.columns.get(signal)
        return f'"{column.header.text if column and column.header.text else signal}"'

    def unit_is_stated(self, signal: str) -> bool:
        return signal in self.layout.columns and self.layout.columns[signal].is_stated

    def header_scale(self, signal: str) -> float | None:
        """What the header's unit is worth in ours; None if it gives no unit."""
        column = self.layout.columns.get(signal)
        return column.unit.scale if column and column.unit else None

    def rescale(self, factor: float, *signals: str) -> None:
        for signal in signals:
            if signal in self.table:
                self.table.compute(signal, lambda values: scaled(values, factor))

    def piece(self, table: Table, name: str) -> "Draft":
        part = f"{self.part}, {name}" if self.part else name
        return replace(self, table=table, part=part, notes=list(self.notes))


def scaled(values: Array, factor: float) -> Array:
    """3712 / 1000 is the float nearest to 3.712, and 3712 * 0.001 is not."""
    return values / round(1 / factor, 6) if abs(factor) < 1 else values * factor


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
