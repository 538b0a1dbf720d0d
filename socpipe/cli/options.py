"""Arguments and flags that several commands share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from socpipe.cli.output import warn

if TYPE_CHECKING:
    from socpipe.settings import Settings
    from socpipe.storage import Workspace

DEFAULT_WORKSPACE = Path("workspace")


def _warn_of_unread_settings(workspace: Path) -> Path:
    if Path("socpipe.toml").exists():
        from socpipe.pipeline.setup import unread_settings
        from socpipe.storage import Workspace

        if warning := unread_settings(Workspace(workspace)):
            warn(warning)
    return workspace


WorkspaceOption = Annotated[
    Path,
    typer.Option(
        "--workspace",
        metavar="DIR",
        help="The folder for this cell type's data and models.",
        callback=_warn_of_unread_settings,
    ),
]
CapacityOption = Annotated[
    float | None, typer.Option("--capacity-ah", help="The cell's rated capacity.")
]
CellsInSeriesOption = Annotated[
    int | None, typer.Option(min=1, help="The logs hold the voltage of so many cells in series.")
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object; all else goes to standard error.")
]
ForceOption = Annotated[
    bool, typer.Option("--force", help="Replace a file that this command did not write.")
]
PartOption = Annotated[
    str | None,
    typer.Option("--part", help="Which test or channel, by number or name, if there are several."),
]
StoredModelOption = Annotated[
    str | None,
    typer.Option("--model", metavar="NAME", help="A name or id, in place of the champion."),
]
HealthOption = Annotated[
    bool, typer.Option("--health", help="Also give capacity, resistance and model_fits.")
]
GaugeOption = Annotated[
    bool, typer.Option("--gauge", help="Also give a level to display, time and power limits.")
]
HoldoutOption = Annotated[
    list[str] | None,
    typer.Option("--holdout", metavar="GLOB", help="Logs to score on and never to learn from."),
]
DeviceOption = Annotated[str | None, typer.Option(help="auto, cpu, cuda or mps.")]
SeedOption = Annotated[int | None, typer.Option(help="Seeds every random choice in training.")]
EffortOption = Annotated[
    float | None, typer.Option(help="How long to train, as a multiple of the default.")
]


def given(call: typer.Context, table: str | None = None) -> dict[str, Any]:
    """The flags that were given and are named as settings, at the top or in a `table`."""
    from socpipe.settings import Settings

    keys = dict(getattr(Settings(), table) if table else Settings()).keys() - {"logs"}
    return {k: v for k, v in call.params.items() if k in keys and v not in (None, (), [])}


def settings_for_now(workspace: "Workspace", **flags: object) -> "Settings":
    """For a command that leaves the workspace's facts as they are."""
    from socpipe.pipeline.setup import contradictions

    for remark in contradictions(workspace, flags):
        warn(remark)
    return workspace.settings(**flags)


@contextmanager
def serving(workspace: Path, meanwhile: Callable[[], None] = lambda: None) -> Iterator[None]:
    """A Prefect server for the flows that are called inside, and their progress on the terminal."""
    from socpipe.flows.progress import showing_progress
    from socpipe.flows.server import prefect_server

    with showing_progress(), prefect_server(workspace, meanwhile):
        yield
