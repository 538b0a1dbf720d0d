"""Doing a batch of jobs. Each file's record is written last, and makes its logs visible."""

from collections.abc import Callable, Sequence

from socpipe.evaluation.record import ContractOutcome
from socpipe.history.labels import Batches, VoltageLimits
from socpipe.pipeline.catalogue.fingerprint import overlap
from socpipe.pipeline.intake.draft import DraftLog, draft_file
from socpipe.pipeline.intake.plan import Job
from socpipe.settings import Settings
from socpipe.storage import DamagedFileError, Location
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
            logs = [_judged(lake, each, next(outcomes)) for each in draft.logs]
            _commit(lake, draft.job.earlier, draft.file.model_copy(update={"logs": logs}))
    return [draft.job.path for draft in drafts]


def _judged(lake: Lake, draft: DraftLog, outcomes: list[ContractOutcome]) -> StoredLog:
    """A quarantined log is stored too: the fault may lie in a setting, and its raw file may go."""
    errors, (key, stamp) = breaches(outcomes, "error"), lake.add_rows(draft.path)
    verdict: dict[str, object] = {
        "passed": [(o.suite, o.expectation, o.severity) for o in outcomes if o.passed],
        "failed": [outcome for outcome in outcomes if not outcome.passed],
        "quarantined": " ".join(errors),
        "quarantined_blob" if errors else "blob": key,
        "blob_stamp": stamp,
    }
    return draft.log.model_copy(update=verdict)


def _commit(lake: Lake, earlier: RawFile | None, file: RawFile) -> None:
    """Stored rows are let go only for a log that holds them all."""
    if earlier is None:
        return lake.remember(file, None)
    if file.unread and not file.logs_sha256:
        unread = {"sha256": "", "stamp": None, "refusal": file.refusal}
        return lake.remember(earlier.model_copy(update=unread), earlier)
    changed = file.logs_sha256 != earlier.logs_sha256
    if not (changed or file.logs):
        # The same content, which new settings cannot read.
        logs = [log.in_quarantine(file.refusal) for log in earlier.logs]
        kept = {"logs": logs, "retired": earlier.retired, "facts": earlier.facts}
        return lake.remember(file.model_copy(update=kept), earlier)

    only_here = [
        old
        for old in earlier.logs
        if changed and old.stored_rows and not any(_replaces(lake, log, old) for log in file.logs)
    ]
    if only_here:
        lake.remember(_earlier_version(earlier, only_here), None)
    unclaimed, renewed = list(earlier.logs), []
    for log in file.logs:
        before = next((old for old in unclaimed if _is_later_self(log, old, changed)), None)
        if before:
            unclaimed.remove(before)
        renewed.append(log.model_copy(update={"id": before.id}) if before else log)
    retired = [Retired(id=o.id, fingerprint=o.fingerprint) for o in unclaimed if o not in only_here]
    let_go = [old for old in earlier.logs if old not in only_here]
    return lake.remember(
        file.model_copy(update={"logs": renewed, "retired": earlier.retired + retired}),
        earlier.model_copy(update={"logs": let_go}),
    )


def _replaces(lake: Lake, log: StoredLog, old: StoredLog) -> bool:
    """A file that has grown bad may have been caught half-written, so what was sound stays."""
    try:
        return bool(log.blob or not old.blob) and lake.begins_with(log, old)
    except DamagedFileError as damage:
        return damage.path == lake.store.path(old.stored_rows or "")


def _earlier_version(file: RawFile, logs: list[StoredLog]) -> RawFile:
    """A record of its own, like that of a file that has gone. Its name fits the same globs."""
    folder, slash, name = file.name.rpartition("/")
    stem, dot, suffixes = name.partition(".")
    version = RawFile(
        location=f"{file.location}%23{file.logs_sha256[:16]}",
        name=f"{folder}{slash}{stem} (earlier {file.logs_sha256[:6]}){dot}{suffixes}",
        was=file.name,
        sha256=file.logs_sha256,
        logs_sha256=file.logs_sha256,
        stamp=None,
        recipe=file.recipe,
        facts=file.facts,
    )
    named = [log.model_copy(update={"name": version.log_name(log.part)}) for log in logs]
    return version.model_copy(update={"logs": named})


def _is_later_self(log: StoredLog, old: StoredLog, file_changed: bool) -> bool:
    if not file_changed:
        return log.part == old.part
    if log.summary.rows < old.summary.rows:
        return False
    if overlap(log.fingerprint, old.fingerprint):
        return True
    # A few dozen rows have no landmarks; fewer still could be the opening of any test.
    too_short_to_tell = len(old.fingerprint.hashes) < 8 and old.summary.rows >= 20
    return too_short_to_tell and log.summary.first == old.summary.first
