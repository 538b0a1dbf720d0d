"""The fade forecast: the times of further losses as a curve, with recoveries and noise on top."""

from collections.abc import Sequence

import numpy as np

from socpipe.ageing.curve import FEWEST_CYCLES
from socpipe.ageing.population import loss_times
from socpipe.ageing.record import RemainingLife
from socpipe.ageing.trend import LOSSES, Fade
from socpipe.arrays import Array

_LEAST_HORIZON, _LONGEST_HORIZON = 100, 20_000
_WELL_LEARNED = 0.3
_FEW_SISTERS = 5


class Forecast:
    """From the end of `cell`'s curve on. `margin_ah` is that of `Cycles`."""

    def __init__(
        self, cell: Fade, sisters: Sequence[Fade], threshold_ah: float, margin_ah: float = 0.0
    ) -> None:
        self.cell, self.threshold_ah, self._margin_ah = cell, threshold_ah, margin_ah
        first, last = cell.curve.cycles[[0, -1]]
        if first > 0.1 * last + 1:  # A record that starts late is compared with the same stretch.
            late = (each.curve[each.curve.cycles >= first] for each in sisters)
            sisters = [Fade(curve, cell.rated_ah) for curve in late if len(curve) >= FEWEST_CYCLES]
        last_loss = max(cell.floor[-1] - threshold_ah / cell.rated_ah, 1e-4)
        # The loss that ends the life takes the place of the one nearest to it.
        self._end = abs(np.log(LOSSES / last_loss)).argmin()
        self._losses = np.where(np.arange(len(LOSSES)) == self._end, last_loss, LOSSES)
        self._times, learned, self._is_alone = loss_times(cell, sisters, self._losses)
        self.sisters, self.is_unlike = [] if self._is_alone else sisters, self._is_alone
        # Age alone makes no other kind of cell, so it is judged at an age that a sister has passed.
        if self._is_alone:
            younger = cell.curve[cell.ages < max(each.ages[-1] for each in sisters)]
            if FEWEST_CYCLES <= len(younger) < len(cell.curve):
                self.is_unlike = loss_times(Fade(younger, cell.rated_ah), sisters, self._losses)[2]
        self.sisters_foresee_the_end = bool(learned[self._end] > _WELL_LEARNED)

    def capacity_ah(self, cycles: Array) -> Array:
        """Three rows: the median of what will be measured at `cycles`, and its 95% band."""
        cell, age = self.cell, self.cell.ages[-1]
        time = (cycles - cell.curve.cycles[-1]) / age

        def floor(times: Array) -> Array:
            loss = np.exp(np.interp(np.log(time), np.log(times), np.log(self._losses)))
            return np.asarray(cell.floor[-1] - loss * np.minimum(time / times[0], 1))

        median, lowest, highest = map(floor, self._times)
        below, above = median - lowest, highest - median
        recovery, *ends = self._recovery(time)
        scatter = np.hypot(ends - recovery, self._margin_ah / cell.rated_ah)
        offsets = [0 * time, -np.hypot(below, scatter[0]), np.hypot(above, scatter[1])]
        return np.asarray(cell.rated_ah * np.maximum(median + recovery + offsets, 0))

    def remaining_life(self, origin: int, horizon: int | None = None) -> RemainingLife:
        """Where the median and the ends of the band first reach the threshold.

        The horizon is as long as the past, or reaches past the end if sisters show the way there.
        """
        last = 1.2 * self._times[2, self._end] * self.cell.ages[-1] * self.sisters_foresee_the_end
        horizon = horizon or min(max(origin, _LEAST_HORIZON, int(last)), _LONGEST_HORIZON)
        if (at := self.cell.curve.passed_at(self.threshold_ah)) is not None:
            return RemainingLife(
                status="passed", median=0, lower=0, upper=0, horizon=horizon, passed_at_cycle=at
            )
        ended = self.capacity_ah(origin + np.arange(1.0, horizon + 1)) <= self.threshold_ah
        median, lower, upper = (int(row.argmax()) + 1 if row.any() else None for row in ended)
        return RemainingLife(
            status="beyond horizon" if median is None else "within horizon",
            median=median,
            lower=lower,
            upper=upper,
            horizon=horizon,
        )

    def doubts(self, life: RemainingLife) -> list[str]:
        """What the figures alone do not say."""
        if life.status == "passed":
            return []
        if self._is_alone:
            how = "is unlike all" if self.is_unlike else "has reached the end of the records of"
            return [
                f"This cell {how} its sisters, so it is forecast as if it had none. "
                "A knee that has not begun cannot be foreseen."
            ]
        if self.sisters_foresee_the_end:
            few = f"There are fewer than {_FEW_SISTERS} sisters, so the family's spread is a guess."
            return [few] if len(self.sisters) < _FEW_SISTERS else []
        if (life.median or life.horizon) < self.cell.ages[-1] / 2:
            return []
        return [
            "The end of life lies far beyond this cell's record. A knee that has not begun cannot "
            "be foreseen without --sister cells that have faded that far."
        ]

    def _recovery(self, time: Array) -> Array:
        """Capacity above the floor: its median, and its 95% band.

        Cells on one schedule rest at the same cycles. As far as the past shows that, the sisters'
        later recoveries are expected of this cell too.
        """
        cell = self.cell
        recent = slice(-max(len(cell.ages) // 2, FEWEST_CYCLES), None)
        own, ages = cell.recovered[recent], np.r_[cell.ages[recent], cell.ages[-1] * (1 + time)]
        theirs = np.zeros(len(ages))
        for sister in self.sisters:
            theirs += np.interp(ages, sister.ages, sister.recovered, 0, 0) / len(self.sisters)
        before, later = np.split(theirs - theirs[: len(own)].mean(), [len(own)])
        # The slope is shrunk by the correlation: recoveries last, so they often agree by chance.
        slope = max(before @ own, 0) / (before @ before + 1e-12)
        shared = slope**2 * before.std() / (own.std() + 1e-12)
        median, *_ = band = cell.final.recovered(time)
        unexplained = ((own - shared * before).std() + 1e-12) / (own.std() + 1e-12)
        return np.asarray(median + shared * later + unexplained * (band - median))
