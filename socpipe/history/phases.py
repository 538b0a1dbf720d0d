"""How much time each row of a log stands for, and what the cell was doing then."""

from typing import Literal, get_args

import numpy as np

from socpipe.arrays import Array, Mask
from socpipe.signals import REST_C_RATE, find_gaps

Phase = Literal["driving", "charging", "resting"]

PHASES: tuple[Phase, ...] = get_args(Phase)
SHORTEST_PHASE_S = 300.0


def time_weights_s(time_s: Array) -> Array:
    """Half of the interval on either side of each row. A gap in the log counts for nothing."""
    interval_s = np.diff(time_s, prepend=time_s[:1])
    interval_s[find_gaps(interval_s)] = 0.0
    interval_s[~(interval_s > 0)] = 0.0
    weights_s: Array = (interval_s + np.roll(interval_s, -1)) / 2
    return weights_s


def phase_rows(
    c_rate: Array, weights_s: Array, shortest_s: float = SHORTEST_PHASE_S
) -> dict[Phase, Mask]:
    """Which rows belong to each phase.

    A rest is five minutes without current, and a charge is five minutes of charging with no
    discharge between. All else is driving, so regenerative braking and a short stop are too.
    """
    quiet = np.abs(c_rate) <= REST_C_RATE
    resting = _lasting(quiet, weights_s, shortest_s)
    charging = _lasting(~resting & ~(c_rate < -REST_C_RATE), weights_s * ~quiet, shortest_s)
    return {"driving": ~resting & ~charging, "charging": charging, "resting": resting}


def _lasting(rows: Mask, weights_s: Array, shortest_s: float) -> Mask:
    """Those of `rows` that lie in an unbroken run long enough to be a phase."""
    run = np.cumsum(np.diff(rows, prepend=False))
    lasting: Mask = rows & (np.bincount(run, weights_s)[run] >= shortest_s)
    return lasting
