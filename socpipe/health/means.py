"""Shapes that a fade may take. Each is a mean function with uncertain coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from socpipe.arrays import Array
from socpipe.health.curve import FadeCurve

# How far a cell is expected to differ from a sister, one standard deviation each.
_PACE_SPREAD = 0.2
_DEPTH_SPREAD = 0.15
_SMOOTHING = 0.04
_FAR_CYCLES = 1e7


@dataclass(frozen=True)
class Design:
    """mean = offset + basis @ coefficients, at n cycles."""

    offset: Array
    basis: Array
    precision: Array
    losses: int = 0
    """How many of the last terms can only take capacity away: their coefficients are >= 0."""
    log_prior: float = 0.0


Mean = Callable[[FadeCurve, Array], list[Design]]
"""The forms that a shape may take. The past decides among them."""


def line(past: FadeCurve, cycles: Array) -> list[Design]:
    age = past.age(cycles)
    return [Design(np.zeros_like(age), np.column_stack([np.ones_like(age), age]), np.zeros(2))]


def knee(past: FadeCurve, cycles: Array) -> list[Design]:
    """Early loss that slows (√age), steady loss (age), and a knee (age⁴)."""
    age = past.age(cycles)
    basis = np.column_stack([np.ones_like(age), -np.sqrt(age), -age, -(age**4)])
    return [Design(np.zeros_like(age), basis, np.zeros(4), losses=3)]


def like_sisters(sisters: Sequence[FadeCurve]) -> Mean:
    """One sister's fade, replayed faster or slower, at any level, and a little deeper or not."""
    smoothed = [_continued(_smoothed(sister)) for sister in sisters]
    precision = np.array([0.0, _DEPTH_SPREAD**-2])

    def replay(sister: FadeCurve, deviations: float, cycles: Array) -> Design:
        paced = np.exp(_PACE_SPREAD * deviations) * cycles
        capacity_ah = np.interp(paced, sister.cycles, sister.capacity_ah)
        basis = np.column_stack([np.ones_like(cycles), capacity_ah])
        return Design(capacity_ah, basis, precision, log_prior=-(deviations**2) / 2)

    return lambda _, cycles: [
        replay(sister, deviations, cycles)
        for sister in smoothed
        for deviations in np.linspace(-2.5, 2.5, 15)
    ]


def _smoothed(sister: FadeCurve) -> FadeCurve:
    """Local straight lines, since a sister's rests and recoveries are not this cell's."""
    coarse, counts = sister.binned(120)
    spacing = float(np.median(np.diff(coarse.cycles)))
    width = max(_SMOOTHING * float(np.ptp(sister.cycles)), spacing)
    levels = []
    for cycle in coarse.cycles:
        distance = (coarse.cycles - cycle) / width
        weights = np.sqrt(counts) * np.exp(-(distance**2) / 4) + 1e-6
        levels.append(np.polyfit(distance, coarse.capacity_ah, 1, w=weights)[1])
    return FadeCurve(coarse.cycles, np.array(levels))


def _continued(sister: FadeCurve) -> FadeCurve:
    """Past its last cycle, a sister goes on at its final rate."""
    tail = sister[-max(len(sister) // 7, 2) :]
    rate = np.polyfit(tail.cycles, tail.capacity_ah, 1)[0]
    return FadeCurve(
        np.append(sister.cycles, sister.cycles[-1] + _FAR_CYCLES),
        np.append(sister.capacity_ah, sister.capacity_ah[-1] + rate * _FAR_CYCLES),
    )
