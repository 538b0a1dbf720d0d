"""Whether a workspace's model is fit to ship, from its stored scores and today's limits."""

from socpipe.evaluation.fitness import unfit_because
from socpipe.settings import Settings
from socpipe.storage import Workspace


def unfit_to_ship(workspace: Workspace, model_id: str | None, settings: Settings) -> list[str]:
    """The reasons, as sentences; empty for a model that is fit to ship."""
    if model_id is None:
        return ["There is no champion."]
    if damage := workspace.models.damage(model_id):
        return [f"{damage.path} is damaged: {damage.cause}."]
    if (scores := workspace.models.scores(model_id)) is None:
        return ["It has no scores on held-out tests."]
    return unfit_because(scores.held_out, settings.ship)
