"""One ingest from start to end. Who does the jobs, and where, is the caller's business."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePath

from pydantic import BaseModel

from socpipe.notes import printable
from socpipe.pipeline.intake.contexts import relabelling_jobs
from socpipe.pipeline.intake.plan import IngestPlan, Job, Planner, if_reliable, shared_recipe
from socpipe.pipeline.intake.refusals import is_remedied
from socpipe.pipeline.intake.result import IngestResult, tally
from socpipe.settings import Settings
from socpipe.storage import DamagedFileError, Location, locate, resolved
from socpipe.storage.lake.lake import Lake, Listing
from socpipe.storage.roles import Roles
from socpipe.storage.sources import Found, find_raw_logs
from socpipe.storage.workspace import is_own_key

_LAST_INGEST = "last-ingest.json"
_BATCH_FILES = 64
_BATCH_BYTES = 32_000_000
_SHARES = 8

BatchRunner = Callable[[list[list[Job]]], list[Location]]
"""Calls `take_in` for each batch, here or elsewhere, and joins what they return."""


class _LastIngest(BaseModel):
    """What an ingest finds for as long as no listing and no setting changes."""

    digest: str
    result: IngestResult
    refusals: set[str]


def fill_lake(
    lake: Lake,
    logs: Sequence[Location],
    settings: Settings,
    contracts_id: str,
    run: BatchRunner,
    settle_s: float = 0.0,
) -> IngestResult:
    """`contracts_id` changes when the contracts do. Files younger than `settle_s` are left."""
    settings.rated_capacity_ah()
    logs = [locate(path) for path in logs]
    named = {resolved(path) for path in logs}
    found = _find(logs, lake.store.root if lake.store.root in named else None)
    given = found.logs
    # A file server's clock may run a little ahead of ours.
    waiting = {p for p, log in given.items() if log.stamp and abs(log.stamp.age_s) < settle_s}
    stamps_hold = all(if_reliable(p, log.stamp) for p, log in given.items() if p not in waiting)

    def digest(listing: Listing) -> str:
        aged = settings.label_capacity == "aged"
        inputs = [
            # What only time brings about, such as the sweep, is seen to once a day.
            datetime.now(UTC).date(),
            shared_recipe(settings, contracts_id),
            settings.model_dump_json(include={"logs"}),
            sorted(map(str, named)),
            [(str(p), log.name, p in waiting or log.stamp) for p, log in given.items()],
            found.passed_over,
            sorted(listing.items()),
            sorted(lake.store.backend.list("health").items()) if aged else None,
        ]
        return hashlib.sha256(json.dumps(inputs, default=ascii).encode()).hexdigest()

    def do(jobs: list[Job]) -> set[Location]:
        return set(run(_batched(jobs, shared_out=settings.dask is not None))) if jobs else set()

    listing = lake.listing()
    if logs and (result := _as_last_time(lake, digest(listing), found)):
        return result
    before, mended = lake.mend_records(listing)
    plan = Planner(lake, listing, settings, contracts_id).plan(
        given if logs else None, waiting, before
    )
    plan.remarks += mended
    done = do(plan.jobs)
    files = lake.files()
    known = {file.location for file in before}
    if versions := [file for file in files if file.was and file.location not in known]:
        plan.remarks += [
            f"{file.was} no longer holds all that it did, so those rows stay as {file.name}."
            for file in versions
        ]
        planner = Planner(lake, lake.listing(), settings, contracts_id)
        done |= do(planner.plan(None, set(), versions).jobs)
        files = lake.files()
    # Each round carries the count one file further along a test that is in several.
    for _ in range(len(files) + 1):
        if not (relabelled := do(relabelling_jobs(lake, files, settings))):
            break
        done.update(relabelled)
        files = lake.files()
    lake.sweep(files)

    roles = Roles(lake.store).given()
    result = tally(found, named, plan, done, before, files, settings, roles)
    unread = any(file.unread and file.path in given for file in files)
    if logs and stamps_hold and not unread and done >= {job.path for job in plan.jobs}:
        last = _LastIngest(
            digest=digest(lake.listing()),
            result=tally(
                found,
                named,
                IngestPlan([], waiting, plan.ignored),
                set(),
                files,
                files,
                settings,
                roles,
            )
            if done or plan.remarks
            else result,
            refusals={file.refusal for file in files},
        )
        lake.store.write(_LAST_INGEST, last.model_dump_json(exclude_defaults=True).encode())
    return result


def _find(logs: Sequence[Location], workspace: Location | None) -> Found:
    """`workspace` is given if it is one of `logs`: a lab may keep its logs beside our files."""
    found = find_raw_logs(logs)
    if any(each.may_hide_logs for each in found.passed_over):
        found = find_raw_logs(logs)  # The fault may have passed.
    if workspace:
        found.logs = {p: log for p, log in found.logs.items() if not _is_ours(p, workspace)}
    return found


def _is_ours(path: Location, workspace: Location) -> bool:
    inside = PurePath(path)
    return inside.is_relative_to(workspace) and is_own_key(inside.relative_to(workspace).as_posix())


def _as_last_time(lake: Lake, digest: str, found: Found) -> IngestResult | None:
    """With this, an idle ingest reads one record, however many logs there are."""
    last = None
    with suppress(DamagedFileError):
        last = lake.store.read_record(_LAST_INGEST, _LastIngest)
    paths = {log.name: path for path, log in found.logs.items()}
    if not last or last.digest != digest or len(paths) < len(found.logs):
        return None
    if any(map(is_remedied, last.refusals)):
        return None
    paths |= {printable(each.name): each.path for each in found.passed_over}
    result = last.result
    for each in [*result.unchanged, *result.quarantined, *result.skipped, *result.waiting]:
        each.path = paths[each.file]
    return result


def _batched(jobs: list[Job], shared_out: bool) -> list[list[Job]]:
    """Small files share a batch, because a task and a validation each have a fixed cost.

    Work that is `shared_out` among workers is cut finer, so that none of them idles.
    """
    most_files = min(_BATCH_FILES, 1 + len(jobs) // _SHARES) if shared_out else _BATCH_FILES
    batches: list[list[Job]] = []
    batch_bytes = 0
    for job in jobs:
        is_full = batch_bytes + job.size_bytes > _BATCH_BYTES
        if not batches or is_full or len(batches[-1]) == most_files:
            batches.append([])
            batch_bytes = 0
        batches[-1].append(job)
        batch_bytes += job.size_bytes
    return batches
