"""reference_soc = an anchor's SoC + (charge counted from it, forwards or backwards) / capacity."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from socpipe.arrays import Array, Rows
from socpipe.columns import LOGGED_SOC, REFERENCE_SOC
from socpipe.history.anchors import Anchor, find_anchors, why_not_full
from socpipe.history.limits import VoltageLimits, voltage_limits
from socpipe.history.segments import Sample, Segment
from socpipe.history.survey import Survey

_LARGEST_SHORTFALL, _LARGEST_MISS = 0.03, 0.05
# Cells give up to a fifth more than their rating, at a slow rate.
MOST_CAPACITIES = 1.3
_HIGHEST_CELL_V = 5.5
_LEAST_LOGGED_SPAN, _LARGEST_CAPACITY_RATIO = 0.1, 1.4


@dataclass(frozen=True)
class Stretch:
    """Rows with one unbroken count, and with the same anchors before and after them."""

    samples: tuple[Sample, ...]
    since: Anchor | None
    until: Anchor | None
    lost_s: float

    @property
    def anchor(self) -> Anchor | None:
        """None if its state of charge is unknown, and only the changes of it are."""
        return self.since or self.until

    @cached_property
    def emptiest(self) -> Sample:
        return min(self.samples, key=lambda sample: sample.charge_ah)


class _Line(NamedTuple):
    """From `first_row` on, the label is linear in charge and time, and is `soc` at that origin."""

    first_row: int
    soc: float
    charge_ah: float = 0.0
    per_ah: float = 0.0
    time_s: float = 0.0
    per_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Labels:
    """How a test is labelled. It is small, whatever the number of rows."""

    survey: Survey
    limits: VoltageLimits
    stretches: tuple[Stretch, ...]
    capacities_ah: tuple[float, ...]
    """What each stretch counts against."""
    told: Sequence[Anchor] = ()
    """The anchors that its sisters gave."""

    @classmethod
    def of(
        cls, survey: Survey, limits: VoltageLimits | None = None, told: Sequence[Anchor] = ()
    ) -> Self:
        """Against the stated capacity. `history.capacity` gives those of the present one."""
        limits = limits or voltage_limits(survey)
        stretches = tuple(_stretches(survey.segments, find_anchors(survey, limits, told)))
        return cls(survey, limits, stretches, (survey.capacity_ah,) * len(stretches), told)

    @property
    def are_logged(self) -> bool:
        return self.survey.cell.label_from == "log"

    def stretch_at(self, row: int) -> int:
        """Its place among the stretches."""
        return bisect_right(self.stretches, row, key=lambda each: each.samples[0].row) - 1

    def at(self, samples: Sequence[Sample]) -> Array:
        """NaN where there is no label."""
        rows, time_s, _, _, charge_ah, logged = np.array(samples, float).reshape(-1, 6).T
        lines = np.digitize(rows, self.lines[0]) - 1
        return np.asarray(logged if self.are_logged else self._on(lines, time_s, charge_ah))

    def added_to(
        self, frame: pl.DataFrame, first_row: int, time_s: Array, charge_ah: Array
    ) -> pl.DataFrame:
        """Consecutive rows, with `reference_soc`."""
        if self.are_logged:
            logged = pl.col(LOGGED_SOC) if LOGGED_SOC in frame.columns else pl.lit(None)
            return frame.with_columns(logged.cast(pl.Float64).alias(REFERENCE_SOC))
        bounds = np.clip(self.lines[0] - first_row, 0, len(frame)).astype(np.intp)
        lines = np.arange(len(bounds)).repeat(np.diff(bounds, append=len(frame)))
        soc = self._on(lines, time_s, charge_ah)
        return frame.with_columns(pl.Series(REFERENCE_SOC, soc, nan_to_null=True))

    def labelled_rows(self, segments: Sequence[Segment]) -> Rows:
        """How many each has. No segment holds both rows with a count and rows without."""
        if self.are_logged:
            return np.array([segment.logged_soc_rows for segment in segments])
        rows = np.array([segment.last.row + 1 - segment.first.row for segment in segments])
        return np.asarray(rows * np.isfinite(self.at([segment.first for segment in segments])))

    def soc_range(self, segments: Sequence[Segment]) -> tuple[float, float]:
        """Zeros if no row has a label."""
        soc = self.at([sample for segment in segments for sample in segment.samples])
        known = soc[np.isfinite(soc)].tolist() or [0.0]
        return min(known), max(known)

    @cached_property
    def extent(self) -> tuple[int, tuple[float, float]]:
        """The rows that have a label, and their range of SoC."""
        segments = self.survey.segments
        return int(self.labelled_rows(segments).sum()), self.soc_range(segments)

    @cached_property
    def lines(self) -> Array:
        """The fields of `_Line`, each as a row."""
        pairs = zip(self.stretches, self.capacities_ah, strict=True)
        return np.array([line for pair in pairs for line in _lines(*pair)]).T

    @cached_property
    def unlabelled_because(self) -> str:
        """Why some or all rows have no label; empty if none lacks one."""
        survey = self.survey
        if not (count := survey.rows - self.extent[0]):
            return ""
        some = f"{count:,} of {survey.rows:,} rows have no label"
        extent = "No row has a label" if count == survey.rows else some
        if self.are_logged and LOGGED_SOC in survey.columns:
            return f"{extent}, because the log's SoC column is blank."
        if self.are_logged:
            return (
                f"{extent}, because label_from is log and the log has no SoC column. "
                f'Name it in socpipe.toml, as in columns = {{ {LOGGED_SOC} = "SoC" }}.'
            )
        first, *later = (stretch for stretch in self.stretches if not stretch.anchor)
        if row := first.samples[0].row:
            why = f"no counter covers the gap of {first.lost_s:,.0f} s before row {row + 1:,}."
        else:
            why = f"the log does not begin full: {why_not_full(survey, self.limits)}."
        if later:
            why += f" The count is lost at {len(later):,} later gap{'s' * (len(later) > 1)} too."
        if not row:
            why += " If you know its SoC there, state it in socpipe.toml, as in start_soc = 0.8."
        if LOGGED_SOC in survey.columns:
            why += (
                " To take the log's own SoC column as the reference, give `run` --label-from log, "
                'or set label_from = "log" in socpipe.toml.'
            )
        return f"{extent}, because {why}"

    def doubts(self) -> Iterator[str]:
        survey = self.survey
        if survey.span > MOST_CAPACITIES:
            yield (
                f"The log holds {survey.span:.2f} times the stated capacity: "
                f"{survey.span * survey.capacity_ah:.3g} Ah flow in one go, and capacity_ah is "
                f"{survey.capacity_ah:g}. Check capacity_ah, and the unit of the current."
            )
        if survey.highest_v > max(_HIGHEST_CELL_V, 1.5 * (survey.cell.voltage_max_v or 0)):
            yield (
                f"The voltage reaches {survey.highest_v:.4g} V a cell, which no cell does. "
                "For a pack, set cells_in_series in socpipe.toml, or give `run` --cells-in-series."
            )
        yield from self._on_logged_soc() if self.are_logged else self._on_misses()

    def _on(self, lines: Rows, time_s: Array, charge_ah: Array) -> Array:
        _, soc, origin_ah, per_ah, origin_s, per_s = self.lines
        labels: Array = soc[lines] + (charge_ah - origin_ah[lines]) * per_ah[lines]
        if per_s.any():
            labels += (time_s - origin_s[lines]) * per_s[lines]
        return labels

    def _on_misses(self) -> Iterator[str]:
        pairs = zip(self.stretches, self.capacities_ah, strict=True)
        miss, stretch = max(((_miss(*pair), pair[0]) for pair in pairs), key=lambda e: abs(e[0]))
        if abs(miss) > _LARGEST_MISS and stretch.until:
            yield (
                f"The count has reached {stretch.until.soc + miss:.2f} where the cell is full, at "
                f"row {stretch.until.at.row + 1:,}, so the labels before it are up to "
                f"{100 * abs(miss):.0f} points off. "
                "Check the current sensor's offset, and any start_soc stated for this log."
            )

    def _on_logged_soc(self) -> Iterator[str]:
        slopes_ah, stated_ah = [], self.survey.capacity_ah
        for stretch in self.stretches:
            known = [
                (s.logged_soc, s.charge_ah) for s in stretch.samples if s.logged_soc is not None
            ]
            soc, charge_ah = np.array(known).reshape(-1, 2).T
            if known and np.ptp(soc) >= _LEAST_LOGGED_SPAN:
                slopes_ah.append(np.polyfit(soc, charge_ah, 1)[0])
        implied_ah = float(np.median(slopes_ah)) if slopes_ah else stated_ah
        if not 1 / _LARGEST_CAPACITY_RATIO < implied_ah / stated_ah < _LARGEST_CAPACITY_RATIO:
            yield (
                f"The log's own SoC moves as if the capacity were {implied_ah:.3g} Ah, and "
                f"capacity_ah is {stated_ah:g}. Check it, and the unit and sign of the current."
            )


def _stretches(segments: Sequence[Segment], anchors: Sequence[Anchor]) -> Iterator[Stretch]:
    samples = sorted({s for each in segments for s in each.samples} | {a.at for a in anchors})
    rows = [sample.row for sample in samples]
    lost_s = {segment.first.row: segment.lost_s for segment in segments if segment.lost_s}
    by_row = {anchor.at.row: anchor for anchor in anchors}
    for start, stop in pairwise([*sorted({rows[0], *lost_s, *by_row}), rows[-1] + 1]):
        own = tuple(samples[bisect_left(rows, start) : bisect_left(rows, stop)])
        until = None if stop in lost_s else by_row.get(stop)
        yield Stretch(own, by_row.get(start), until, lost_s.get(start, 0.0))


def _miss(stretch: Stretch, capacity_ah: float) -> float:
    """By how much the count from one anchor overshoots the next."""
    if not (stretch.since and stretch.until):
        return 0.0
    counted_ah = stretch.until.at.charge_ah - stretch.since.at.charge_ah
    return stretch.since.soc + counted_ah / capacity_ah - stretch.until.soc


def _lines(stretch: Stretch, capacity_ah: float) -> Iterator[_Line]:
    """The recharge is scaled to arrive at the next anchor, as by a coulombic efficiency.

    So the discharge keeps its count, and the label does not jump when the charge ends. But no
    cell gives much more than it takes: that is a sensor's offset, and is spread over time.
    """
    if not (anchor := stretch.anchor):
        yield _Line(stretch.samples[0].row, np.nan)
        return
    yield (line := _Line(stretch.samples[0].row, anchor.soc, anchor.at.charge_ah, 1 / capacity_ah))
    if not (stretch.until and (miss := _miss(stretch, capacity_ah))):
        return
    emptiest, end = stretch.emptiest, stretch.until.at
    if miss < -_LARGEST_SHORTFALL:
        unmoved = (s for s in stretch.samples if s.charge_ah == line.charge_ah and s <= emptiest)
        start = max(unmoved)
        per_s = -miss / (end.time_s - start.time_s)
        yield line._replace(first_row=start.row, time_s=start.time_s, per_s=per_s)
    elif (taken_ah := end.charge_ah - emptiest.charge_ah) > 0:
        soc = anchor.soc + (emptiest.charge_ah - line.charge_ah) / capacity_ah
        yield _Line(emptiest.row, soc, emptiest.charge_ah, (stretch.until.soc - soc) / taken_ah)
