"""Remaining life: the cycles until capacity falls to the end-of-life threshold."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from socpipe.arrays import Array
from socpipe.health.curve import FadeCurve
from socpipe.health.forecast import Forecast


class RemainingLife(BaseModel):
    """Cycles after the forecast's origin. None stands for more than `horizon`."""

    model_config = ConfigDict(frozen=True)

    status: Literal["passed", "within horizon", "beyond horizon"]
    median: int | None
    lower: int | None
    upper: int | None
    horizon: int
    passed_at_cycle: int | None = None

    def in_words(self) -> str:
        if self.status == "passed":
            return f"none: the cell passed its end of life at cycle {self.passed_at_cycle:,}"
        median, lower, upper = map(self.count_in_words, (self.median, self.lower, self.upper))
        interval = "" if self.lower is None else f" (95% interval: {lower} to {upper})"
        return f"{median} {'cycle' if self.median == 1 else 'cycles'}{interval}"

    def count_in_words(self, cycles: int | None) -> str:
        return f"more than {self.horizon:,}" if cycles is None else f"{cycles:,}"


def remaining_life(past: FadeCurve, forecast: Forecast, threshold_ah: float) -> RemainingLife:
    """`forecast` covers every cycle of the horizon.

    A fading cell has ended by a cycle if its capacity there is below the threshold. So the
    quantiles of life are where the posterior's quantiles of capacity cross it.
    """
    horizon = len(forecast.cycles)
    if past.levels_ah()[-1] <= threshold_ah:
        return RemainingLife(
            status="passed",
            median=0,
            lower=0,
            upper=0,
            horizon=horizon,
            passed_at_cycle=_passed_at(past, threshold_ah),
        )

    def crossing(capacity_ah: Array) -> int | None:
        below = np.flatnonzero(capacity_ah <= threshold_ah)
        return int(below[0]) + 1 if len(below) else None

    median = crossing(forecast.capacity_ah)
    return RemainingLife(
        status="beyond horizon" if median is None else "within horizon",
        median=median,
        lower=crossing(forecast.lower_ah),
        upper=crossing(forecast.upper_ah),
        horizon=horizon,
    )


def _passed_at(past: FadeCurve, threshold_ah: float) -> int:
    """The cycle from which the level has stayed below the threshold."""
    above = np.flatnonzero(past.levels_ah() > threshold_ah)
    return int(past.cycles[above[-1] + 1 if len(above) else 0])
