"""`socpipe serve`, `deploy` and `stack`: the ways to run unattended."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from socpipe.cli.call import Call, command, say, warn
from socpipe.errors import UsageError

_PORT = "The UI's port on 127.0.0.1."


@command(has_json=False)
def serve(call: Call, port: Annotated[int, Option(min=0, max=65535, help=_PORT)] = 4200) -> None:
    """Run the Prefect server, the schedules and their workers on this machine."""
    place = call.workspace.opened(write=True)
    if not (watched := place.watched(place.settings().watch)):
        warn(f"No folder is watched for new logs. Set `watch` in {place.settings_path}.")
    say("Starting...")
    from socpipe.flows.serve import serve

    serve(place, port, lambda url: say(*(f"Watching {each}" for each in watched), *_ways_in(url)))
    say("Stopped.")


@command(has_json=False)
def deploy(call: Call) -> None:
    """Put the workspace's deployments, queues and automations on your own Prefect server."""
    from socpipe.flows.deployments import WORK_POOLS
    from socpipe.flows.registering import register
    from socpipe.flows.server import configured_api_url, reporting_to, without_credentials

    place = call.workspace.opened(write=True)
    if (url := configured_api_url()) is None:
        raise UsageError("Set PREFECT_API_URL to your server, or use `socpipe serve` without one.")
    with reporting_to(url):
        register(place)
    say(f"{place.name} is deployed on {without_credentials(url)}. Its workers are started by:")
    say(*(f"  prefect worker start --pool {pool}" for pool in WORK_POOLS))


def stack(
    logs: Annotated[
        list[Path] | None,
        Argument(help="Logs to copy into the watched bucket; by default simulated ones."),
    ] = None,
    capacity_ah: Annotated[float | None, Option(help="The cell's rated capacity.")] = None,
    folder: Annotated[Path, Option(help="Where the stack keeps its data.")] = Path("stack"),
    port: Annotated[int, Option(min=1, max=65535, help=_PORT)] = 4200,
) -> None:
    """Try a team's set-up here: Prefect on PostgreSQL, MinIO, and two workers."""
    say("Starting...")
    from socpipe.flows.serve import INBOX, WORKSPACE, try_stack

    watching = f"Watching {INBOX}. The workspace is {WORKSPACE}."
    try_stack(
        folder, port, logs or [], capacity_ah, lambda url: say(watching, *_ways_in(url)), warn
    )
    say("Stopped.")


def _ways_in(api_url: str) -> Iterator[str]:
    """By files, and not by the password itself: what is printed may end in a log."""
    from socpipe.flows.server import SCRIPT, access_folder, secret_of, without_credentials

    if secret_of(api_url):
        folder = access_folder(api_url)
        yield f"To sign in to the UI, open {(folder / 'sign-in.html').as_uri()}"
        yield f"  Through a tunnel, paste the text of {folder / 'password'}"
        yield f'To point another terminal here: . "{folder / SCRIPT}"'
    ui = without_credentials(api_url).removesuffix("/api")
    yield f"Runs and their artifacts are at {ui}. Ctrl-C stops."
