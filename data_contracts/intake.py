"""Logs into the lake under contract: what `ingest`, `check` and the pytest helper all do."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from socpipe.data_contracts.logs import check_logs
from socpipe.data_contracts.suites import Suites
from socpipe.errors import SocpipeError
from socpipe.logs import FoundLog, find_logs
from socpipe.report.wording import printable
from socpipe.settings import Settings
from socpipe.workspace import Store
from socpipe.workspace.lake import Lake
from socpipe.workspace.lake.intake import Job, take_in
from socpipe.workspace.lake.planning import Planner
from socpipe.workspace.lake.result import IngestResult, summarise_ingest

_BATCH_FILES = 64
_BATCH_BYTES = 64_000_000

BatchRunner = Callable[[list[list[Job]]], list[Path]]
"""Calls `take_in_batch` for each batch, here or elsewhere, and joins what they return."""


def take_in_batch(lake: Lake, jobs: list[Job], settings: Settings, suites: Suites) -> list[Path]:
    return take_in(lake, jobs, settings, partial(check_logs, cell=settings, suites=suites))


def fill_lake(
    lake: Lake,
    logs: Sequence[Path],
    settings: Settings,
    suites: Suites,
    run: BatchRunner,
    settle_s: float = 0.0,
) -> IngestResult:
    settings.rated_capacity_ah()
    found = [FoundLog(log.path, printable(log.name)) for log in find_logs(logs)]
    planner = Planner(lake, settings, suites.logs_id())
    forgotten: list[Path] = []
    before = lake.files(forget_damaged=forgotten)
    plan = planner.plan(found, before, settle_s)
    plan.remarks += [f"{path} was damaged, so its log is read again." for path in forgotten]

    done = set(run(_batched(plan.jobs))) if plan.jobs else set()
    files = lake.files()
    # Each round carries the count one file further along a test that is in several.
    for _ in files:
        jobs = planner.relabelling(files)
        if not jobs or not (relabelled := run(_batched(jobs))):
            break
        done.update(relabelled)
        files = lake.files()
    lake.sweep(files)
    named = {path.resolve() for path in logs}
    return summarise_ingest(found, named, plan, done, before, files)


def check_files(logs: Sequence[Path], settings: Settings, suites: Suites) -> IngestResult:
    """What an ingest into an empty lake would find. Nothing is kept."""
    with tempfile.TemporaryDirectory(prefix="socpipe-check-") as folder:
        lake = Lake(Store(Path(folder)))

        def run(batches: list[list[Job]]) -> list[Path]:
            return [
                path for jobs in batches for path in take_in_batch(lake, jobs, settings, suites)
            ]

        result = fill_lake(lake, logs, settings, suites, run)
    if not (result.ingested or result.quarantined):
        raise SocpipeError(f"There is no log in {', '.join(map(str, logs))}. Check the path.")
    return result


def _batched(jobs: list[Job]) -> list[list[Job]]:
    """Small files share a batch, because a task and a validation each have a fixed cost."""
    batches: list[list[Job]] = []
    size = 0
    for job in jobs:
        job_size = job.path.stat().st_size if job.path.exists() else 0
        if not batches or len(batches[-1]) == _BATCH_FILES or size + job_size > _BATCH_BYTES:
            batches.append([])
            size = 0
        batches[-1].append(job)
        size += job_size
    return batches
