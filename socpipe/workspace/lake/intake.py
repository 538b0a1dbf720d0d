"""One raw file's way into the lake: read, label, check, store."""

import errno
import hashlib
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from socpipe.columns import REFERENCE_SOC
from socpipe.errors import LogError, SocpipeError
from socpipe.labels import VoltageLimits, plan_labels
from socpipe.logs import NotALogError, read_logs
from socpipe.notes import Note
from socpipe.report.record import ContractOutcome
from socpipe.report.wording import printable
from socpipe.settings import Settings
from socpipe.workspace.lake.fingerprint import Fingerprinter, overlap
from socpipe.workspace.lake.lake import BLOBS, Lake
from socpipe.workspace.lake.parquet import read_batches, write_batches
from socpipe.workspace.lake.records import (
    Context,
    RawFile,
    Retired,
    StoredLog,
    if_settled,
    location_of,
    stamp_of,
)
from socpipe.workspace.lake.summary import Summariser
from socpipe.workspace.store import file_sha256

Batches = Callable[[], Iterable[pl.DataFrame]]
Checker = Callable[[Sequence[tuple[Batches, VoltageLimits]]], list[list[ContractOutcome]]]
"""Runs the contracts on several labelled logs at once."""

# Contents alone decide how a file is read. The ending only decides whether failing is a fault.
_DATA_ENDINGS = {
    ".csv",
    ".tsv",
    ".xls",
    ".xlsx",
    ".mat",
    ".parquet",
    ".mpt",
    ".mpr",
    ".nda",
    ".ndax",
}


@dataclass(frozen=True)
class Job:
    path: Path
    name: str
    recipe: str
    earlier: RawFile | None = None
    from_lake: bool = False
    """Label `earlier`'s stored rows anew, and leave the raw file alone."""
    contexts: dict[str, Context] = field(default_factory=dict)
    """By log id."""


@dataclass(frozen=True)
class _Source:
    part: str | None
    format: str
    notes: Sequence[Note]
    rows: int
    batches: Batches


_Draft = tuple[StoredLog, Path]


def take_in(lake: Lake, jobs: Sequence[Job], settings: Settings, check: Checker) -> list[Path]:
    """Do the jobs, and return the paths of the files that now have a new record.

    The others could not be read while they were being written; they are left for next time.
    """
    with lake.store.scratch() as scratch:
        drafted = [
            (job, *result) for job in jobs if (result := _draft(lake, job, settings, scratch))
        ]
        drafts = [draft for _, _, each in drafted for draft in each]
        outcomes = iter(check([(_reader(path), log.limits) for log, path in drafts]))
        for job, file, each in drafted:
            logs = [_judged(lake, log, path, next(outcomes)) for log, path in each]
            lake.remember(_succeeding(job.earlier, file, logs), job.earlier)
    return [file.path for _, file, _ in drafted]


def _draft(
    lake: Lake, job: Job, settings: Settings, scratch: Path
) -> tuple[RawFile, list[_Draft]] | None:
    if job.from_lake and job.earlier:
        file = job.earlier.model_copy(update={"recipe": job.recipe, "name": job.name})
        sources = [_stored_source(lake, log) for log in job.earlier.logs if log.blob]
        return file, [_labelled(source, file, job, settings, scratch) for source in sources]

    stamp = stamp_of(job.path)
    file = RawFile(
        location=location_of(job.path),
        name=job.name,
        sha256="",
        stamp=if_settled(stamp),
        recipe=job.recipe,
    )
    try:
        sha256 = file_sha256(job.path)
        file = file.model_copy(update={"sha256": sha256, "logs_sha256": sha256})
        sources = [
            _Source(log.part, log.format, log.notes, log.rows, log.batches)
            for log in read_logs(job.path, settings.facts_about(job.name))
        ]
        return file, [_labelled(source, file, job, settings, scratch) for source in sources]
    except (Exception, pl.exceptions.PanicException) as error:
        if not _is_the_files_fault(error):
            raise
        if stamp is None or stamp_of(job.path) != stamp:
            return None
        looks_like_data = _DATA_ENDINGS & {suffix.lower() for suffix in job.path.suffixes}
        stray = isinstance(error, NotALogError) and not looks_like_data
        return file.model_copy(update={"refusal": _refusal(job, error), "stray": stray}), []


def _is_the_files_fault(error: BaseException) -> bool:
    """Even a fault of our own that one file sets off must not stop the others."""
    if isinstance(error, LogError | PermissionError | FileNotFoundError):
        return True
    disk_full = os.strerror(errno.ENOSPC) in str(error)
    return not (disk_full or isinstance(error, SocpipeError | OSError | MemoryError))


def _refusal(job: Job, error: BaseException) -> str:
    if isinstance(error, LogError):
        cause = str(error).removeprefix(str(job.path)).lstrip(":, ")
    elif isinstance(error, OSError):
        cause = f"It cannot be opened: {error.strerror}."
    else:
        cause = f"It stopped socpipe in a way that is not foreseen ({error!r}). Please report this."
    return "\n".join(map(printable, cause.splitlines()))


def _stored_source(lake: Lake, log: StoredLog) -> _Source:
    def batches() -> Iterator[pl.DataFrame]:
        return (batch.drop(REFERENCE_SOC) for batch in lake.batches(log))

    return _Source(log.part, log.format, log.reading_notes, log.summary.rows, batches)


def _reader(path: Path) -> Batches:
    return lambda: read_batches(path)


def _labelled(
    source: _Source, file: RawFile, job: Job, settings: Settings, scratch: Path
) -> _Draft:
    earlier = _same_part(job.earlier, source.part)
    context = job.contexts.get(earlier.id, Context()) if earlier else Context()
    facts = settings.facts_about(job.name)
    if context.continues:
        facts = facts.model_copy(update={"start_soc": context.start_soc})
    labelling = plan_labels(source.batches, settings, facts, capacity_ah=context.capacity_ah)
    summary, fingerprint = Summariser(source.rows), Fingerprinter(source.rows)

    def observed() -> Iterator[pl.DataFrame]:
        for batch in labelling.apply(source.batches()):
            summary.add(batch)
            fingerprint.add(batch)
            yield batch

    path = scratch / f"{uuid.uuid4().hex}.parquet"
    write_batches(observed(), path)
    log = StoredLog(
        id=hashlib.sha256(f"{file.logs_sha256} {source.part}".encode()).hexdigest()[:16],
        name=job.name if source.part is None else f"{job.name} [{source.part}]",
        part=source.part,
        format=source.format,
        blob=None,
        unlabelled_because=labelling.unlabelled_because,
        reading_notes=list(source.notes),
        label_notes=[*labelling.notes, *_context_notes(context, settings)],
        contracts=[],
        limits=labelling.limits,
        summary=summary.result(),
        fingerprint=fingerprint.result(),
        context=context,
    )
    return log, path


def _context_notes(context: Context, settings: Settings) -> Iterator[Note]:
    if context.continues:
        yield Note(
            "repair",
            "A further file was joined to this test: its clock, voltage and current go on "
            f"{context.starts_after_s:g} s after the last row of the file before.",
        )
    if settings.label_capacity == "aged" and context.capacity_ah is None:
        yield Note(
            "warning",
            "No capacity is known for this log's date, so its labels count against the rated "
            "one. Run `socpipe health` on the cell's cycling logs.",
        )


def _judged(lake: Lake, log: StoredLog, path: Path, outcomes: list[ContractOutcome]) -> StoredLog:
    errors = [each for each in outcomes if not each.passed and each.severity == "error"]
    if errors:
        reason = " ".join(f'Breaks "{each.expectation}": {each.detail}' for each in errors)
        return log.model_copy(update={"contracts": outcomes, "quarantined": reason})
    blob = lake.store.put_blob(path, BLOBS)
    stored = {"blob": blob, "blob_stamp": stamp_of(lake.store.path(blob))}
    return log.model_copy(update={"contracts": outcomes, **stored})


def _succeeding(earlier: RawFile | None, file: RawFile, logs: list[StoredLog]) -> RawFile:
    """The new record, with what it inherits from the one that it replaces."""
    if earlier is None:
        return file.model_copy(update={"logs": logs})
    changed = file.logs_sha256 != earlier.logs_sha256
    sound = [log for log in earlier.logs if log.blob and earlier.recipe == file.recipe]
    if changed and sound and not any(log.blob for log in logs):
        # It may have been caught half-written, so what was sound in it stays until it is mended.
        refusal = file.refusal or " ".join(log.quarantined for log in logs)
        kept = {
            "logs": earlier.logs,
            "logs_sha256": earlier.logs_sha256,
            "retired": earlier.retired,
        }
        refusal += " Its earlier, sound version stays in use."
        return file.model_copy(update={**kept, "refusal": refusal, "stray": False})

    unclaimed, renewed = list(earlier.logs), []
    for log in logs:
        before = next((old for old in unclaimed if _is_later_self(log, old, changed)), None)
        if before:
            unclaimed.remove(before)
        renewed.append(log.model_copy(update={"id": before.id}) if before else log)
    retired = [Retired(id=old.id, fingerprint=old.fingerprint) for old in unclaimed]
    return file.model_copy(update={"logs": renewed, "retired": earlier.retired + retired})


def _is_later_self(log: StoredLog, old: StoredLog, file_changed: bool) -> bool:
    if not file_changed:
        return log.part == old.part
    if overlap(log.fingerprint, old.fingerprint):
        return True
    # A few dozen rows have no landmarks; fewer still could be the opening of any test.
    too_short_to_tell = len(old.fingerprint.hashes) < 8 and old.summary.rows >= 20
    return too_short_to_tell and log.summary.first == old.summary.first


def _same_part(file: RawFile | None, part: str | None) -> StoredLog | None:
    return next((log for log in file.logs if log.part == part), None) if file else None
