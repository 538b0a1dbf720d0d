"""Commands that set a workspace up and train in it: `init`, `run`, `demo` and `search`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from socpipe.cli.call import Call, Force, command, say, table, warn

if TYPE_CHECKING:
    from socpipe.evaluation.search import SearchResult
    from socpipe.storage.runs import RunSummary

_OF_THE_CELL = ("capacity_ah", "chemistry", "cells_in_series", "label_from")
_OF_TRAINING = ("holdout", "device", "seed", "effort")


@command("capacity_ah")
def init(
    call: Call,
    logs: Annotated[
        list[Path] | None,
        Argument(help="Folders to watch for logs; by default the workspace's own inbox."),
    ] = None,
) -> None:
    """Write a commented socpipe.toml and a prefect.yaml. Files that exist are kept."""
    from socpipe.flows.deployments import write_deployments
    from socpipe.pipeline.setup import initialise

    place = call.workspace
    is_new = {place.settings_path: initialise(place, logs or [], **call.flags)}
    is_new[place.deployments_path] = write_deployments(place)
    if not is_new[place.settings_path] and (logs or call.flags):
        warn(f"{place.settings_path} was there already: set capacity_ah and watch in it yourself.")

    def lines() -> Iterator[str]:
        yield from (f"{'Wrote' if new else 'Kept'} {path}" for path, new in is_new.items())
        if (settings := place.settings()).capacity_ah is None:
            yield "Set capacity_ah in socpipe.toml."
        for folder in place.watched(settings.watch):
            yield f"`socpipe run` and `socpipe serve` take logs from {folder}"

    written = [path for path in is_new if is_new[path]]
    call.answer({"written": written, "kept": [p for p in is_new if p not in written]}, lines())


@command(*_OF_THE_CELL, "model", "leave_out_temperature_c", *_OF_TRAINING)
def run(
    call: Call,
    logs: Annotated[
        list[Path] | None,
        Argument(help="Log files or folders. Without them, use what is stored, or the data sheet."),
    ] = None,
) -> None:
    """Ingest logs, train estimators, score them on held-out tests, and write a report."""
    _run(call, logs or [])


# Not in the default workspace, or the user's next `socpipe run` would learn from simulated logs.
@command("model", *_OF_TRAINING, workspace=Path("demo"))
def demo(call: Call, force: Force = False) -> None:
    """Simulate a small lab's raw logs, and run the whole pipeline on them."""
    from socpipe.pipeline.setup import prepare_demo

    prepare_demo(call.workspace, force)
    _run(call, [])
    if not call.as_json:
        say(f"The logs are simulated. Look around with `socpipe status --workspace {call.path}`.")


def _run(call: Call, logs: list[Path]) -> None:
    from socpipe.pipeline.setup import check_call

    settings = check_call(logs, call.workspace, call.flags)

    from socpipe.flows.compile_ahead import compile_ahead
    from socpipe.pipeline.retraining import IncompleteRunError
    from socpipe.storage import locate
    from socpipe.training.fitting import import_fitters

    def import_if_first_run() -> None:
        if (logs or settings.watch) and not call.workspace.store.keys("reports"):
            import_fitters(settings, settings.model)

    compile_ahead()
    try:
        with call.serving(import_if_first_run):
            from socpipe.flows.run import run

            summary = run(list(map(locate, logs)), call.workspace.root, call.flags)
    except IncompleteRunError as error:
        call.answer(error.summary, _scores_and_verdict(error.summary))
        raise
    call.answer(summary, _scores_and_verdict(summary))


def _scores_and_verdict(summary: "RunSummary") -> list[str]:
    from socpipe.pipeline.status import in_brief

    heading, scores, findings = in_brief(summary)
    return ["", heading, *table(scores), *(f"{what}: {words}" for what, words in findings)]


@command("capacity_ah", *_OF_TRAINING)
def search(
    call: Call,
    model: Annotated[str, Option(metavar="NAME", help="The estimator or preset to tune.")] = "gpr",
    trials: Annotated[int | None, Option(min=1, help="The most settings to try.")] = None,
    minutes: Annotated[float | None, Option(help="Start no trial after this long.")] = None,
    folds: Annotated[int | None, Option(min=2, help="Groups of whole tests.")] = None,
) -> None:
    """Cross-validate an estimator's settings on the stored training tests, and print the best."""
    from socpipe.evaluation.search_space import space_of
    from socpipe.training.fitting import check_models

    if minutes is not None and not minutes > 0:
        raise BadParameter("it must be above 0.", param_hint="--minutes")
    limits = {"trials": trials, "minutes": minutes, "folds": folds}
    overrides = call.flags | {"search": {key: value for key, value in limits.items() if value}}
    settings = call.workspace.opened().settings(**overrides)
    settings.rated_capacity_ah()
    check_models(settings)
    kind = space_of(model, settings).kind
    with call.serving():
        from socpipe.flows.search import search

        result = search(call.workspace.root, model, overrides)
    warn(*(f"trial {each.number} failed: {each.failure}" for each in result.trials if each.failure))
    call.answer(result, _trials(result, model, kind))


def _trials(result: "SearchResult", model: str, kind: str) -> Iterator[str]:
    yield f"\nCross-validated errors, in points of SoC ({result.method} search):"
    yield from table(
        {
            "trial": trial.number,
            **{key: json.dumps(value).strip('"') for key, value in trial.settings.items()},
            "score": trial.score_pct,
            "RMSE": trial.rmse_pct,
            "95% covers": None if trial.coverage is None else f"{trial.coverage:.0%}",
        }
        for trial in result.trials
    )
    yield result.verdict()
    if result.ended_by != "complete":
        yield f"The {result.ended_by} ran out. Run it again with more to go on from here."
    if kind != model:
        yield f"A preset ignores the table below: train with it by --model {kind}, not {model}."
    yield f"\nPut this in socpipe.toml, in place of any table of that name:\n\n{result.toml}"
