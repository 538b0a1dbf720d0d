"""Whether a model is fit to ship. Held-out scores inform this, and never the choice of model."""

from collections.abc import Iterator

from socpipe.evaluation.results import LONG_RUN, Evaluation
from socpipe.settings.ship import ShipSettings


def unfit_because(held_out: Evaluation, limits: ShipSettings) -> list[str]:
    """A sentence for each limit that is broken; empty for a model that is fit to ship."""
    reasons = []
    for key, errors in _errors_by_limit(held_out):
        limit_pct = getattr(limits, key)
        # Written so that an error that is no number breaks the limit too.
        if over := [f"{pct:.2f} points {where}" for where, pct in errors if not pct <= limit_pct]:
            reasons.append(f"Its RMSE is {', '.join(over)}; ship.{key} allows {limit_pct:g}.")
    overall = held_out.overall
    if overall.coverage < limits.min_coverage and overall.rmse_pct >= limits.negligible_rmse_pct:
        reasons.append(
            f"Its 95% interval covers {overall.coverage:.1%} of the held-out time; "
            f"ship.min_coverage asks for {100 * limits.min_coverage:g}%."
        )
    return reasons


def _errors_by_limit(held_out: Evaluation) -> Iterator[tuple[str, list[tuple[str, float]]]]:
    yield "max_rmse_pct", [("on the held-out tests", held_out.overall.rmse_pct)]

    groups = [(f"while {score.phase}", score.metrics.rmse_pct) for score in held_out.by_phase]
    groups += [
        (f"at {score.temperature_c:g} °C", score.metrics.rmse_pct)
        for score in held_out.by_temperature
        if score.temperature_c is not None
    ]
    yield "max_group_rmse_pct", groups

    stressed = [
        (f"over {score.case}", score.metrics.rmse_pct)
        for score in held_out.stress
        if score.family == LONG_RUN
    ]
    if (mean_pct := held_out.stressed_rmse_pct) is not None:
        stressed.insert(0, ("under stress", mean_pct))
    yield "max_stressed_rmse_pct", stressed
