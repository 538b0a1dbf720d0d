"""Doing a batch of jobs. Each file's record is written last, and makes its logs visible."""

from collections.abc import Callable, Sequence
from pathlib import Path

from socpipe.evaluation.record import ContractOutcome
from socpipe.labels import Batches, VoltageLimits
from socpipe.pipeline.intake.drafting import DraftLog, draft_file
from socpipe.pipeline.intake.jobs import Job
from socpipe.pipeline.intake.succession import succeeding
from socpipe.settings import Settings
from socpipe.storage.lake.lake import BLOBS, Lake
from socpipe.storage.lake.records import StoredLog, breaches
from socpipe.storage.lake.stamps import stamp_of

Checker = Callable[[Sequence[tuple[Batches, VoltageLimits]]], list[list[ContractOutcome]]]
"""Runs the contracts on several labelled logs at once."""


def take_in(lake: Lake, jobs: Sequence[Job], settings: Settings, check: Checker) -> list[Path]:
    """Do the jobs, and return the paths of the files that now have a new record.

    The others could not be read while they were being written; they are left for next time.
    """
    with lake.store.scratch() as scratch:
        drafts = [draft for job in jobs if (draft := draft_file(lake, job, settings, scratch))]
        labelled = [(each.batches, each.log.limits) for draft in drafts for each in draft.logs]
        outcomes = iter(check(labelled))
        for draft in drafts:
            job = draft.job
            logs = [_judged(lake, each, next(outcomes), job.from_lake) for each in draft.logs]
            lake.remember(succeeding(job.earlier, draft.file, logs), job.earlier)
    return [draft.job.path for draft in drafts]


def _judged(
    lake: Lake, draft: DraftLog, outcomes: list[ContractOutcome], from_lake: bool
) -> StoredLog:
    errors = breaches(outcomes, "error")
    verdict: dict[str, object] = {
        "passed": [(o.suite, o.expectation, o.severity) for o in outcomes if o.passed],
        "failed": [outcome for outcome in outcomes if not outcome.passed],
        "quarantined": " ".join(errors),
    }
    # The lake may hold the only copy of these rows, and a mistyped setting must not cost them.
    if from_lake or not errors:
        key = lake.store.put_blob(draft.path, BLOBS)
        verdict["quarantined_blob" if errors else "blob"] = key
        verdict["blob_stamp"] = stamp_of(lake.store.path(key))
    return draft.log.model_copy(update=verdict)
