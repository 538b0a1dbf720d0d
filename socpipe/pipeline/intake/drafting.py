"""Reading and labelling one file, into scratch files that the contracts have yet to judge."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from socpipe.columns import REFERENCE_SOC
from socpipe.labels import Batches, plan_labels
from socpipe.logs import read_logs
from socpipe.notes import Note
from socpipe.pipeline.intake.contexts import context_notes
from socpipe.pipeline.intake.jobs import Job
from socpipe.pipeline.intake.refusals import is_stray, is_the_files_fault, refusal
from socpipe.pipeline.intake.summary import Summariser
from socpipe.settings import Settings
from socpipe.storage.lake.fingerprint import Fingerprinter
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.parquet import read_batches, write_batches
from socpipe.storage.lake.records import Context, RawFile, StoredLog, location_of
from socpipe.storage.lake.stamps import if_trustworthy, stamp_of
from socpipe.storage.store import file_sha256


@dataclass(frozen=True)
class DraftLog:
    log: StoredLog
    path: Path

    def batches(self) -> Iterator[pl.DataFrame]:
        return read_batches(self.path)


@dataclass(frozen=True)
class Draft:
    job: Job
    file: RawFile
    logs: list[DraftLog]


@dataclass(frozen=True)
class _Source:
    part: str | None
    format: str
    notes: Sequence[Note]
    rows: int
    batches: Batches


def draft_file(lake: Lake, job: Job, settings: Settings, scratch: Path) -> Draft | None:
    """None if the file could not be read and changed meanwhile: it is still being written."""
    if job.from_lake and job.earlier:
        file = job.earlier.model_copy(update={"recipe": job.recipe, "name": job.name})
        sources = [_stored_source(lake, log) for log in job.earlier.logs if log.stored_rows]
        return Draft(job, file, [_label(each, file, job, settings, scratch) for each in sources])

    stamp = stamp_of(job.path)
    file = RawFile(
        location=location_of(job.path),
        name=job.name,
        sha256="",
        stamp=if_trustworthy(stamp),
        recipe=job.recipe,
    )
    try:
        sha256 = file_sha256(job.path)
        file = file.model_copy(update={"sha256": sha256, "logs_sha256": sha256})
        sources = [
            _Source(log.part, log.format, log.notes, log.rows, log.batches)
            for log in read_logs(job.path, settings.facts_about(job.name))
        ]
        return Draft(job, file, [_label(each, file, job, settings, scratch) for each in sources])
    except (Exception, pl.exceptions.PanicException) as error:
        if not is_the_files_fault(error):
            raise
        if stamp is None or stamp_of(job.path) != stamp:
            return None
        refused = {"refusal": refusal(job.path, error), "stray": is_stray(job.path, error)}
        return Draft(job, file.model_copy(update=refused), [])


def _stored_source(lake: Lake, log: StoredLog) -> _Source:
    def batches() -> Iterator[pl.DataFrame]:
        return (batch.drop(REFERENCE_SOC) for batch in lake.batches(log))

    return _Source(log.part, log.format, log.reading_notes, log.summary.rows, batches)


def _label(source: _Source, file: RawFile, job: Job, settings: Settings, scratch: Path) -> DraftLog:
    context = _context(job, source.part)
    facts = settings.facts_about(job.name)
    if context.continues:
        facts = facts.model_copy(update={"start_soc": context.start_soc})
    labelling = plan_labels(source.batches, settings, facts, aged_ah=context.aged_ah)
    summary, fingerprint = Summariser(source.rows), Fingerprinter(labelling.span_s)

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
        label_notes=[*labelling.notes, *context_notes(context, settings)],
        limits=labelling.limits,
        capacity_ah=labelling.typical_capacity_ah,
        summary=summary.result(),
        fingerprint=fingerprint.result(),
        context=context,
    )
    return DraftLog(log, path)


def _context(job: Job, part: str | None) -> Context:
    earlier = job.earlier.logs if job.earlier else []
    return next((job.contexts[log.id] for log in earlier if log.part == part), Context())
