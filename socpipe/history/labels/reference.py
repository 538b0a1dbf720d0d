"""reference_soc = 1 + (charge counted from a full charge, forwards or backwards) / capacity."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.columns import LOGGED_SOC, REFERENCE_SOC
from socpipe.errors import LogError
from socpipe.history.labels.anchors import Anchor, place_anchors
from socpipe.history.labels.capacity import aged_capacities_ah, cut_off_v, measure_capacities_ah
from socpipe.history.labels.charge import Batches, Counted, count_charge
from socpipe.history.labels.limits import VoltageLimits, voltage_limits
from socpipe.history.labels.logged import check_logged_soc
from socpipe.history.labels.survey import Survey, survey_log
from socpipe.notes import Note
from socpipe.settings import LogFacts
from socpipe.settings.cell import CellSettings

_REMEDY = "If you know the SoC at the start, state it in socpipe.toml, as in start_soc = 0.8."
# Cells give up to a fifth more than their rating, at a slow rate.
_MOST_CAPACITIES = 1.3
_LARGEST_MISS = 0.05
_HIGHEST_CELL_V = 5.5


@dataclass(frozen=True)
class Labelled:
    frame: pl.DataFrame
    """The log with `reference_soc`, which is null where no anchor reaches."""
    notes: tuple[Note, ...]
    limits: VoltageLimits


@dataclass(frozen=True)
class Labelling:
    """How one log is to be labelled. It is small, whatever the size of the log."""

    notes: tuple[Note, ...]
    limits: VoltageLimits
    unlabelled_because: str
    """Why some or all rows stay null; empty if none does."""
    anchors: list[Anchor]
    capacities_ah: Array
    cell: CellSettings
    span_s: tuple[float, float]
    """The test times of the first and last rows."""

    @property
    def typical_capacity_ah(self) -> float:
        return round(float(np.median(self.capacities_ah)), 6)

    def apply(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """The same rows that were planned for, with `reference_soc`."""
        if self.cell.label_from == "log":
            for frame in batches:
                logged = pl.col(LOGGED_SOC) if LOGGED_SOC in frame.columns else pl.lit(None)
                yield frame.with_columns(logged.cast(pl.Float64).alias(REFERENCE_SOC))
            return
        starts = np.array([anchor.row for anchor in self.anchors])
        anchor_soc = np.array([anchor.soc for anchor in self.anchors], dtype=float)
        anchor_ah = np.array([anchor.charge_ah for anchor in self.anchors])
        for batch in _counted(batches, self.cell):
            bounds = np.clip(starts - batch.first_row, 0, len(batch.frame))
            rows_each = np.diff(bounds, append=len(batch.frame))
            counted_ah = batch.charge_ah - anchor_ah.repeat(rows_each)
            soc = anchor_soc.repeat(rows_each) + counted_ah / self.capacities_ah.repeat(rows_each)
            yield batch.frame.with_columns(pl.Series(REFERENCE_SOC, soc, nan_to_null=True))


def label_log(
    frame: pl.DataFrame, settings: CellSettings, facts: LogFacts | None = None
) -> Labelled:
    """Label a log that fits in memory."""
    labelling = plan_labels(lambda: [frame], settings, facts)
    return Labelled(pl.concat(labelling.apply([frame])), labelling.notes, labelling.limits)


def plan_labels(
    batches: Batches,
    settings: CellSettings,
    facts: LogFacts | None = None,
    *,
    aged_ah: Sequence[tuple[float, float]] = (),
) -> Labelling:
    """`label_log` for a log of any size. `batches` is called once or twice.

    `aged_ah` has test times, each with the capacity to count against from then on.
    """
    rated_ah = settings.rated_capacity_ah()
    survey = survey_log(_counted(batches(), settings), rated_ah, settings.taper_end_c_rate)
    if not survey.rows:
        raise LogError("The log has no rows to label.")
    limits = voltage_limits(survey, settings)
    anchors = place_anchors(survey, limits, facts.start_soc if facts else None)
    reason = _why_unlabelled(anchors, survey)
    warnings = list(_doubts(survey, settings))

    capacities_ah = np.full(len(anchors), rated_ah)
    if settings.label_from == "log":
        reason, doubts = check_logged_soc(_counted(batches(), settings), rated_ah)
        warnings += doubts
    elif aged_ah:
        capacities_ah = aged_capacities_ah(aged_ah, anchors)
    elif settings.label_capacity == "measured":
        end_v = cut_off_v(limits, settings.voltage_min_v)
        measured_ah = measure_capacities_ah(_counted(batches(), settings), anchors, end_v)
        if measured_ah is None:
            warnings.append(
                f"No discharge runs from full to {end_v:.2f} V, so labels count against "
                f"the rated {rated_ah:g} Ah and not a measured capacity."
            )
        else:
            capacities_ah = measured_ah
    if settings.label_from == "count":
        warnings += _on_misses(anchors, capacities_ah, survey)
    notes = tuple(Note("warning", message) for message in [reason, *warnings] if message)
    span_s = float(survey.opening[0, 0]), survey.end_s
    return Labelling(notes, limits, reason, anchors, capacities_ah, settings, span_s)


def _counted(batches: Iterable[pl.DataFrame], cell: CellSettings) -> Iterator[Counted]:
    return count_charge(batches, cell.rated_capacity_ah(), cell.cells_in_series)


def _doubts(survey: Survey, cell: CellSettings) -> Iterator[str]:
    if survey.span > _MOST_CAPACITIES:
        yield (
            f"The log holds {survey.span:.2f} times the stated capacity: "
            f"{survey.largest_swing_ah:.3g} Ah flow in one go, and capacity_ah is "
            f"{survey.capacity_ah:g}. Check capacity_ah, and the unit of the current."
        )
    if survey.highest_v > max(_HIGHEST_CELL_V, 1.5 * (cell.voltage_max_v or 0)):
        yield (
            f"The voltage reaches {survey.highest_v:.4g} V a cell, which no cell does. "
            "For a pack, set cells_in_series in socpipe.toml, or give `run` --cells-in-series."
        )


def _on_misses(anchors: list[Anchor], capacities_ah: Array, survey: Survey) -> list[str]:
    """A count that runs from one anchor to a full charge should arrive at 1."""
    after_gaps = {gap.row for gap in survey.breaks}
    arrivals = [
        (start.soc + (full.charge_ah - start.charge_ah) / capacity_ah, full.row)
        for (start, full), capacity_ah in zip(pairwise(anchors), capacities_ah, strict=False)
        if start.soc is not None and full.soc == 1 and full.row not in after_gaps
    ]
    soc, row = max(arrivals, key=lambda each: abs(each[0] - 1), default=(1.0, 0))
    if abs(soc - 1) <= _LARGEST_MISS:
        return []
    return [
        f"The count has reached {soc:.2f} where the cell is full, at row {row + 1:,}, so the "
        f"labels before it are up to {100 * abs(soc - 1):.0f} points off. "
        "Check the current sensor's offset, and any start_soc stated for this log."
    ]


def _why_unlabelled(anchors: list[Anchor], survey: Survey) -> str:
    rows = survey.rows
    stops = [anchor.row for anchor in anchors[1:]] + [rows]
    lost = [(each, stop) for each, stop in zip(anchors, stops, strict=True) if each.soc is None]
    if not lost:
        return ""
    first = lost[0][0]
    count = sum(stop - anchor.row for anchor, stop in lost)
    extent = "No row has a label" if count == rows else f"{count:,} of {rows:,} rows have no label"
    gaps = sum(anchor.row > 0 for anchor, _ in lost[1:])
    others = f" The count is lost at {gaps:,} later gap{'s' * (gaps > 1)} too." if gaps else ""
    remedy = f" {_REMEDY}" if first.row == 0 else ""
    if survey.has_logged_soc:
        remedy += (
            " To take the log's own SoC column as the reference, give `run` --label-from log, "
            'or set label_from = "log" in socpipe.toml.'
        )
    return f"{extent}, because {first.reason}.{others}{remedy}"
