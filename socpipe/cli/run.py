"""`socpipe run` and `socpipe demo`."""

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
)
from socpipe.cli.output import print_json
from socpipe.cli.tables import print_table
from socpipe.errors import UsageError

if TYPE_CHECKING:
    from socpipe.storage.runs import RunSummary

_DEMO_EFFORT = 0.2
# Not the default workspace, or the user's next `socpipe run` would learn from simulated logs.
_DEMO_WORKSPACE = Path("demo")

_LogsArgument = Annotated[
    list[Path] | None,
    typer.Argument(help="Log files or folders. Without them, train on what is already stored."),
]
_ModelsOption = Annotated[
    list[str] | None,
    typer.Option("--model", metavar="NAME", help="An estimator to train, in place of the default."),
]


def run(
    logs: _LogsArgument = None,
    capacity_ah: CapacityOption = None,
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
    _run(
        logs or [],
        workspace,
        as_json,
        capacity_ah=capacity_ah,
        holdout=holdout,
        model=model,
        leave_out_temperature_c=leave_out_temperature_c,
        label_from=label_from,
        cells_in_series=cells_in_series,
        device=device,
        seed=seed,
        effort=effort,
    )


def demo(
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
    from socpipe.pipeline.catalogue import usable_tests
    from socpipe.pipeline.settings_file import write_settings
    from socpipe.simulation import SimulatedCell, write_demo_logs
    from socpipe.storage import Workspace

    place = Workspace(workspace)
    in_use = place.store.has(place.settings_path.name) or (
        place.exists and usable_tests(place.lake)
    )
    if not place.settings().simulated and (
        in_use or (place.store.backend.list("logs") and not force)
    ):
        forced = "" if in_use else ", or use its logs folder with --force"
        raise UsageError(
            f"{place.root} holds real logs or their settings, and the demo would mix simulated "
            f"ones into it. Give --workspace another folder{forced}."
        )
    place = Workspace.create(workspace)
    write_settings(
        place,
        capacity_ah=SimulatedCell().capacity_ah,
        effort=_DEMO_EFFORT,
        watch=["logs"],
        simulated=True,
    )
    if isinstance(place.root, Path):
        write_demo_logs(place.root / "logs", force=force)
    else:
        with place.store.scratch() as folder:
            write_demo_logs(folder / "logs")
            for path in filter(Path.is_file, folder.rglob("*")):
                place.store.write_if_absent(path.relative_to(folder).as_posix(), path.read_bytes())
    _run(
        [],
        workspace,
        as_json,
        holdout=holdout,
        model=model,
        device=device,
        seed=seed,
        effort=effort,
    )
    if not as_json:
        print(f"The logs are simulated. Look around with `socpipe status --workspace {workspace}`.")


def _run(logs: list[Path], workspace: Path, as_json: bool, **flags: object) -> None:
    from socpipe.pipeline.preflight import check_call

    overrides = given(**flags)
    settings = check_call(logs, workspace, overrides)

    from socpipe.flows.progress import showing_progress
    from socpipe.flows.server import prefect_server
    from socpipe.storage import Workspace, locate, resolved
    from socpipe.storage.runs import IncompleteRunError
    from socpipe.training.fitting import import_fitters

    def import_if_first_run() -> None:
        if not Workspace(workspace).store.keys("reports"):
            import_fitters(settings)

    try:
        with showing_progress(), prefect_server(workspace, import_if_first_run):
            from socpipe.flows.run import run

            summary = run([locate(log) for log in logs], resolved(workspace), overrides)
    except IncompleteRunError as error:
        _show(error.summary, as_json)
        raise
    _show(summary, as_json)


def _show(summary: "RunSummary", as_json: bool) -> None:
    if as_json:
        print_json(summary.model_dump(mode="json"))
        return
    print(f"\nHeld-out errors, in points of SoC ({_counts(summary)}):")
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
            for name, model in summary.models.items()
        ],
    )
    for remark in summary.remarks:
        print(f"Note: {remark}")
    if summary.champion_id:
        print(f"Champion: {summary.champion_id} ({'new' if summary.promoted else 'unchanged'})")
    print(f"Fit to ship: {'yes' if summary.fit_to_ship else 'no'}")
    for reason in summary.unfit_because:
        print(f"  {reason}")
    if summary.missing_tests:
        print(f"More tests would help. Training has {'; '.join(summary.missing_tests[:3])}.")
    print(f"Report: {summary.report}")


def _counts(summary: "RunSummary") -> str:
    return "logs: " + ", ".join(f"{count} {role}" for role, count in summary.logs.items())
