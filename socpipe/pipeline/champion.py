"""Whether a model is fit to ship, and the user's own choice of champion."""

from itertools import pairwise
from typing import Any

from socpipe.errors import SocpipeError
from socpipe.evaluation.record import GateDecision
from socpipe.evaluation.verdicts import shown_for, unfit_because, verdict_of
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.models import name_of
from socpipe.storage.runs import Champion, Promotion


def unfit_to_ship(workspace: Workspace, model_id: str | None, settings: Settings) -> list[str]:
    """The reasons, as sentences; empty for a model that is fit to ship."""
    if model_id is None:
        return ["There is no champion."]
    if damage := workspace.models.damage(model_id):
        return [f"{damage.path} is damaged: {damage.cause}."]
    if other := other_facts(workspace, model_id, settings):
        return [f"It was trained with {other}."]
    if (scores := workspace.models.scores(model_id)) is None:
        return ["It has no scores on held-out tests."]
    return unfit_because(scores.held_out, settings.ship)


def standing(workspace: Workspace, model_id: str | None, settings: Settings) -> dict[str, Any]:
    """What a `GateDecision` says of its champion."""
    facts: dict[str, Any] = {"champion": model_id and name_of(model_id), "champion_id": model_id}
    if model_id and workspace.models.is_whole(model_id):
        scores, cell = workspace.models.scores(model_id), workspace.models.lineage(model_id).cell
        facts["shown_for"] = shown_for(scores.held_out if scores else None, cell.get("label_from"))
        facts["findings"] = workspace.models.card(model_id).findings
    return facts | {"unfit_because": unfit_to_ship(workspace, model_id, settings)}


def summarised(gate: GateDecision) -> dict[str, Any]:
    """What a `RunSummary` says of the champion."""
    findings, unfit = gate.findings, gate.unfit_because or []
    return {
        **{key: getattr(gate, key) for key in ("champion", "champion_id", "promoted", "shown_for")},
        "fit_to_ship": not unfit,
        "unfit_because": unfit,
        "verdict": verdict_of(unfit),
        "chemistry": findings and findings.chemistry,
        "missing_tests": [findings.next_test] if findings else [],
    }


def other_facts(workspace: Workspace, model_id: str, settings: Settings) -> str:
    """How the facts that a whole model was trained with differ from `settings`; or else empty."""
    on_card = {"cells_in_series", *["capacity_ah"] * (settings.label_capacity == "rated")}
    card, stated = workspace.models.card(model_id), settings.meaning_of_soc()
    then = workspace.models.lineage(model_id).cell or card.model_dump(include=on_card)
    then = then | card.sensors.model_dump()
    if settings.chemistry and card.findings:
        then["chemistry"], stated["chemistry"] = card.findings.chemistry, settings.chemistry
    return ", and ".join(
        f"{key} = {then[key]}, where the workspace has {now}"
        for key, now in (stated | settings.sensors.model_dump()).items()
        if settings.capacity_ah and then.get(key, now) != now
    )


def is_comparable(workspace: Workspace, model_id: str, settings: Settings) -> bool:
    """Whether it is whole, and its SoC means what today's labels do."""
    return workspace.models.is_whole(model_id) and not other_facts(workspace, model_id, settings)


def promote(workspace: Workspace, model: str) -> str:
    """Make `model` (a name, an id, or "previous") the champion, and return its id."""
    champion = workspace.champion
    with champion.deciding():
        history = champion.history()
        if model != "previous":
            model_id = workspace.models.find(model)
        elif len(history) > 1:
            model_id = history[-2].model_id
        else:
            raise SocpipeError(f"{workspace.root} has no earlier champion to go back to.")
        if model_id != champion.model_id:
            reasons = ["Chosen with `socpipe promote`."]
            champion.record(Promotion(model_id=model_id, reasons=reasons, by_user=True))
    return model_id


def replaced_by_user(champion: Champion) -> set[str]:
    """Champions that were rolled back. Only the user brings one back."""
    history = champion.history()
    replaced = {old.model_id for old, new in pairwise(history) if new.by_user}
    return replaced - {promotion.model_id for promotion in history[-1:]}
