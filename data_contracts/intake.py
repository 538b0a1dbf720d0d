"""Logs into a lake under contract: what `ingest`, `check` and the pytest helper all do."""

import atexit
import shutil
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from socpipe.data_contracts.logs import check_logs
from socpipe.data_contracts.suites import Suites
from socpipe.errors import SocpipeError
from socpipe.pipeline.campaign import Campaign
from socpipe.pipeline.intake import IngestResult, Job, fill_lake, take_in
from socpipe.settings import Settings
from socpipe.storage import Location, Store
from socpipe.storage.lake import Lake


def take_in_batch(
    lake: Lake, jobs: list[Job], settings: Settings, suites: Suites
) -> list[Location]:
    return take_in(lake, jobs, settings, partial(check_logs, cell=settings, suites=suites))


def ingest_here(
    lake: Lake, logs: Sequence[Location], settings: Settings, suites: Suites, settle_s: float = 0.0
) -> IngestResult:
    """An ingest in this process, without Prefect."""

    def run(batches: list[list[Job]]) -> list[Location]:
        return [path for jobs in batches for path in take_in_batch(lake, jobs, settings, suites)]

    return fill_lake(lake, logs, settings, suites.logs_id(), run, settle_s)


def check_files(logs: Sequence[Location], settings: Settings, suites: Suites) -> IngestResult:
    """What an ingest into an empty lake would find. Nothing is kept."""
    if settings.label_capacity == "aged":  # An empty lake knows no cell's history.
        settings = settings.model_copy(update={"label_capacity": "rated"})
    with tempfile.TemporaryDirectory(prefix="socpipe-check-") as folder:
        result = ingest_here(Lake(Store(Path(folder))), logs, settings, suites)
    if not (result.ingested or result.quarantined):
        raise SocpipeError(f"There is no log in {', '.join(map(str, logs))}. Check the path.")
    return result


def read_campaign(logs: Sequence[Location], settings: Settings) -> Campaign:
    """Read, check, label, join and split logs as `socpipe run` does, without a workspace."""
    folder = tempfile.mkdtemp(prefix="socpipe-campaign-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    lake = Lake(Store(Path(folder)))
    ingest_here(lake, logs, settings, Suites())
    return Campaign(lake, settings, {})
