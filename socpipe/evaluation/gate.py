"""Whether a new model takes the champion's place. It sees validation scores and no others."""

from collections.abc import Sequence
from dataclasses import dataclass

from socpipe.evaluation.results import Evaluation

NEGLIGIBLE_PCT = 0.1
"""A temperature is never "much worse" by less than this, however small its error."""


@dataclass(frozen=True)
class Contender:
    model_id: str
    validation: Evaluation


@dataclass(frozen=True)
class Verdict:
    winner_id: str | None
    """None if the champion stays."""
    reasons: list[str]

    def after(self, *reasons: str) -> "Verdict":
        """The same verdict, with these reasons put first."""
        return Verdict(self.winner_id, [*reasons, *self.reasons])


def best_of(contenders: Sequence[Contender]) -> Verdict:
    """Choose where there is no champion to beat."""
    ranked = _ranked(contenders)
    scores = ", ".join(f"{c.model_id} {c.validation.selection_score_pct:.2f}" for c in ranked)
    reason = f"{ranked[0].model_id} has the lowest validation score, in points: {scores}."
    return Verdict(ranked[0].model_id, [reason])


def challenge(
    champion: Contender, contenders: Sequence[Contender], margin: float, tolerance: float
) -> Verdict:
    """The best contender that wins by `margin` with no temperature worse by over `tolerance`.

    Both are shares of the champion's figure. All must be scored on the same tests.
    """
    reasons = []
    to_beat_pct = champion.validation.selection_score_pct
    for contender in _ranked(contenders):
        score_pct = contender.validation.selection_score_pct
        scores = (
            f"{contender.model_id} scores {score_pct:.2f} points against {to_beat_pct:.2f} for "
            f"{champion.model_id}"
        )
        if not score_pct < to_beat_pct * (1 - margin):
            reasons.append(f"{scores}, which is not {margin:.0%} better.")
        elif worse := _much_worse(champion.validation, contender.validation, tolerance):
            reasons.append(f"{scores}, but its RMSE is {' and '.join(worse)}.")
        else:
            reasons.append(f"{scores}, and is not much worse at any temperature.")
            return Verdict(contender.model_id, reasons)
    return Verdict(None, reasons)


def _ranked(contenders: Sequence[Contender]) -> list[Contender]:
    return sorted(contenders, key=lambda c: (c.validation.selection_score_pct, c.model_id))


def _much_worse(champion: Evaluation, contender: Evaluation, tolerance: float) -> list[str]:
    before_pct = {group.temperature_c: group.metrics.rmse_pct for group in champion.by_temperature}
    worse = []
    for group in contender.by_temperature:
        old_pct, new_pct = before_pct[group.temperature_c], group.metrics.rmse_pct
        if new_pct - old_pct > max(tolerance * old_pct, NEGLIGIBLE_PCT):
            known = group.temperature_c is not None
            where = f"{group.temperature_c:g} °C" if known else "unknown temperature"
            worse.append(f"{new_pct:.2f} against {old_pct:.2f} at {where}")
    return worse
