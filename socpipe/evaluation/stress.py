"""The stress cases. Every estimator meets the same ones, noise included."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from socpipe.evaluation import long_runs
from socpipe.history import LabelledTest
from socpipe.training import faults


class StressCase(NamedTuple):
    family: str
    name: str
    apply: Callable[[LabelledTest], LabelledTest | None]
    """None where the case does not fit a test, such as a start below its lowest SoC."""


def _sensor(family: str, name: str, **error: float) -> StressCase:
    return StressCase(family, name, lambda test: faults.with_sensor_errors(test, **error))


def _noisy(test: LabelledTest) -> LabelledTest:
    return faults.with_noise(test, np.random.default_rng(0))


STRESS_CASES = (
    *(
        StressCase("unknown start", f"start at {soc:.0%}", partial(faults.starting_at, soc=soc))
        for soc in (0.9, 0.6, 0.3)
    ),
    *(
        _sensor("current offset", f"current {c_rate:+g}C", current_offset_c_rate=c_rate)
        for c_rate in (0.03, -0.03, 0.1, -0.1)
    ),
    _sensor("sensor error", "current gain +3%", current_gain=1.03),
    _sensor("sensor error", "voltage +10 mV", voltage_offset_v=0.01),
    _sensor("sensor error", "temperature +3 °C", temperature_offset_c=3.0),
    StressCase("sensor error", "noise of 5 mV, 0.02C, 0.5 °C", _noisy),
    StressCase("sample rate", "a sample every 2 s", partial(faults.sampled_every, period_s=2.0)),
    StressCase("rest", "a two-hour rest", partial(faults.with_rest, duration_s=7200.0)),
    *(
        StressCase(
            "capacity",
            f"true capacity {share - 1:+.0%}",
            partial(faults.with_true_capacity, share_of_stated=share),
        )
        for share in (0.9, 1.1)
    ),
)

LONG_RUNS: dict[str, Callable[[Sequence[LabelledTest]], LabelledTest]] = {
    "a day": long_runs.day,
    "a day of a faded cell": long_runs.faded_day,
    "a month of sensor drift": long_runs.drifting_month,
}
