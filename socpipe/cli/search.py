"""`socpipe search`."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    DeviceOption,
    EffortOption,
    HoldoutOption,
    JsonOption,
    SeedOption,
    WorkspaceOption,
    given,
)
from socpipe.cli.output import print_json, warn
from socpipe.cli.tables import print_table

if TYPE_CHECKING:
    from socpipe.evaluation.search import SearchResult


def search(
    model: Annotated[
        str, typer.Option(metavar="NAME", help="The estimator or preset to tune.")
    ] = "gpr",
    trials: Annotated[int | None, typer.Option(min=1, help="The most settings to try.")] = None,
    minutes: Annotated[float | None, typer.Option(help="Start no trial after this long.")] = None,
    folds: Annotated[int | None, typer.Option(min=2, help="Groups of whole tests.")] = None,
    capacity_ah: CapacityOption = None,
    holdout: HoldoutOption = None,
    device: DeviceOption = None,
    seed: SeedOption = None,
    effort: EffortOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Cross-validate an estimator's settings on the stored training tests, and print the best."""
    from socpipe.evaluation.search_space import space_of
    from socpipe.storage import Workspace
    from socpipe.training import check_models

    if minutes is not None and not minutes > 0:
        raise typer.BadParameter("it must be above 0.", param_hint="--minutes")
    overrides = given(
        capacity_ah=capacity_ah,
        holdout=holdout,
        device=device,
        seed=seed,
        effort=effort,
        search=given(trials=trials, minutes=minutes, folds=folds) or None,
    )
    place = Workspace.open(workspace)
    settings = place.settings(**overrides)
    settings.rated_capacity_ah()
    check_models(settings)
    kind = space_of(model, settings).kind

    from socpipe.flows.progress import showing_progress
    from socpipe.flows.server import prefect_server

    with showing_progress(), prefect_server(workspace):
        from socpipe.flows.search import search as flow

        result = flow(place.root, model, overrides)
    for trial in result.trials:
        if trial.failure:
            warn(f"trial {trial.number} failed: {trial.failure}")
    if as_json:
        print_json(result.model_dump(mode="json"))
    else:
        _show(result, model, kind)


def _show(result: "SearchResult", model: str, kind: str) -> None:
    print(f"\nCross-validated errors, in points of SoC ({result.method} search):")
    print_table(
        ["trial", *result.trials[0].settings, "score", "RMSE", "95% covers"],
        [
            [
                trial.number,
                *(json.dumps(value).strip('"') for value in trial.settings.values()),
                trial.score_pct,
                trial.rmse_pct,
                None if trial.coverage is None else f"{trial.coverage:.0%}",
            ]
            for trial in result.trials
        ],
    )
    print(result.verdict())
    if result.ended_by != "complete":
        print(f"The {result.ended_by} ran out. Run it again with more to go on from here.")
    if kind != model:
        print(f"A preset ignores the table below: train with it by --model {kind}, not {model}.")
    print(f"\nPut this in socpipe.toml, in place of any table of that name:\n\n{result.toml}")
