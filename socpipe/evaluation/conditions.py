"""The conditions that a set of tests covers."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from socpipe.evaluation.results import C_RATE_EDGES, SOC_BANDS, TEMPERATURE_BAND_C, Condition, Load
from socpipe.history import LabelledTest
from socpipe.history.cycles import LEAST_SWING
from socpipe.signals import PHASES, phase_rows, time_weights_s

_UNKNOWN_BAND = -99
# So that a test at 1C, or at 10 °C, does not count as one beyond it.
_C_RATE_SLACK = 1.05
_LEAST_STEP_C_RATE = 0.1
_LOOK_S, _CHANGE_SHARE, _LEAST_CHANGE_C_RATE, _FEWEST_CHANGES = 10.0, 0.2, 0.03, 12


def conditions_of(tests: Iterable[LabelledTest]) -> list[Condition]:
    """The labelled time in each band of phase, SoC, temperature and current that has any."""
    seconds: dict[tuple[int, ...], float] = defaultdict(float)
    for test in tests:
        signals, weights_s = test.signals, time_weights_s(test.signals.time_s)
        # Of the young cell, or a 1C test would pass for a heavier one as the cell fades.
        c_rate = signals.current_a * test.capacity_share / test.capacity_ah
        temperature_band = np.round(signals.temperature_c.clip(-100, 200) / TEMPERATURE_BAND_C)
        rows = test.labelled & np.isfinite(c_rate)
        before = np.searchsorted(signals.time_s, signals.time_s - _LOOK_S * 1.01)
        has_stepped = np.abs(c_rate - c_rate[before]) > _LEAST_STEP_C_RATE
        bands = np.array(
            [
                np.argmax(list(phase_rows(c_rate, weights_s).values()), axis=0)[rows],
                (test.reference_soc[rows] * SOC_BANDS).clip(0, SOC_BANDS - 1),
                np.nan_to_num(temperature_band[rows], nan=_UNKNOWN_BAND) - _UNKNOWN_BAND,
                np.searchsorted(C_RATE_EDGES[1:-1], c_rate[rows] / _C_RATE_SLACK),
                has_stepped[rows],
            ],
            dtype=np.int64,
        )
        shape = (len(PHASES), SOC_BANDS, -2 * _UNKNOWN_BAND, len(C_RATE_EDGES) - 1, 2)
        totals_s = np.bincount(np.ravel_multi_index(tuple(bands), shape), weights_s[rows])
        for cell in np.flatnonzero(totals_s):
            seconds[tuple(map(int, np.unravel_index(cell, shape)))] += totals_s[cell]
    return [
        Condition(
            phase=PHASES[phase],
            soc_band=soc,
            temperature_c=(warmth + _UNKNOWN_BAND) * TEMPERATURE_BAND_C if warmth else None,
            c_rate_band=current,
            follows_a_step=bool(stepped),
            duration_s=round(duration_s, 1),
        )
        for (phase, soc, warmth, current, stepped), duration_s in sorted(seconds.items())
    ]


def load_of(test: LabelledTest) -> Load:
    """A load varies if it changes often with no rest or charge between, unlike a pulse test's."""
    time_s, c_rate = test.signals.time_s, np.nan_to_num(test.signals.current_a) / test.capacity_ah
    weights_s = time_weights_s(time_s)
    driving = phase_rows(c_rate, weights_s)["driving"] & test.labelled
    if (weights_s * driving) @ np.maximum(-c_rate, 0) < 3600 * LEAST_SWING:
        return "charges"
    rows = np.flatnonzero(driving & (np.diff(time_s // _LOOK_S, prepend=-1) > 0))
    least = max(_CHANGE_SHARE * np.abs(c_rate[rows]).mean(), _LEAST_CHANGE_C_RATE)
    has_changed = np.abs(np.diff(c_rate[rows], prepend=0)) > least
    changes = np.bincount(np.cumsum(~driving)[rows], has_changed).max()
    return "varying loads" if changes >= _FEWEST_CHANGES else "steady or pulsed discharges"
