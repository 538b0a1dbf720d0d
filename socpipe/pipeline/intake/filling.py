"""One ingest from start to end. Who does the jobs, and where, is the caller's business."""

from collections.abc import Callable, Sequence
from pathlib import Path

from socpipe.logs import find_logs
from socpipe.pipeline.intake.contexts import relabelling_jobs
from socpipe.pipeline.intake.jobs import Job, batched
from socpipe.pipeline.intake.planning import Planner
from socpipe.pipeline.intake.tally import tally
from socpipe.report.wording import printable
from socpipe.settings import Settings
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.result import IngestResult

_OWN_FOLDERS = {
    "checkpoints",
    "contracts",
    "health",
    "lake",
    "locks",
    "models",
    "prefect",
    "reports",
    "scores",
    "scratch",
    "trials",
}

BatchRunner = Callable[[list[list[Job]]], list[Path]]
"""Calls `take_in` for each batch, here or elsewhere, and joins what they return."""


def fill_lake(
    lake: Lake,
    logs: Sequence[Path],
    settings: Settings,
    contracts_id: str,
    run: BatchRunner,
    settle_s: float = 0.0,
) -> IngestResult:
    """`contracts_id` changes when the contracts do. Files younger than `settle_s` are left."""
    settings.rated_capacity_ah()
    named = {path.resolve() for path in logs}
    given = {log.path.resolve(): printable(log.name) for log in find_logs(logs)}
    if lake.store.root in named:
        given = {path: name for path, name in given.items() if not _is_ours(path, lake.store.root)}
    before, mended = lake.mend_records()
    plan = Planner(lake, settings, contracts_id).plan(given, before, settle_s)
    plan.remarks += mended

    def do(jobs: list[Job]) -> set[Path]:
        return set(run(batched(jobs, shared_out=settings.dask is not None))) if jobs else set()

    done = do(plan.jobs)
    files = lake.files()
    # Each round carries the count one file further along a test that is in several.
    for _ in range(len(files) + 1):
        if not (relabelled := do(relabelling_jobs(lake, files, settings))):
            break
        done.update(relabelled)
        files = lake.files()
    lake.sweep(files)
    return tally(given, named, plan, done, before, files)


def _is_ours(path: Path, workspace: Path) -> bool:
    """A lab may keep its logs in the workspace's folder, beside what socpipe writes there."""
    if not path.is_relative_to(workspace):
        return False
    first, *below = path.relative_to(workspace).parts
    return first in _OWN_FOLDERS if below else path.suffix in (".json", ".toml", ".yaml")
