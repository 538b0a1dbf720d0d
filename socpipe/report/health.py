"""A cell's health, as a page and in a few lines."""

from socpipe.ageing.record import HealthRecord
from socpipe.report import health_figures
from socpipe.report.page import render_page
from socpipe.report.wording import counted, percent


def render_health_report(record: HealthRecord) -> str:
    return render_page(
        "health.html.jinja", record=record, figures=health_figures, exclusions=exclusions(record)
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
