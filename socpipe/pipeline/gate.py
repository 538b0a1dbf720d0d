"""Put a run's models before the gate, promote the winner, and say whether it is fit to ship."""

from collections.abc import Mapping, Sequence

from socpipe.evaluation.record import GateDecision, Lineage, Scores
from socpipe.evaluation.results import Evaluation
from socpipe.evaluation.verdicts import Verdict, best_of, challenge
from socpipe.history.parts import Part, seen_in
from socpipe.notes import listed
from socpipe.pipeline.champion import (
    is_comparable,
    other_facts,
    replaced_by_user,
    standing,
    unfit_to_ship,
)
from socpipe.pipeline.plan import Plan
from socpipe.pipeline.retraining import score_held_out, score_validation
from socpipe.settings.estimators import DEFAULT_MODELS
from socpipe.storage.models import name_of
from socpipe.storage.runs import Promotion


def decide(plan: Plan, failed: Mapping[str, str]) -> GateDecision:
    champion = plan.workspace.champion
    with champion.deciding():
        moved = _score_on_todays_tests(plan, champion.model_id)
        verdict = _unreported_verdict(plan) or _unless_unfit(plan, _verdict(plan, failed))
        if verdict.winner_id and verdict.winner_id != champion.model_id:
            promotion = Promotion(model_id=verdict.winner_id, reasons=verdict.reasons)
            promotion.run_digest = None if failed else plan.digest
            champion.record(promotion)
        champion_id = champion.model_id
    return GateDecision(
        promoted=verdict.winner_id is not None,
        reasons=[*verdict.reasons, *moved],
        **standing(plan.workspace, champion_id, plan.settings),
    )


def _score_on_todays_tests(plan: Plan, champion_id: str | None) -> list[str]:
    """An earlier run's champion is judged as this run's models are, on tests that it never saw.

    If an earlier socpipe scored it, the result says how far it has moved.
    """
    models = plan.workspace.models
    if not (champion_id and is_comparable(plan.workspace, champion_id, plan.settings)):
        return []
    stored = models.scores(champion_id)
    if not stored or (stored.held_out_digest == plan.held_out_digest and _is_current(stored)):
        return []
    seen = seen_in(models.lineage(champion_id).seen_ids, plan.held_out)
    if unseen := [test for test in plan.held_out if test not in seen]:
        fresh = stored.model_copy(update=score_held_out(plan, models.load(champion_id), unseen))
        models.save_scores(champion_id, fresh)
        if stored.held_out and fresh.held_out and not _is_current(stored):
            then, now = (
                f"{each.overall.rmse_pct:.2f} points on {len(each.tests)} tests"
                for each in (stored.held_out, fresh.held_out)
            )
            return [f"An earlier socpipe scored {champion_id} at {then}. It now scores {now}."]
    return []


def _is_current(scores: Scores) -> bool:
    return scores.held_out is None or scores.held_out.is_current


def _unless_unfit(plan: Plan, verdict: Verdict) -> Verdict:
    """The runner-up gets no turn, or the held-out tests would be choosing among the models."""
    workspace, champion_id = plan.workspace, plan.workspace.champion.model_id
    if verdict.winner_id is None or unfit_to_ship(workspace, champion_id, plan.settings):
        return verdict
    if unfit := unfit_to_ship(workspace, verdict.winner_id, plan.settings):
        stays = f"{champion_id} stays, because it is fit to ship and {verdict.winner_id} is not."
        return Verdict(None, [*verdict.reasons, stays, *unfit])
    return verdict


def _unreported_verdict(plan: Plan) -> Verdict | None:
    """A run that was killed between its gate and its report does not hold a second contest."""
    last_run = plan.workspace.runs.last()
    for promotion in plan.workspace.champion.history()[-1:]:
        reported = last_run and last_run.champion_id == promotion.model_id
        if promotion.run_digest == plan.digest and not reported:
            return Verdict(promotion.model_id, promotion.reasons)
    return None


def _verdict(plan: Plan, failed: Mapping[str, str]) -> Verdict:
    models, champion = plan.workspace.models, plan.workspace.champion
    champion_id = champion.model_id
    ids = [plan.model_ids[name] for name in plan.names if name not in failed]
    if not ids:
        return Verdict(None, ["No model could be trained."])
    best = Verdict(ids[0], ["No test has labels to validate on."])
    if plan.validating:
        best = best_of({id: _validation(plan, id, plan.validating) for id in ids})
    if plan.settings.model == DEFAULT_MODELS and "fused" not in failed:
        ids = [plan.model_ids["fused"]]
        why = f"{ids[0]} is the candidate of a default run, since it tracks the cell's health."
        best = Verdict(ids[0], [why, *best.reasons])
    if champion_id is None:
        return best
    if damage := models.damage(champion_id):
        lost = f"The champion is replaced, because {damage.path} is damaged: {damage.cause}."
        return best.after(lost)
    if other := other_facts(plan.workspace, champion_id, plan.settings):
        no_rival = f"{champion_id} is no rival, because it was trained with {other}."
        return best.after(no_rival)
    if failed:
        return Verdict(None, [f"The champion stays, because {listed(list(failed))} failed."])

    rolled_back = sorted(replaced_by_user(champion).intersection(ids))
    notes = [f"{id} was rolled back; only `socpipe promote` restores it." for id in rolled_back]
    ids = [id for id in ids if id != champion_id and id not in rolled_back]
    if not ids:
        return Verdict(None, [*notes, f"This run has no other model than {champion_id} to offer."])
    return _challenge(plan, models.lineage(champion_id), ids).after(*notes)


def _challenge(plan: Plan, champion: Lineage, ids: Sequence[str]) -> Verdict:
    fair = _unseen_by(champion, plan)
    if succession := _succession(plan, champion, ids, fair):
        return succession
    if not fair:
        reason = (
            f"{champion.model_id} trained on all of today's validation data, so nothing can be "
            "compared with it fairly. Add tests, or choose with `socpipe promote MODEL`."
        )
        return Verdict(None, [reason])

    found = {id: _validation(plan, id, fair) for id in [champion.model_id, *ids]}
    margin, tolerance = plan.settings.promotion_margin, plan.settings.temperature_tolerance
    verdict = challenge(champion.model_id, found, margin, tolerance)
    what = "blocks" if plan.validated_on_blocks else "tests"
    names = listed([test.name for test in fair])
    return verdict.after(f"Compared on validation {what} that neither side trained on: {names}.")


def _succession(
    plan: Plan, champion: Lineage, ids: Sequence[str], fair: Sequence[Part]
) -> Verdict | None:
    """Blocks of a few tests are a poor judge, and without labels there is none.

    There a model replaces its like that knew less, unless it is clearly worse.
    """
    had = {source.id.partition("@")[0] for source in champion.training}
    heir = next((id for id in ids if name_of(id) == champion.name), None)
    has_all = had <= {id for part in plan.parts for id in part.related_ids}
    has_more = len(plan.training) > len(champion.training) and not plan.validation
    if not (heir and (has_more or not fair) and (has_all or not plan.validating)):
        return None
    models, figures = plan.workspace.models, []
    for id in champion.model_id, heir:
        scores = models.scores(id)
        if had and fair and (found := score_validation(plan, models.load(id), fair)):
            figures.append((found.selection_score_pct, "points in validation"))
        elif had and scores and scores.consistency:
            figures.append((scores.consistency.voltage_rmse_mv, "mV on held-out logs"))
    if figures[1:] and figures[1][0] > (1 + plan.settings.temperature_tolerance) * figures[0][0]:
        (old, unit), (new, _) = figures
        why = f"{heir} is off by {new:.2f} {unit}, against {old:.2f} for {champion.model_id}."
        return Verdict(None, [why])
    return Verdict(heir, [f"{heir} replaces {champion.model_id}, which knew less of the cell."])


def _unseen_by(champion: Lineage, plan: Plan) -> tuple[Part, ...]:
    trained_on = seen_in((source.id for source in champion.training), plan.validating)
    contents = [(source.id, source.raw_sha256) for source in champion.training]
    # Blocks are cut by a test's place in the list: in the same place, they are the same blocks.
    both_on_blocks = plan.validated_on_blocks and not champion.validation
    return tuple(
        test
        for place, test in enumerate(plan.validating)
        if test not in trained_on
        or (both_on_blocks and contents[place : place + 1] == [(test.id, test.raw_sha256)])
    )


def _validation(plan: Plan, model_id: str, fair: Sequence[Part]) -> Evaluation:
    """Its score on the `fair` tests. A model of this run has that stored, if they are all."""
    models = plan.workspace.models
    is_stored = model_id in plan.model_ids.values() and fair == plan.validating
    validation = stored.validation if is_stored and (stored := models.scores(model_id)) else None
    if not (validation and validation.is_current):
        validation = score_validation(plan, models.load(model_id), fair)
    assert validation, "the plan has validating tests"
    return validation
