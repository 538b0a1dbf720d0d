import numpy as np
import pytest

from socpipe.history import LabelledTest
from socpipe.signals import Signals
from socpipe.training.episodes import random_starts


def steady(name, amperes, seconds):
    time_s = np.arange(0.0, seconds, 10)
    flat = np.ones_like(time_s)
    return LabelledTest(name, Signals(time_s, 3.7 * flat, amperes * flat, 25 * flat), flat, 2.0)


def test_many_long_charges_and_rests_leave_most_starts_to_the_drives():
    tests = [steady("drive", -2, 3600), steady("short drive", -2, 1200)]
    tests += [steady("charge", 0.5, 14_400), steady("rest", 0, 30_000)] * 10
    names = [piece.name for piece in random_starts(tests, 310, 600, np.random.default_rng(0))]
    counts = [names.count(name) for name in ("drive", "short drive", "charge", "rest")]
    assert counts == pytest.approx([150, 50, 80, 30], abs=5)
