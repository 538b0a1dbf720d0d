"""A day, a faded cell and a month, pieced together from measured tests.

No voltage is invented. The unit is an outing: a test, and then the measured charge that begins
where it stopped, if there is one. Between outings the log has a gap, as when a BMS sleeps; a
cell whose charge was not measured is charged during that gap. An estimator runs through all the
outings without a reset.
"""

import math
from collections.abc import Callable, Sequence
from itertools import cycle

import numpy as np

from socpipe.history import LabelledTest
from socpipe.signals import time_weights_s
from socpipe.training import faults

_DAY_S = 86_400.0
_PAUSE_S = 7200.0
# A charge follows a test if it begins this close to where the test stopped.
_SAME_SOC, _SAME_TEMPERATURE_C = 0.01, 5.0
_LEAST_CHARGE_SOC = 0.1
# As for a car. It also bounds what a month costs to score.
_AWAKE_SHARE = 1 / 8


def day(tests: Sequence[LabelledTest]) -> LabelledTest:
    """Twenty-four hours of outings, two hours apart."""
    return _repeated(_outings(tests, _DAY_S), _DAY_S, lambda awake_s: _PAUSE_S)


def faded_day(
    tests: Sequence[LabelledTest], capacity_share: float = 0.85, resistance_ratio: float = 1.3
) -> LabelledTest:
    """The day of an older cell: the measured voltages, with time and current rescaled."""
    aged = faults.with_resistance(day(tests), resistance_ratio)
    return faults.with_true_capacity(aged, capacity_share)


def drifting_month(tests: Sequence[LabelledTest], offset_c_rate: float = 0.02) -> LabelledTest:
    """Thirty days of outings and sleeps, while the current sensor's offset grows from zero."""
    month_s = 30 * _DAY_S

    def sleep_s(awake_s: float) -> float:
        return max(math.ceil(awake_s / _AWAKE_SHARE / _DAY_S), 1) * _DAY_S - awake_s

    month = _repeated(_outings(tests, _AWAKE_SHARE * month_s), month_s, sleep_s)
    offset_a = offset_c_rate * month.capacity_ah * month.signals.time_s / month_s
    return month.with_signals(current_a=month.signals.current_a + offset_a)


def swapped(test: LabelledTest) -> LabelledTest:
    """The test again, ten seconds after its end."""
    return _joined([test, test], [0.0, _duration_s(test) + 10.0])


def _outings(tests: Sequence[LabelledTest], longest_s: float) -> list[LabelledTest]:
    """From cold to warm, so that the temperature changes as little as it can between two."""
    tests = sorted(tests, key=lambda test: (test.temperature_c or 0.0, test.name))
    spans = [(test, *_first_and_last_soc(test)) for test in tests]
    charges = [(test, first) for test, first, last in spans if last - first > _LEAST_CHARGE_SOC]
    drives = [(test, last) for test, first, last in spans if first - last > _LEAST_CHARGE_SOC]
    outings, followed = {id(test): test for test in tests}, set()
    for drive, last in drives:
        distances = [
            (abs(first - last), place)
            for place, (charge, first) in enumerate(charges)
            if abs((charge.temperature_c or 0) - (drive.temperature_c or 0)) <= _SAME_TEMPERATURE_C
        ]
        if distances and min(distances)[0] <= _SAME_SOC:
            charge = charges[min(distances)[1]][0]
            outings[id(drive)] = _joined([drive, charge], [0.0, _duration_s(drive) + 1.0])
            followed.add(id(charge))
    kept = [outing for key, outing in outings.items() if key not in followed]
    return [_first_seconds(outing, longest_s) for outing in kept]


def _first_and_last_soc(test: LabelledTest) -> tuple[float, float]:
    """Counted from the first label, since a test may have labels on some of its rows only."""
    charge_as = np.nan_to_num(test.signals.current_a) * time_weights_s(test.signals.time_s)
    counted = np.cumsum(charge_as) / (3600 * test.capacity_ah)
    first, last = np.flatnonzero(test.labelled)[[0, -1]]
    return (
        float(test.reference_soc[first] + counted[0] - counted[first]),
        float(test.reference_soc[last] + counted[-1] - counted[last]),
    )


def _repeated(
    outings: Sequence[LabelledTest], span_s: float, sleep_s: Callable[[float], float]
) -> LabelledTest:
    parts, starts_s, now_s = [], [], 0.0
    for outing in cycle(outings):
        if now_s >= span_s:
            break
        parts.append(_first_seconds(outing, span_s - now_s))
        starts_s.append(now_s)
        now_s += _duration_s(outing) + sleep_s(_duration_s(outing))
    return _joined(parts, starts_s)


def _joined(parts: Sequence[LabelledTest], starts_s: Sequence[float]) -> LabelledTest:
    clocks_s = (part.signals.time_s - part.signals.time_s[0] for part in parts)
    return parts[0].with_rows_of(parts, [s + at for s, at in zip(clocks_s, starts_s, strict=True)])


def _first_seconds(test: LabelledTest, duration_s: float) -> LabelledTest:
    time_s = test.signals.time_s
    return test[: int(np.searchsorted(time_s, time_s[0] + duration_s, side="right"))]


def _duration_s(test: LabelledTest) -> float:
    return float(test.signals.time_s[-1] - test.signals.time_s[0])
