"""Commands that set a workspace up and train in it: `init`, `run`, `demo` and `search`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    CapacityOption,
    CellsInSeriesOption,
    DeviceOption,
    EffortOption,
    ForceOption,
    HoldoutOption,
    JsonOption,
    SeedOption,
    WorkspaceOption,
    given,
    serving,
)
from socpipe.cli.output import print_json, print_table, say, show, warn

if TYPE_CHECKING:
    from socpipe.evaluation.search import SearchResult
    from socpipe.storage.runs import RunSummary

_INBOX = "inbox"
# Not the default workspace, or the user's next `socpipe run` would learn from simulated logs.
_DEMO_WORKSPACE = Path("demo")

_LogsArgument = Annotated[
    list[Path] | None,
    typer.Argument(
        help="Log files or folders. Without them, use what is stored, or the data sheet."
    ),
]
_ModelsOption = Annotated[
    list[str] | None,
    typer.Option("--model", metavar="NAME", help="An estimator to train, in place of the default."),
]


def init(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(help="Folders to watch for logs; by default the workspace's own inbox."),
    ] = None,
    capacity_ah: CapacityOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Write a commented socpipe.toml and a prefect.yaml. Files that exist are kept."""
    from socpipe.flows.deployments import write_deployments
    from socpipe.pipeline.setup import write_settings
    from socpipe.settings import load_settings
    from socpipe.storage import Workspace, resolved

    load_settings(None, capacity_ah=capacity_ah)
    watch = [str(resolved(folder)) for folder in logs or []]
    place = Workspace.create(workspace)
    written, kept = list[object](), list[object]()
    is_new = write_settings(place, capacity_ah=capacity_ah, watch=watch or [_INBOX])
    (written if is_new else kept).append(place.settings_path)
    (written if write_deployments(place) else kept).append(place.deployments_path)
    if is_new and not logs and isinstance(place.root, Path):
        (place.root / _INBOX).mkdir(exist_ok=True)
    if not is_new and (logs or capacity_ah):
        warn(f"{place.settings_path} was there already: set capacity_ah and watch in it yourself.")
    if as_json:
        print_json({"written": written, "kept": kept})
        return
    for path in (place.settings_path, place.deployments_path):
        print(f"{'Wrote' if path in written else 'Kept'} {path}")
    settings = place.settings()
    if settings.capacity_ah is None:
        print("Set capacity_ah in socpipe.toml.")
    for folder in place.watched(settings.watch):
        print(f"`socpipe run` and `socpipe serve` take logs from {folder}")


def run(
    call: typer.Context,
    logs: _LogsArgument = None,
    capacity_ah: CapacityOption = None,
    chemistry: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="nmc, nca, lco, lmo, lfp, lmfp, lto, sodium or lead-acid. Else the logs choose.",
        ),
    ] = None,
    holdout: HoldoutOption = None,
    model: _ModelsOption = None,
    leave_out_temperature_c: Annotated[
        float | None, typer.Option(help="Hold out every test at this temperature.")
    ] = None,
    label_from: Annotated[
        str | None,
        typer.Option(help="count (from a full charge), or log to take the log's own SoC column."),
    ] = None,
    cells_in_series: CellsInSeriesOption = None,
    device: DeviceOption = None,
    seed: SeedOption = None,
    effort: EffortOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
) -> None:
    """Ingest logs, train estimators, score them on held-out tests, and write a report."""
    _run(logs or [], workspace, as_json, given(call))


def demo(
    call: typer.Context,
    holdout: HoldoutOption = None,
    model: _ModelsOption = None,
    device: DeviceOption = None,
    seed: SeedOption = None,
    effort: EffortOption = None,
    workspace: WorkspaceOption = _DEMO_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Simulate a small lab's raw logs, and run the whole pipeline on them."""
    from socpipe.pipeline.setup import prepare_demo

    prepare_demo(workspace, force)
    _run([], workspace, as_json, given(call))
    if not as_json:
        print(f"The logs are simulated. Look around with `socpipe status --workspace {workspace}`.")


def _run(logs: list[Path], workspace: Path, as_json: bool, overrides: dict[str, object]) -> None:
    from socpipe.pipeline.setup import check_call

    settings = check_call(logs, workspace, overrides)

    from socpipe.pipeline.retraining import IncompleteRunError
    from socpipe.storage import Workspace, locate, resolved
    from socpipe.training.fitting import import_fitters

    def import_if_first_run() -> None:
        if (logs or settings.watch) and not Workspace(workspace).store.keys("reports"):
            import_fitters(settings, settings.model)

    try:
        with serving(workspace, import_if_first_run):
            from socpipe.flows.run import run

            summary = run([locate(log) for log in logs], resolved(workspace), overrides)
    except IncompleteRunError as error:
        show(error.summary, as_json, _show_run)
        raise
    show(summary, as_json, _show_run)


def _show_run(summary: "RunSummary") -> None:
    counts = ", ".join(f"{count} {role}" for role, count in summary.logs.items())
    scored = {name: model for name, model in summary.models.items() if model.rmse_pct is not None}
    heading = "Held-out errors, in points of SoC" if scored else "No held-out errors of SoC"
    print(f"\n{heading} (logs: {counts or 'none'}){':' if scored else '.'}")
    print_table(
        ["model", "RMSE", "MAE", "maximum", "95% covers", "validation score", ""],
        [
            [
                name,
                model.rmse_pct,
                model.mae_pct,
                model.max_error_pct,
                f"{model.coverage:.0%}",
                model.validation_score_pct,
                "champion" if model.model_id == summary.champion_id else "",
            ]
            for name, model in scored.items()
        ],
    )
    for name, model in summary.models.items():
        if model.consistency and model.model_id == summary.champion_id:
            print(f"{name}: {model.consistency}")
    for remark in summary.remarks:
        say(f"Note: {remark}")
    if summary.champion_id:
        print(f"Champion: {summary.champion_id} ({'new' if summary.promoted else 'unchanged'})")
    answer = {"fit to ship": "yes", "not fit to ship": "no"}.get(summary.verdict, summary.verdict)
    print(f"Fit to ship: {answer}")
    for reason in summary.unfit_because:
        say(f"  {reason}")
    if summary.shown_for:
        print(f"Shown for: {summary.shown_for}.")
    for test in summary.missing_tests:
        print(f"Next test: {test}.")
    print(f"Report: {summary.report}")


def search(
    call: typer.Context,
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
    from socpipe.training.fitting import check_models

    if minutes is not None and not minutes > 0:
        raise typer.BadParameter("it must be above 0.", param_hint="--minutes")
    overrides = given(call) | {"search": given(call, "search")}
    del overrides["model"]  # Here it names what to tune, and not what a run trains.
    place = Workspace.open(workspace)
    settings = place.settings(**overrides)
    settings.rated_capacity_ah()
    check_models(settings)
    kind = space_of(model, settings).kind

    with serving(workspace):
        from socpipe.flows.search import search as flow

        result = flow(place.root, model, overrides)
    for trial in result.trials:
        if trial.failure:
            warn(f"trial {trial.number} failed: {trial.failure}")
    show(result, as_json, lambda found: _show_search(found, model, kind))


def _show_search(result: "SearchResult", model: str, kind: str) -> None:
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
