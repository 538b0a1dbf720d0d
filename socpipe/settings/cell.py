"""The cell type that a workspace is for. These keys stand at the top of `socpipe.toml`."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from socpipe.errors import UsageError
from socpipe.settings.section import Section

USUAL_LIMITS_V = {
    "nmc": (2.75, 4.2),
    "nca": (2.75, 4.2),
    "lco": (3.0, 4.2),
    "lmo": (3.0, 4.2),
    "lfp": (2.5, 3.6),
    "lmfp": (2.5, 4.2),
    "lto": (1.8, 2.7),
    "sodium": (2.0, 4.1),
    "lead-acid": (1.75, 2.4),
}
"""Each chemistry's cut-off and charging voltage. Where data sheets differ, a cautious one."""


def usual_limits_v(chemistry: str | None, highest_v: float) -> tuple[float, float]:
    """Without a known chemistry, those of the commonest one that reaches `highest_v`."""
    low = (
        each for each in ("lead-acid", "lto", "lfp") if highest_v < USUAL_LIMITS_V[each][1] + 0.2
    )
    return USUAL_LIMITS_V.get(chemistry or "") or USUAL_LIMITS_V[next(low, "nmc")]


def reaches_cut_off(lowest_v: float, usual_v: tuple[float, float]) -> bool:
    """A log that stays well above the usual cut-off says nothing of the cell's own."""
    return lowest_v <= 1.1 * usual_v[0]


class CellSettings(Section):
    capacity_ah: float | None = Field(None, gt=0, description="The cell's rated capacity.")
    chemistry: str | None = Field(
        None, description=f"One of {', '.join(USUAL_LIMITS_V)}. If not given, the logs choose."
    )
    voltage_min_v: float | None = Field(
        None, ge=0, description="The voltage that ends a discharge. Inferred if not given."
    )
    voltage_max_v: float | None = Field(
        None, gt=0, description="The voltage that a full charge holds. Inferred if not given."
    )
    cells_in_series: int = Field(
        1, ge=1, description="For a pack's logs, its cells in series. Voltage limits are per cell."
    )
    label_from: Literal["count", "log"] = Field(
        "count",
        description="count: count the reference SoC from a full charge. log: take the log's SoC.",
    )
    label_capacity: Literal["rated", "measured", "aged"] = Field(
        "rated",
        description="The capacity that labels use: rated, measured in the log, or aged by date.",
    )
    taper_end_c_rate: float = Field(
        0.11, gt=0, description="A constant-voltage charge is full if it ends below this C-rate."
    )
    max_c_rate: float = Field(30, gt=0, description="Contracts reject a higher current than this.")
    temperature_min_c: float = Field(-60, description="Contracts reject a colder reading.")
    temperature_max_c: float = Field(120, description="Contracts reject a hotter reading.")

    @field_validator("chemistry")
    @classmethod
    def _is_known(cls, chemistry: str | None) -> str | None:
        if chemistry is not None and chemistry.lower() not in USUAL_LIMITS_V:
            raise ValueError(f"choose from {', '.join(USUAL_LIMITS_V)}")
        return chemistry and chemistry.lower()

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        if self.voltage_max_v is not None and (self.voltage_min_v or 0) >= self.voltage_max_v:
            raise ValueError("voltage_min_v must be below voltage_max_v")
        if self.temperature_min_c >= self.temperature_max_c:
            raise ValueError("temperature_min_c must be below temperature_max_c")
        return self

    def meaning_of_soc(self) -> dict[str, object]:
        """Models that differ in any of these estimate different things."""
        return self.model_dump(
            include={"capacity_ah", "cells_in_series", "label_from", "label_capacity"}
        )

    def rated_capacity_ah(self) -> float:
        """`capacity_ah`, for work that cannot do without it."""
        if self.capacity_ah is None:
            raise UsageError(
                "The cell's capacity is not known. "
                "Give --capacity-ah, or set capacity_ah in socpipe.toml."
            )
        return self.capacity_ah
