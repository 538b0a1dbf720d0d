"""A cell's health, as a page and in a few lines."""

from collections.abc import Sequence

from socpipe.ageing.record import HealthRecord, MeasuredCycle
from socpipe.notes import counted
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Dots, Line, Mark
from socpipe.report.page import render_page
from socpipe.report.wording import percent

CYCLE_AXIS = Axis("Cycle", "")
CAPACITY_AXIS = Axis("Discharge capacity", "Ah")
_MOST_POINTS = 1500


def render_health_report(record: HealthRecord) -> str:
    return render_page(
        "health.html.jinja",
        record.simulated,
        record=record,
        exclusions=exclusions(record),
        fade=fade(record),
        comparisons=filter(None, [backtests(record), sisters(record)]),
        efficiency=efficiency(record),
    )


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
    shown_ah = [*_capacities(seen + later), record.end_of_life_ah]
    margin_ah = (max(shown_ah) - min(shown_ah)) / 4
    floor_ah = max(min(shown_ah) - 2 * margin_ah, 0)
    forecast = [row for row in record.forecast if row.upper_ah > floor_ah] or record.forecast
    forecast = forecast[:: 1 + len(forecast) // _MOST_POINTS]
    ahead = [row.cycle_count for row in forecast]
    excluded = [cycle for cycle in record.cycles if not cycle.complete][:_MOST_POINTS]
    excluded_ah = [
        min(max(capacity_ah, floor_ah), max(shown_ah) + margin_ah / 4)
        for capacity_ah in _capacities(excluded)
    ]

    lower, upper = [row.lower_ah for row in forecast], [row.upper_ah for row in forecast]
    marks = [chart.band(ahead, lower, upper, "95% band"), _dots(seen, "Measured", chart.INK)]
    if later:
        marks.append(_dots(later, "Measured later, unseen", chart.GREY))
    if excluded:
        marks.append(Dots(_counts(excluded), excluded_ah, "Excluded", chart.ORANGE, hollow=True))
    cycles = [*_counts(record.cycles), *ahead]
    marks += [
        chart.rule(cycles, record.end_of_life_ah, "End of life", chart.VERMILION),
        Line(ahead, [row.capacity_ah for row in forecast], "Forecast", width=2.2),
    ]
    capacity = Axis(CAPACITY_AXIS.quantity, "Ah", (floor_ah, max(shown_ah) + margin_ah / 2))
    return Chart("Capacity and its forecast", CYCLE_AXIS, capacity, marks, height_px=340)


def backtests(record: HealthRecord) -> Chart:
    marks: list[Mark] = [_dots(_complete_cycles(record)[0], "Measured", chart.GREY)]
    marks += [
        Line(trace.cycle_count, trace.capacity_ah, "Forecasts", chart.BLUE, names=trace.name)
        for trace in record.backtest.forecasts
    ]
    return Chart("Forecasts of the past", CYCLE_AXIS, CAPACITY_AXIS, marks, 260)


def sisters(record: HealthRecord) -> Chart | None:
    if not record.sisters:
        return None
    marks: list[Mark] = [
        Line(each.cycle_count, each.capacity_ah, "Sisters", chart.GREEN, width=1, names=each.name)
        for each in record.sisters
    ]
    marks.append(_dots(_complete_cycles(record)[0], "This cell", chart.INK))
    return Chart("This cell among its sisters", CYCLE_AXIS, CAPACITY_AXIS, marks, 260)


def efficiency(record: HealthRecord) -> Chart | None:
    known = [cycle for cycle in record.cycles if cycle.coulombic_efficiency is not None]
    known = known[:: 1 + len(known) // _MOST_POINTS]
    if not known:
        return None
    percent = [100 * (cycle.coulombic_efficiency or 0) for cycle in known]
    dots = Dots(_counts(known), percent, colour=chart.INK, radius=1.3)
    return Chart("Coulombic efficiency", CYCLE_AXIS, Axis("Charge out over charge in", "%"), [dots])


def _complete_cycles(record: HealthRecord) -> tuple[list[MeasuredCycle], list[MeasuredCycle]]:
    """Those that the forecast saw, and those after them."""
    complete = [cycle for cycle in record.cycles if cycle.complete]
    seen = [cycle for cycle in complete if cycle.cycle_count <= record.last_cycle]
    return seen, complete[len(seen) :]


def _dots(cycles: Sequence[MeasuredCycle], label: str, colour: str) -> Dots:
    shown = cycles[:: 1 + len(cycles) // _MOST_POINTS]
    radius = 1.3 if len(shown) > 100 else 2.2
    return Dots(_counts(shown), _capacities(shown), label, colour, radius=radius)


def _counts(cycles: Sequence[MeasuredCycle]) -> list[int]:
    return [cycle.cycle_count for cycle in cycles]


def _capacities(cycles: Sequence[MeasuredCycle]) -> list[float]:
    return [cycle.discharge_capacity_ah or 0.0 for cycle in cycles]
