import numpy as np
import pytest

from socpipe.history import LabelledTest
from socpipe.signals import Signals
from socpipe.training import faults


def test_another_resistance_shows_in_ohms_law_and_leaves_the_charge_alone():
    time_s = np.arange(100.0)
    current_a = np.sin(time_s) - 1
    signals = Signals(time_s, 3.7 + 0.05 * current_a, current_a, np.full(100, 25.0))
    other = faults.with_resistance(LabelledTest("", signals, np.ones(100), 1.0), 1.2).signals
    assert np.polyfit(other.current_a, other.voltage_v, 1) == pytest.approx([0.06, 3.7])
    assert np.trapezoid(other.current_a, other.time_s) == pytest.approx(np.trapezoid(current_a))
