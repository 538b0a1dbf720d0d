"""What a BMS meets and a cycler does not. Training draws on these, and so do the stress tests."""

from dataclasses import replace

import numpy as np

from socpipe.arrays import Array
from socpipe.history.training_data import LabelledTest
from socpipe.settings.sensors import SensorSettings
from socpipe.signals import IDLE_C_RATE

_REST_SAMPLE_S = 10.0


def starting_at(test: LabelledTest, soc: float) -> LabelledTest | None:
    """The test from where it first falls through `soc`, with no history; None if it never does."""
    reference = test.reference_soc[test.labelled]
    falls = np.flatnonzero((reference[:-1] > soc) & (reference[1:] <= soc))
    if not len(falls):
        return None
    return test[np.flatnonzero(test.labelled)[falls[0] + 1] :]


def with_sensor_errors(
    test: LabelledTest,
    *,
    current_offset_c_rate: float = 0.0,
    current_gain: float = 1.0,
    voltage_offset_v: float = 0.0,
    temperature_offset_c: float = 0.0,
) -> LabelledTest:
    signals = test.signals
    return test.with_signals(
        current_a=signals.current_a * current_gain + current_offset_c_rate * test.capacity_ah,
        voltage_v=signals.voltage_v + voltage_offset_v,
        temperature_c=signals.temperature_c + temperature_offset_c,
    )


def with_noise(test: LabelledTest, random: np.random.Generator, size: float = 1.0) -> LabelledTest:
    """White noise of `size` times 5 mV, 0.02C and 0.5 °C."""
    signals = test.signals
    noise = size * random.standard_normal((3, len(signals)))
    return test.with_signals(
        voltage_v=signals.voltage_v + 0.005 * noise[0],
        current_a=signals.current_a + 0.02 * test.capacity_ah * noise[1],
        temperature_c=signals.temperature_c + 0.5 * noise[2],
    )


def as_read_by(test: LabelledTest, own: SensorSettings, sign: int = 1) -> LabelledTest:
    """With `sign` 1, every offset and gain makes a discharging cell look fuller."""
    test = sampled_every(test, own.wake_period_s) if own.wake_period_s else test
    random = np.random.default_rng(0)

    def read(true: Array, noise: float, step: float) -> Array:
        noisy: Array = random.normal(true, noise)
        return np.round(noisy / step) * step if step else noisy

    true_v, true_a = test.signals.voltage_v, test.signals.current_a
    off_v = true_v + sign * (own.voltage_offset_v + true_v * own.voltage_gain_pct / 100)
    off_a = true_a + sign * (own.current_offset_a - true_a * own.current_gain_pct / 100)
    return test.with_signals(
        voltage_v=read(off_v, own.voltage_noise_v, own.voltage_resolution_v),
        current_a=read(off_a, own.current_noise_a, own.current_resolution_a),
    )


def sampled_every(test: LabelledTest, period_s: float) -> LabelledTest:
    """The first sample of each period, unfiltered, as a slower converter would take it."""
    period = (test.signals.time_s - test.signals.time_s[0]) // period_s
    return test[np.flatnonzero(np.diff(period, prepend=-1))]


def with_rest(test: LabelledTest, duration_s: float) -> LabelledTest | None:
    """The test with its most relaxed moment drawn out; None if the cell never rests.

    Only a voltage that has settled can be held without a model of the cell. A rest before the
    end of the test is preferred, so that what follows it is scored too.
    """
    time_s = test.signals.time_s
    resting = np.abs(test.signals.current_a) <= IDLE_C_RATE * test.capacity_ah
    if not resting.any():
        return None
    rested_s = time_s - np.maximum.accumulate(np.where(resting, -np.inf, time_s))
    load_follows = np.logical_or.accumulate(~resting[::-1])[::-1]
    candidates = resting & load_follows if (resting & load_follows).any() else resting
    row = int(np.argmax(np.where(candidates, rested_s, -1.0)))

    added = max(round(duration_s / _REST_SAMPLE_S), 1)
    held = test[np.r_[0:row, np.full(added, row), row : len(time_s)]]
    delay_s = np.r_[np.zeros(row), np.arange(added), np.full(len(time_s) - row, added)]
    held.signals.current_a[row : row + added] = 0.0
    return held.with_signals(time_s=held.signals.time_s + delay_s * _REST_SAMPLE_S)


def with_true_capacity(test: LabelledTest, share_of_stated: float) -> LabelledTest:
    """A cell of the same resistance whose capacity differs: it gets through the test sooner."""
    stretched = test.with_signals(time_s=test.signals.time_s * share_of_stated)
    return replace(stretched, capacity_ah=test.capacity_ah * share_of_stated)


def with_resistance(test: LabelledTest, share_of_measured: float) -> LabelledTest:
    """A cell of another resistance: the same voltages and charge, from another current."""
    return test.with_signals(
        time_s=test.signals.time_s * share_of_measured,
        current_a=test.signals.current_a / share_of_measured,
    )


def at_random(test: LabelledTest, random: np.random.Generator) -> LabelledTest:
    """The test as some BMS might have logged it."""
    if random.random() < 0.3:
        test = sampled_every(test, random.uniform(0.3, 2.0))
    if random.random() < 0.2:
        test = with_noise(test, random, size=random.random())
    if random.random() < 0.15:
        test = with_rest(test, random.uniform(100, 2000)) or test
    size = random.standard_normal(3) * (random.random() < 0.5)
    return with_sensor_errors(
        test,
        current_offset_c_rate=0.02 * size[0],
        current_gain=1 + 0.01 * size[1],
        temperature_offset_c=1.0 * size[2],
    )
