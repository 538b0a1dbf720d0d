"""What the user has stated about a log, as far as reading goes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from socpipe.settings.logs import LogFacts


@dataclass(frozen=True)
class Stated:
    """A plain copy of `LogFacts`: loading the settings takes longer than reading most logs."""

    columns: Mapping[str, str | int] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    positive_current: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    ambient_temperature_celsius: float | None = None
    current_wraps_at_a: float | None = None
    max_bad_share: float | None = None

    @property
    def left_out(self) -> set[str]:
        return {signal for signal, name in self.columns.items() if name == ""}

    @classmethod
    def of(cls, facts: "LogFacts | None") -> "Stated":
        return cls(*(getattr(facts, each.name) for each in fields(cls))) if facts else cls()
