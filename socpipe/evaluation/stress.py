"""The stress cases. Every estimator meets the same ones, noise included."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import default_rng

from socpipe.evaluation import long_runs
from socpipe.evaluation.results import ALL_STATED, UNKNOWN_START
from socpipe.history import LabelledTest
from socpipe.settings.sensors import SensorSettings
from socpipe.training import faults

Faults = dict[str, Callable[[LabelledTest], LabelledTest | None]]
"""By name. One gives None where it does not fit a test, such as a start below its lowest SoC."""


def _failed(test: LabelledTest, signal: str, reading: float) -> LabelledTest:
    """For the middle third of the test."""
    time_s = test.signals.time_s
    within = np.abs(time_s - (time_s[0] + time_s[-1]) / 2) < np.ptp(time_s) / 6
    return test.with_signals(**{signal: np.where(within, reading, getattr(test.signals, signal))})


def _voltage_times(test: LabelledTest, *shares: float) -> LabelledTest:
    """One for each row. The last goes on."""
    row = np.arange(len(test.signals))
    return test.with_signals(voltage_v=test.signals.voltage_v * np.take(shares, row, mode="clip"))


def _through_leads(test: LabelledTest) -> LabelledTest:
    leads_v = 0.15 * test.signals.current_a / test.capacity_ah
    return test.with_signals(voltage_v=test.signals.voltage_v + leads_v)


STRESS_CASES: dict[str, Faults] = {
    UNKNOWN_START: {
        f"start at {soc:.0%}": partial(faults.starting_at, soc=soc) for soc in (0.9, 0.6, 0.3)
    },
    "current offset": {
        f"current {c_rate:+g}C": partial(faults.with_sensor_errors, current_offset_c_rate=c_rate)
        for c_rate in (0.03, -0.03, 0.1, -0.1)
    },
    "sensor error": {
        "current gain +3%": partial(faults.with_sensor_errors, current_gain=1.03),
        "voltage +10 mV": partial(faults.with_sensor_errors, voltage_offset_v=0.01),
        "temperature +3 °C": partial(faults.with_sensor_errors, temperature_offset_c=3.0),
        "noise of 5 mV, 0.02C, 0.5 °C": lambda test: faults.with_noise(test, default_rng(0)),
    },
    "sample rate": {"a sample every 2 s": partial(faults.sampled_every, period_s=2.0)},
    "rest": {"a two-hour rest": partial(faults.with_rest, duration_s=7200.0)},
    "capacity": {
        "true capacity -10%": partial(faults.with_true_capacity, share_of_stated=0.9),
        "true capacity +10%": partial(faults.with_true_capacity, share_of_stated=1.1),
    },
}
LONG_RUNS = {
    "a day": long_runs.day,
    "a day of a faded cell": long_runs.faded_day,
    "a month of sensor drift": long_runs.drifting_month,
}
FIELD_FAULTS: Faults = {
    "a sample a minute": partial(faults.sampled_every, period_s=60.0),
    "a sample every ten minutes": partial(faults.sampled_every, period_s=600.0),
    "no voltage": lambda test: _failed(test, "voltage_v", np.nan),
    "current reads 0": lambda test: _failed(test, "current_a", 0.0),
    "current stuck at -0.4C": lambda test: _failed(test, "current_a", -0.4 * test.capacity_ah),
    "low voltages at power-up": lambda test: _voltage_times(test, 0.55, 0.75, 0.9, 1.0),
    "a cell swapped with the power on": long_runs.swapped,
    "voltage +6%": lambda test: _voltage_times(test, 1.06),
    "leads that drop 0.15 V at 1C": _through_leads,
}


def error_budget(sensors: SensorSettings, cells_in_series: int) -> dict[str, SensorSettings]:
    """Each stated error alone, and then all together."""
    own = sensors.of_one_cell(cells_in_series)
    cases = {
        f"{key} = {size:g}": SensorSettings(**{key: getattr(own, key)})
        for key, size in sensors.stated.items()
    }
    return cases and cases | {ALL_STATED: own}
