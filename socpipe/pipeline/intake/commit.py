"""Doing a batch of jobs. Each file's record is written last, and makes its logs visible."""

from collections.abc import Callable, Sequence

from socpipe.evaluation.record import ContractOutcome
from socpipe.history.labels import Batches, VoltageLimits
from socpipe.pipeline.catalogue.fingerprint import overlap
from socpipe.pipeline.intake.draft import DraftLog, draft_file
from socpipe.pipeline.intake.plan import Job
from socpipe.settings import Settings
from socpipe.storage import Location
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.records import RawFile, Retired, StoredLog, breaches

Checker = Callable[[Sequence[tuple[Batches, VoltageLimits]]], list[list[ContractOutcome]]]
"""Runs the contracts on several labelled logs at once."""


def take_in(lake: Lake, jobs: Sequence[Job], settings: Settings, check: Checker) -> list[Location]:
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
            lake.remember(_succeeding(job.earlier, draft.file, logs), job.earlier)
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
        key, verdict["blob_stamp"] = lake.add_rows(draft.path)
        verdict["quarantined_blob" if errors else "blob"] = key
    return draft.log.model_copy(update=verdict)


def _succeeding(earlier: RawFile | None, file: RawFile, logs: list[StoredLog]) -> RawFile:
    """The new record, with what it inherits from the one that it replaces."""
    if earlier is None:
        return file.model_copy(update={"logs": logs})
    if file.unread and not file.logs_sha256:
        return earlier.model_copy(update={"sha256": "", "stamp": None, "refusal": file.refusal})
    changed = file.logs_sha256 != earlier.logs_sha256
    was_sound = earlier.recipe == file.recipe and any(log.blob for log in earlier.logs)
    if changed and was_sound and not any(log.blob for log in logs):
        return _with_sound_version(earlier, file, logs)

    unclaimed, renewed = list(earlier.logs), []
    for log in logs:
        before = next((old for old in unclaimed if _is_later_self(log, old, changed)), None)
        if before:
            unclaimed.remove(before)
        renewed.append(log.model_copy(update={"id": before.id}) if before else log)
    retired = [Retired(id=old.id, fingerprint=old.fingerprint) for old in unclaimed]
    return file.model_copy(update={"logs": renewed, "retired": earlier.retired + retired})


def _with_sound_version(earlier: RawFile, file: RawFile, logs: list[StoredLog]) -> RawFile:
    """The file may have been caught half-written, so what was sound stays until it is mended."""
    cause = file.refusal or " ".join(log.quarantined for log in logs)
    kept = {name: getattr(earlier, name) for name in ("logs", "logs_sha256", "retired")}
    refusal = f"{cause} Its earlier, sound version stays in use."
    return file.model_copy(update={**kept, "refusal": refusal, "stray": False})


def _is_later_self(log: StoredLog, old: StoredLog, file_changed: bool) -> bool:
    if not file_changed:
        return log.part == old.part
    if overlap(log.fingerprint, old.fingerprint):
        return True
    # A few dozen rows have no landmarks; fewer still could be the opening of any test.
    too_short_to_tell = len(old.fingerprint.hashes) < 8 and old.summary.rows >= 20
    return too_short_to_tell and log.summary.first == old.summary.first
