"""One cell's logs joined into a single history: in order, and with nothing counted twice."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from socpipe.ageing.cycles import LOG
from socpipe.ageing.mixing import SEVERAL_CELLS_REMEDY
from socpipe.errors import SocpipeError
from socpipe.logs import natural_order

# Local clocks fall back an hour each autumn, so a shorter overlap is no sign of a second cell.
_CLOCK_SLACK_S = 3700.0
_LONGEST_HANDOVER_S = 600.0
BY_NAME = "Not every log has a clock, so they are taken in the order of their names."


def join_logs(
    logs: Mapping[str, pl.DataFrame], rated_ah: float
) -> tuple[pl.DataFrame, tuple[str, ...]]:
    """Join each named log's phases, and say what was dropped or assumed.

    Adds `log`; `resumed`, true for a phase that follows unlogged time; and `unix_end_s`.
    """
    dated = all(phases["clock_offset_s"].null_count() < len(phases) for phases in logs.values())
    timed = {name: _timed(name, phases, dated) for name, phases in logs.items()}
    kept: list[pl.DataFrame] = []
    notes = []
    for name in sorted(timed, key=lambda name: (timed[name]["start_s"][0], natural_order(name))):
        for place, earlier in enumerate(kept):
            if (joined := _spliced(earlier, timed[name], rated_ah)) is not None:
                kept[place] = joined
                notes.append(f"{name} repeats cycles of {earlier[LOG][0]}. They count once.")
                break
        else:
            kept.append(timed[name])

    if dated:
        _refuse_simultaneous(kept)
    elif not _follow_on(kept, "start_s", "end_s"):
        kept.sort(key=lambda phases: (phases["index"][0] or 0, natural_order(phases[LOG][0])))
        if not _follow_on(kept, "index", "index"):
            kept.sort(key=lambda phases: natural_order(phases[LOG][0]))
            notes.append(BY_NAME)

    pause_s = (pl.col("start_s") - pl.col("end_s").shift()).abs()
    resumed = (pause_s > _LONGEST_HANDOVER_S).fill_null(True).alias("resumed")
    return pl.concat(kept).with_columns(resumed), tuple(notes)


def _timed(name: str, phases: pl.DataFrame, dated: bool) -> pl.DataFrame:
    """With the clock's time in place of the test's, if every log has a clock."""
    offset_s = pl.col("clock_offset_s").forward_fill().backward_fill()
    return phases.with_columns(
        pl.col("start_s", "end_s") + (offset_s if dated else 0),
        (pl.col("end_s") + offset_s).alias("unix_end_s"),
        pl.lit(name).alias(LOG),
    )


def _spliced(earlier: pl.DataFrame, later: pl.DataFrame, rated_ah: float) -> pl.DataFrame | None:
    """Both as one, if they record the same events where they overlap."""
    # Either log may be cut in the middle of a phase, so the phases at their ends prove nothing.
    inside = np.flatnonzero((later["end_s"] < earlier["end_s"][-1] - 2).to_numpy()[:-1])[1:]
    if not len(inside):
        return earlier if earlier.drop(LOG).equals(later.drop(LOG)) else None
    twins = _nearest(earlier["end_s"].to_numpy(), later["end_s"].to_numpy()[inside])
    same = np.ones(len(inside), dtype=bool)
    for column, tolerance in (("end_s", 2.0), ("end_v", 0.002), ("charge_ah", 0.001 * rated_ah)):
        same &= (
            abs(earlier[column].to_numpy()[twins] - later[column].to_numpy()[inside]) < tolerance
        )
    moved_charge = later["direction"].to_numpy()[inside] != 0
    if not moved_charge.any() or same[moved_charge].mean() < 0.8:
        return None
    if later["end_s"][-1] <= earlier["end_s"][-1]:
        return earlier
    return pl.concat([earlier[: int(twins[same][-1]) + 1], later[int(inside[same][-1]) + 1 :]])


def _nearest(times_s: NDArray[np.float64], wanted_s: NDArray[np.float64]) -> NDArray[np.intp]:
    order = np.argsort(times_s, kind="stable")
    midpoints_s = (times_s[order][1:] + times_s[order][:-1]) / 2
    return order[np.searchsorted(midpoints_s, wanted_s)]


def _refuse_simultaneous(logs: list[pl.DataFrame]) -> None:
    for earlier, later in pairwise(logs):
        overlap_s = min(earlier["end_s"][-1], later["end_s"][-1]) - later["start_s"][0]
        if overlap_s > _CLOCK_SLACK_S:
            raise SocpipeError(
                f"{earlier[LOG][-1]} and {later[LOG][0]} ran at the same time for "
                f"{overlap_s / 3600:,.1f} h with different readings, so the logs mix several "
                f"cells. {SEVERAL_CELLS_REMEDY}"
            )


def _follow_on(logs: list[pl.DataFrame], first: str, last: str) -> bool:
    """Whether each log takes up where the one before it ends, by a count that never restarts."""
    joins = [(a[last][-1], b[first][0], a[first][0]) for a, b in pairwise(logs)]
    return all(None not in join and join[2] < join[1] >= join[0] for join in joins)
