import numpy as np
import pytest

from socpipe.runtime.chain import run_stages
from socpipe.runtime.interval import Interval
from socpipe.runtime.resample import AGE, CURRENT, ELAPSED, STEP_WIDTH, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_HALF_WIDTH, OUT_SOC, OUTPUTS

RANGES = np.array([[3.0, 4.2, 1.2], [-2.0, 2.0, 4.0], [-10.0, 30.0, 40.0]])
STEPS, DEVIATION = 100, 0.01
COUNTED = 0.9 - np.arange(STEPS) / 360
INTERVAL = Interval(1.0, RANGES, 2.0, 0.0, 0.0, disagreement_weight=1.0, least_half_width=0.0)


def half_widths(interval, soc=COUNTED, voltage_v=3.7):
    """A 1 Ah cell at 1C, in steps of 10 s."""
    steps = np.zeros((STEPS, STEP_WIDTH))
    steps[:, AGE], steps[1:, ELAPSED] = 10 * np.arange(STEPS), 10
    steps[:, VOLTAGE], steps[:, CURRENT] = voltage_v, -1
    outputs = np.zeros((STEPS, len(OUTPUTS)))
    outputs[:, OUT_SOC], outputs[:, OUT_DEVIATION] = soc, DEVIATION
    return run_stages((interval,), steps, outputs)[:, OUT_HALF_WIDTH]


def test_an_estimate_that_follows_the_charge_keeps_its_own_deviation():
    np.testing.assert_allclose(half_widths(INTERVAL), 2 * DEVIATION)


def test_a_jump_that_no_current_explains_widens_the_interval():
    widths = half_widths(INTERVAL, COUNTED + 0.03 * (np.arange(STEPS) >= 50))
    assert widths[49] == pytest.approx(2 * DEVIATION)
    assert widths[50] == pytest.approx(2 * np.hypot(DEVIATION, 0.03), rel=1e-3)


def test_the_floor_holds_and_doubles_a_tenth_of_the_range_outside():
    floored = INTERVAL._replace(scale=0.1, least_half_width=0.015)
    np.testing.assert_allclose(half_widths(floored), 0.015)
    np.testing.assert_allclose(half_widths(floored, voltage_v=4.32), 0.03)
