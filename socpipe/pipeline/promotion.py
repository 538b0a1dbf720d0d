"""The user's own choice of champion, which the gate respects."""

from itertools import pairwise

from socpipe.errors import SocpipeError
from socpipe.storage import Workspace
from socpipe.storage.champion import Champion, Promotion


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
