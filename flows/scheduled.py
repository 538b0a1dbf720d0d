"""The scheduled health forecast, which takes its cells from the workspace's settings."""

from prefect import flow

from socpipe.errors import SocpipeError
from socpipe.flows.health import forecast_health
from socpipe.flows.progress import tell
from socpipe.storage import Location, Workspace


@flow(timeout_seconds=3600)
def forecast_watched(workspace: Location) -> None:
    """Forecast each cell of `watch_health`. One that fails does not stop the others."""
    place = Workspace.open(workspace)
    cells = place.watched(place.settings().watch_health)
    if not cells:
        tell("No cell is watched. Set `watch_health` in socpipe.toml.")
    failures = []
    for cell in cells:
        try:
            forecast_health([cell], place.root)
        except SocpipeError as error:
            failures.append(f"{cell}: {error}")
    if failures:
        raise SocpipeError("\n".join(failures))
