"""`socpipe promote`: the user's own choice of champion."""

from typing import Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    JsonOption,
    WorkspaceOption,
)
from socpipe.cli.output import print_json, warn


def promote(
    model: Annotated[
        str, typer.Argument(help="A model's id, a name (its newest model), or 'previous'.")
    ],
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Set the champion, or roll it back."""
    from socpipe.pipeline import promotion
    from socpipe.pipeline.tracking import track
    from socpipe.pipeline.verdict import unfit_to_ship
    from socpipe.storage import Workspace
    from socpipe.storage.models import name_of

    place = Workspace.open(workspace, write=True)
    champion, settings = place.champion, place.settings()
    before = champion.model_id
    model_id = promotion.promote(place, model)
    for reason in unfit_to_ship(place, model_id, settings):
        warn(f"{model_id} is not fit to ship. {reason}")
    if trouble := track(place):
        warn(trouble)
    if as_json:
        print_json({"champion": name_of(model_id), "champion_id": model_id, "previous_id": before})
    elif before in (None, model_id):
        print(f"The champion is {model_id}.")
    else:
        print(f"The champion is {model_id}. `socpipe promote previous` brings back {before}.")
