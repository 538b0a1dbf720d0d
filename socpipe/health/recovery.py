"""Capacity as a floor that only ever falls, plus what rests and warm days lend back for a while.

A trend fitted to both mistakes each recovery for a change of pace, so they are forecast apart.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array
from socpipe.health import kernels
from socpipe.health.curve import FadeCurve
from socpipe.health.gp import condition

# One cycle in ten may lie below the floor, so that a cold week does not drag it down for good.
_ABOVE_PER_BELOW = 9
_SHARED_SPREAD = 0.5
_MOST_POINTS = 90


@dataclass(frozen=True)
class SplitFade:
    floor: FadeCurve
    recovered: FadeCurve

    @classmethod
    def of(cls, curve: FadeCurve) -> "SplitFade":
        floor_ah = falling_quantile(curve.levels_ah(), _ABOVE_PER_BELOW)
        return cls(
            FadeCurve(curve.cycles, floor_ah), FadeCurve(curve.cycles, curve.capacity_ah - floor_ah)
        )


def falling_quantile(values: Array, above_per_below: int) -> Array:
    """The sequence that never rises and is nearest to `values`: isotonic quantile regression.

    Lying above a value costs `above_per_below` times what lying as far below it does. The heap
    holds the points at which the least cost so far, a convex function of the level, bends.
    """
    bends: list[float] = []
    best = []
    for value in values[::-1].tolist():
        heapq.heappush(bends, -value)
        for _ in range(above_per_below):
            heapq.heappushpop(bends, -value)
        best.append(-bends[0])
    return np.minimum.accumulate(best[::-1])


def forecast_recovery(
    recovered: FadeCurve, cycles: Array, of_sisters: Sequence[FadeCurve]
) -> tuple[Array, Array]:
    """Mean and variance, with a measurement's noise: today's recovery decays to the usual one.

    Cells on one schedule rest at the same cycles. As far as the past shows that, the sisters'
    later recoveries are expected of this cell too.
    """
    recent = recovered[-max(len(recovered) // 2, 10) :]
    seen, counts = recent.binned(_MOST_POINTS)
    noise = recovered.scatter_ah() ** 2 + 1e-12
    amplitude = max(float(recent.capacity_ah.var()) - noise, 0.0)

    def basis(at: Array) -> list[Array]:
        shared = (np.interp(at, each.cycles, each.capacity_ah, 0, 0) for each in of_sisters)
        return [np.ones_like(at), *shared]

    binned = (FadeCurve(recent.cycles, term).binned(_MOST_POINTS) for term in basis(recent.cycles))
    age, ahead = recovered.age(seen.cycles), recovered.age(cycles)
    posterior = condition(
        seen.capacity_ah,
        amplitude * kernels.recovery(age[:, None], age) + np.diag(noise / counts),
        np.column_stack([term.capacity_ah for term, _ in binned]),
        np.array([0.0] + [_SHARED_SPREAD**-2] * len(of_sisters)),
    )
    return posterior.predict(
        np.column_stack(basis(cycles)),
        amplitude * kernels.recovery(age[:, None], ahead),
        np.full(len(cycles), amplitude + noise),
    )
