"""A cell's health, as a page and in a few lines."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from socpipe.ageing.record import HealthRecord, MeasuredCycle, Trace
from socpipe.arrays import Array
from socpipe.notes import counted
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Dots, Line, Mark
from socpipe.report.wording import percent

CYCLE_AXIS = Axis("Cycle", "")
CAPACITY_AXIS = Axis("Discharge capacity", "Ah")
_MOST_POINTS = 1500


def summarise_health(record: HealthRecord) -> dict[str, str]:
    """Heading -> finding."""
    findings = {
        "Cell": record.cell,
        "Cycles": exclusions(record),
        "State of health": (
            f"{percent(record.soh, 1)} ({record.capacity_ah:.4g} Ah) at cycle {record.last_cycle:,}"
        ),
        "End of life": f"{record.end_of_life_ah:.4g} Ah",
        "Remaining life": record.remaining_life.in_words(),
    }
    if record.coulombic_efficiency is not None:
        findings["Coulombic efficiency"] = f"{percent(record.coulombic_efficiency, 2)} (median)"
    if later := record.hindsight:
        findings["In hindsight"] = (
            f"RMSE {later.rmse_ah:.3g} Ah over {counted(later.cycles, 'later cycle')} "
            f"(a straight line: {later.line_rmse_ah:.3g}); the band held {percent(later.coverage)}"
        )
    return findings


def exclusions(record: HealthRecord) -> str:
    excluded = sum(record.excluded.values())
    used = sum(cycle.cycle_count <= record.last_cycle for cycle in record.cycles) - excluded
    reasons = ", ".join(f"{why}: {count:,}" for why, count in record.excluded.items())
    return f"{used:,} used, " + (
        f"{excluded:,} excluded ({reasons})" if excluded else "none excluded"
    )


def fade(record: HealthRecord) -> Chart:
    """The scale is the measurements', which a far band may leave."""
    seen, later = _complete_cycles(record)
    shown_ah = np.r_[seen[1], later[1], record.end_of_life_ah]
    margin_ah = np.ptp(shown_ah) / 4
    floor_ah, top_ah = max(shown_ah.min() - 2 * margin_ah, 0), shown_ah.max() + margin_ah / 2
    forecast = [row for row in record.forecast if row.upper_ah > floor_ah] or record.forecast
    rows = [(row.cycle_count, row.capacity_ah, row.lower_ah, row.upper_ah) for row in forecast]
    ahead, median_ah, lower_ah, upper_ah = np.transpose(rows[:: 1 + len(rows) // _MOST_POINTS])
    excluded, excluded_ah = _points(c for c in record.cycles if not c.complete)[:, :_MOST_POINTS]
    excluded_ah = excluded_ah.clip(floor_ah, top_ah - margin_ah / 4)
    cycles = [record.cycles[0].cycle_count, record.cycles[-1].cycle_count, *ahead]
    marks = [
        chart.band(ahead, lower_ah, upper_ah, "95% band"),
        _dots(seen, "Measured", chart.INK),
        _dots(later, "Measured later, unseen", chart.GREY),
        Dots(excluded, excluded_ah, "Excluded", chart.ORANGE, hollow=True),
        chart.rule(cycles, record.end_of_life_ah, "End of life", chart.VERMILION),
        Line(ahead, median_ah, "Forecast", width=2.2),
    ]
    capacity = Axis(CAPACITY_AXIS.quantity, "Ah", (floor_ah, top_ah))
    marks = [mark for mark in marks if np.size(mark.x)]
    return Chart("Capacity and its forecast", CYCLE_AXIS, capacity, marks, height_px=340)


def comparisons(record: HealthRecord) -> list[Chart]:
    """What was measured, beside the forecasts of it and beside the sisters."""
    seen, _ = _complete_cycles(record)
    past = [_dots(seen, "Measured", chart.GREY), *lines(record.backtest.forecasts, "Forecasts")]
    charts = [Chart("Forecasts of the past", CYCLE_AXIS, CAPACITY_AXIS, past, 260)]
    if sisters := lines(record.sisters, "Sisters", colour=chart.GREEN, width=1):
        among = [*sisters, _dots(seen, "This cell", chart.INK)]
        charts.append(Chart("This cell among its sisters", CYCLE_AXIS, CAPACITY_AXIS, among, 260))
    return charts


def efficiency(record: HealthRecord) -> list[Chart]:
    known = [(c.cycle_count, e) for c in record.cycles if (e := c.coulombic_efficiency) is not None]
    if not known:
        return []
    cycles, shares = np.transpose(known[:: 1 + len(known) // _MOST_POINTS])
    y = Axis("Charge out over charge in", "%")
    dots = Dots(cycles, 100 * shares, colour=chart.INK, radius=1.3)
    return [Chart("Coulombic efficiency", CYCLE_AXIS, y, [dots])]


def lines(traces: Iterable[Trace], label: str, **style: Any) -> list[Mark]:
    return [Line(t.cycle_count, t.capacity_ah, label, names=t.name, **style) for t in traces]


def _complete_cycles(record: HealthRecord) -> list[Array]:
    """The points of those that the forecast saw, and of those after them."""
    points = _points(cycle for cycle in record.cycles if cycle.complete)
    return np.hsplit(points, [points[0].searchsorted(record.last_cycle, "right")])


def _points(cycles: Iterable[MeasuredCycle]) -> Array:
    """Two rows: the cycle and its capacity."""
    return np.reshape([(c.cycle_count, c.discharge_capacity_ah or 0) for c in cycles], (-1, 2)).T


def _dots(points: Array, label: str, colour: str) -> Dots:
    cycles, capacity_ah = points[:, :: 1 + points.shape[1] // _MOST_POINTS]
    return Dots(cycles, capacity_ah, label, colour, radius=1.3 if len(cycles) > 100 else 2.2)
