"""What is wrong with a call, found before a server starts or anything is written."""

from collections.abc import Mapping, Sequence
from typing import Any

from socpipe import training
from socpipe.errors import SocpipeError, UsageError
from socpipe.settings import Settings
from socpipe.storage import Location, Workspace
from socpipe.storage.sources import check_exists, find_raw_logs


def check_call(
    logs: Sequence[Location], workspace: Location, overrides: Mapping[str, Any]
) -> Settings:
    """For `run`. Returns the settings that it will have."""
    place = Workspace(workspace)
    settings = place.settings(**overrides)
    for path in logs or place.watched(settings.watch):
        check_exists(path)
    if not (logs or settings.watch or place.exists):
        raise UsageError(f"There is no workspace at {place.root} yet, so name the LOGS to read.")
    settings.rated_capacity_ah()
    training.check_models(settings)
    if logs:
        check_files_exist(logs)
    return settings


def check_files_exist(logs: Sequence[Location]) -> None:
    if not find_raw_logs(logs).logs:
        raise SocpipeError(f"There is no file in {', '.join(map(str, logs))}. Check the path.")
