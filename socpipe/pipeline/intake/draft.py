"""Reading and labelling one file, into scratch files that the contracts have yet to judge."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from socpipe.columns import AMBIENT_TEMPERATURE, REFERENCE_SOC
from socpipe.history.labels import Batches, plan_labels
from socpipe.logs import read_logs
from socpipe.notes import Note
from socpipe.pipeline.catalogue.fingerprint import Fingerprinter
from socpipe.pipeline.intake.contexts import context_notes
from socpipe.pipeline.intake.plan import Job, if_reliable
from socpipe.pipeline.intake.refusals import concerns_one_file, is_stray, refusal
from socpipe.pipeline.intake.summary import Summariser
from socpipe.settings import LogFacts, Settings
from socpipe.settings.logs import RAW_FILE_FACTS
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.parquet import read_batches, write_batches
from socpipe.storage.lake.records import Context, RawFile, StoredLog, location_of
from socpipe.storage.sources import fetch, stamp_of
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
        file, facts = job.earlier, job.earlier.facts_now(settings)
        as_read = (file.facts or facts).model_dump(include=set(RAW_FILE_FACTS))
        fresh = {"recipe": job.recipe, "name": job.name, "facts": facts.model_copy(update=as_read)}
        file = file.model_copy(update=fresh | {"refusal": file.refusal if file.unread else ""})
        sources = [_stored_source(lake, log, facts) for log in file.logs if log.stored_rows]
        return Draft(job, file, [_label(each, file, job, settings, scratch) for each in sources])

    draft = _from_raw_file(job, settings, scratch)
    # A library may take a passing fault of the disk for damage, so no first refusal is final.
    if draft and draft.file.refusal:
        draft = _from_raw_file(job, settings, scratch)
    earlier = job.earlier
    if not (draft and draft.file.unread and earlier) or earlier.recipe in ("", job.recipe):
        return draft
    if not any(log.stored_rows for log in earlier.logs):
        return draft
    # Its stored rows stay in use meanwhile, so they must follow today's settings.
    unread = {"sha256": "", "stamp": None, "refusal": draft.file.refusal}
    job = replace(job, from_lake=True, earlier=earlier.model_copy(update=unread))
    return draft_file(lake, job, settings, scratch)


def _from_raw_file(job: Job, settings: Settings, scratch: Path) -> Draft | None:
    unread = RawFile(
        location=location_of(job.path),
        name=job.name,
        sha256="",
        stamp=None,
        recipe=job.recipe,
        facts=settings.facts_about(job.name),
    )
    file, stamp, local = unread, None, Path(job.path)
    try:
        if (stamp := stamp_of(job.path)) is None:
            return None
        local = fetch(job.path, scratch / "raw")
        with ThreadPoolExecutor(1) as thread:
            hashing = thread.submit(file_sha256, local)
            try:
                logs = read_logs(local, settings.facts_about(job.name))
            finally:
                hashes = dict.fromkeys(("sha256", "logs_sha256"), hashing.result())
                file = unread.model_copy(update={**hashes, "stamp": if_reliable(job.path, stamp)})
        sources = [_Source(log.part, log.format, log.notes, log.rows, log.batches) for log in logs]
        return Draft(job, file, [_label(each, file, job, settings, scratch) for each in sources])
    except (Exception, pl.exceptions.PanicException) as error:
        if not concerns_one_file(error):
            raise
        with suppress(OSError):
            if stamp and stamp_of(job.path) != stamp:
                return None
        refused = {"refusal": refusal(local, error), "stray": is_stray(local, error)}
        file = unread if isinstance(error, OSError) else file
        return Draft(job, file.model_copy(update=refused), [])


def _stored_source(lake: Lake, log: StoredLog, facts: LogFacts) -> _Source:
    stated_c = facts.ambient_temperature_celsius
    stated = {} if stated_c is None else {AMBIENT_TEMPERATURE: stated_c}

    def batches() -> Iterator[pl.DataFrame]:
        return (batch.drop(REFERENCE_SOC).with_columns(**stated) for batch in lake.batches(log))

    return _Source(log.part, log.format, log.reading_notes, log.summary.rows, batches)


def _label(source: _Source, file: RawFile, job: Job, settings: Settings, scratch: Path) -> DraftLog:
    context = _context(job, source.part)
    facts = file.facts_now(settings)
    if context.continues:
        facts = facts.model_copy(update={"start_soc": context.start_soc})
    labelling = plan_labels(source.batches, settings, facts, aged_ah=context.aged_ah)
    summary, fingerprint = Summariser(source.rows, settings), Fingerprinter(labelling.span_s)

    def observed() -> Iterator[pl.DataFrame]:
        for batch in labelling.apply(source.batches()):
            summary.add(batch)
            fingerprint.add(batch)
            yield batch

    path = scratch / f"{uuid.uuid4().hex}.parquet"
    write_batches(observed(), path)
    log = StoredLog(
        id=hashlib.sha256(f"{file.logs_sha256} {source.part}".encode()).hexdigest()[:16],
        name=file.log_name(source.part),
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
