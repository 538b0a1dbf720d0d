"""Fewer rows for a plot, with no peak or trough lost."""

import numpy as np

from socpipe.arrays import Array, Rows


def extreme_rows(time_s: Array, values: Array, most: int) -> Rows:
    """At most `most` rows, in order: the ends, and the least and greatest value of each stretch.

    Half of the stretches are equal in rows and half in time, so that neither a thinly logged
    charge nor a short, densely logged pulse is crowded out. `values` must have no NaN.
    """
    count, stretches = len(values), max(most // 4 - 1, 1)
    if count <= most:
        return np.arange(count)
    by_rows = np.arange(stretches) * count // stretches
    by_time = np.searchsorted(time_s, np.linspace(time_s[0], time_s[-1], stretches, endpoint=False))
    starts = np.union1d(by_rows, by_time[by_time < count])
    lengths = np.diff(starts, append=count)
    rows = [np.array([0, count - 1])]
    for extreme in (np.minimum, np.maximum):
        reached = np.flatnonzero(values == extreme.reduceat(values, starts).repeat(lengths))
        rows.append(reached[np.searchsorted(reached, starts)])
    return np.unique(np.concatenate(rows))
