"""A fleet's remaining lives, as a page and in a few lines."""

from collections.abc import Iterator

import numpy as np

from socpipe.ageing.record import FleetCell, FleetRecord, LifeAccuracy
from socpipe.notes import counted
from socpipe.report import chart
from socpipe.report.chart import Axis, Chart, Dots, Line, Mark
from socpipe.report.health import CAPACITY_AXIS, CYCLE_AXIS, lines
from socpipe.report.wording import percent

_MOST_NAMED = 5


def summarise_fleet(record: FleetRecord) -> dict[str, str]:
    """Heading -> finding."""
    cells = record.cells
    passed = sum(cell.remaining_life.status == "passed" for cell in cells.values())
    findings = {
        "Cells": f"{len(cells):,}, of which {passed:,} past the end of life"
        + (f"; {counted(len(record.sisters), 'further sister')}" if record.sisters else "")
        + (f"; {len(record.left_out):,} left out" if record.left_out else ""),
        "End of life": f"{record.end_of_life_ah:.4g} Ah",
    }
    if record.median_life_cycles:
        findings["Median life"] = counted(record.median_life_cycles, "cycle")
    early = [name for name, cell in cells.items() if cell.early_failure]
    more = f" and {len(early) - _MOST_NAMED:,} more" if early[_MOST_NAMED:] else ""
    findings["Early failures"] = ", ".join(early[:_MOST_NAMED]) + more or "none"
    for each in record.accuracy:
        findings[f"Error from {each.origin}"] = (
            f"{percent(each.error, 1)} of the life, on {counted(len(each.trials), 'cell')} left "
            f"out in turn; the interval held {percent(each.coverage)}"
        )
    if not record.accuracy:
        findings["Error"] = "unknown until two cells or sisters have reached their end"
    return findings


def ranking(record: FleetRecord) -> list[dict[str, str]]:
    return [
        {
            "Cell": name,
            "Cycle": f"{cell.last_cycle:,}",
            "SoH": percent(cell.soh, 1),
            "Remaining life": f"ended at cycle {cell.life_cycles:,}"
            if cell.remaining_cycles == 0
            else cell.remaining_life.in_words(),
            "Remarks": ", ".join(remarks(cell)),
        }
        for name, cell in record.cells.items()
    ]


def remarks(cell: FleetCell) -> Iterator[str]:
    if cell.early_failure:
        yield "early failure" if cell.remaining_cycles == 0 else "early failure ahead"
    if cell.knee_cycle:
        yield f"knee at {cell.knee_cycle:,}"
    if cell.unlike_sisters:
        yield "unlike its sisters"


def notes(record: FleetRecord) -> list[str]:
    """Every warning once, with the cells that it is about."""
    about: dict[str, list[str]] = {}
    for name, cell in record.cells.items():
        for warning in cell.warnings:
            about.setdefault(warning, []).append(name)
    found = [f"{name} is left out. {why}" for name, why in record.left_out.items()]
    found += record.warnings
    for warning, names in about.items():
        whose = counted(len(names), "cell") if names[_MOST_NAMED:] else ", ".join(names)
        found.append(f"{whose}: {warning}")
    return found


def curves(record: FleetRecord) -> Chart:
    marks = lines(record.sisters, "Sisters", colour="#c3c9d2", width=1)
    knees = {}
    for name, cell in sorted(record.cells.items(), key=lambda item: item[1].early_failure):
        cycles, capacity_ah = cell.measured.cycle_count, cell.measured.capacity_ah
        label, colour = (
            ("Early failures", chart.VERMILION) if cell.early_failure else ("Cells", chart.BLUE)
        )
        marks.append(Line(cycles, capacity_ah, label, colour, width=1.3, names=name))
        if cell.forecast:
            x, y = np.transpose([(row.cycle_count, row.capacity_ah) for row in cell.forecast])
            marks.append(Line(x, y, "Forecasts", colour, chart.DOTTED, 1.3, names=name))
        if cell.knee_cycle:
            knees[name] = cell.knee_cycle, np.interp(cell.knee_cycle, cycles, capacity_ah)
    if knees:
        at, knee_ah = np.transpose(list(knees.values()))
        marks.append(Dots(at, knee_ah, "Knees", chart.INK, True, 3.2, names=list(knees)))
    marks.append(chart.rule(np.hstack([m.x for m in marks]), record.end_of_life_ah, "End of life"))
    return Chart("Capacity of every cell, and its forecast", CYCLE_AXIS, CAPACITY_AXIS, marks, 380)


def trials(accuracy: LifeAccuracy) -> Chart:
    true, median, lower, upper = np.transpose(
        [(each.life_cycles, each.median, each.lower, each.upper) for each in accuracy.trials]
    )
    bars = np.ravel([true, true, true], "F"), np.ravel([lower, upper, np.nan * true], "F")
    ends = (0.0, 1.15 * max(true.max(), median.max()))
    marks: list[Mark] = [
        Line(*bars, "95% interval", chart.SKY, width=1),
        Line(ends, ends, "Exact", chart.GREY, chart.DASHED, 1),
        Dots(true, median, "Median", chart.INK, names=[each.cell for each in accuracy.trials]),
    ]
    axes = Axis("True life", "cycles", ends), Axis("Forecast life", "cycles", ends)
    return Chart(f"From {accuracy.origin}", *axes, marks, 280)
