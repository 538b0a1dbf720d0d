"""The model card: what a model learned from, where it is valid, and how wrong it was."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel

from socpipe.evaluation.results import Consistency, Evaluation, Metrics, ShownFor
from socpipe.evaluation.verdicts import verdict_of
from socpipe.export.c.program import Footprint
from socpipe.export.rendering import render
from socpipe.report.wording import celsius, number, percent
from socpipe.runtime.estimator import Estimator, spec_of

CARD_FILE = "model_card.md"
Rows = list[dict[str, str]]


class SourceTest(BaseModel):
    name: str
    raw_sha256: tuple[str, ...]


class Origin(BaseModel):
    """What a workspace knows of a model: its lineage and its scores."""

    model_id: str
    trained_at: datetime
    training: list[SourceTest]
    validation: list[SourceTest]
    builds_on: list[str] = []
    files: dict[str, str] = {}
    validation_scores: Evaluation | None = None
    held_out_scores: Evaluation | None = None
    consistency: Consistency | None = None
    unfit_because: list[str] = []
    simulated: bool = False
    shown_for: ShownFor | None = None


def model_card(
    estimator: Estimator,
    origin: Origin,
    format: str,
    c: dict[str, Any] | None,
    footprint: Footprint | None,
) -> str:
    """`c` holds the facts of the C program, if there is one."""
    validation = "validation" if origin.validation else "validation blocks"
    sets = {"held out": origin.held_out_scores, validation: origin.validation_scores}
    scored = {role: scores for role, scores in sets.items() if scores and scores.tests}
    roles = {"training": origin.training, "validation": origin.validation}
    return render(
        CARD_FILE,
        card=estimator.card,
        origin=origin,
        verdict=verdict_of(origin.unfit_because),
        format=format,
        c=c,
        footprint=footprint,
        sampling=spec_of(estimator).sampling,
        ranges=_ranges(estimator),
        scored=list(scored),
        overall=[
            {"Tests": f"{len(scores.tests)} {role}", **_figures(scores.overall)}
            for role, scores in scored.items()
        ],
        **(_details(next(iter(scored.values()))) if scored else {}),
        sources=[
            {"Test": test.name, "Role": role, "SHA-256 of its raw logs": " ".join(test.raw_sha256)}
            for role, tests in roles.items()
            for test in tests
        ],
        lineage=_lineage(estimator, origin),
        settings=[
            {
                "Setting": name,
                "Value": ", ".join(map(str, value)) if isinstance(value, list) else value,
            }
            for name, value in estimator.card.settings.items()
        ],
    )


def _ranges(estimator: Estimator) -> Rows:
    card, limits = estimator.card, spec_of(estimator).sampling
    valid = card.valid_range

    def span(ends: tuple[float, float] | None, digits: int = 2, scale: int = 1) -> str:
        return " to ".join(number(scale * end, digits) for end in ends or ()) or "not used"

    kept_v = limits.lowest_voltage_v, limits.highest_voltage_v
    kept_a = -limits.highest_current_a, limits.highest_current_a
    kept_c = limits.lowest_temperature_c, limits.highest_temperature_c
    basis = "Trained on" if valid.is_tested else "Prior is for"
    return [
        {"Signal": name, basis: span(trained, *form), "Absurd outside": span(kept, *form)}
        for name, trained, kept, form in (
            ("Voltage (V)", valid.voltage_v, kept_v, (2, card.cells_in_series)),
            ("Current (A)", valid.current_a, kept_a, (2, 1)),
            ("Temperature (°C)", valid.temperature_c, kept_c, (0, 1)),
        )
    ]


def _figures(metrics: Metrics) -> dict[str, str]:
    return {
        "RMSE": number(metrics.rmse_pct),
        "MAE": number(metrics.mae_pct),
        "Largest error": number(metrics.max_error_pct),
        "Coverage": percent(metrics.coverage, 1),
        "Interval width": number(metrics.interval_width_pct),
    }


def _details(scores: Evaluation) -> dict[str, Rows]:
    return {
        "by_temperature": [
            {"Temperature": celsius(group.temperature_c), **_figures(group.metrics)}
            for group in scores.by_temperature
        ],
        "by_soc": [
            {"SoC": f"{percent(b.soc_from)} to {percent(b.soc_to)}", "RMSE": number(b.rmse_pct)}
            for b in scores.by_soc
        ],
        "by_test": [{"Test": test.name, **_figures(test.metrics)} for test in scores.tests],
        "stress": [
            {"Case": case.case, **_figures(case.metrics)} for case in scores.stress + scores.field
        ],
    }


def _lineage(estimator: Estimator, origin: Origin) -> Rows:
    card = estimator.card
    facts = {
        "Model": origin.model_id,
        "Builds on": ", ".join(origin.builds_on),
        "Trained": f"{origin.trained_at:%Y-%m-%d %H:%M %Z}, on {card.device}",
        "Seed": str(card.seed),
        "Libraries": ", ".join(f"{name} {version}" for name, version in card.libraries.items()),
        **{f"SHA-256 of {name}": digest for name, digest in origin.files.items()},
    }
    return [{"Fact": name, "Value": value} for name, value in facts.items() if value]
