"""Reading, checking and storing files. Each file's record is written last, and makes it visible."""

import hashlib
import re
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import polars as pl

from socpipe.columns import AMBIENT_TEMPERATURE
from socpipe.data_contracts import Suites, check_logs
from socpipe.errors import LogError, SocpipeError
from socpipe.evaluation.record import ContractOutcome
from socpipe.files import is_disk_full
from socpipe.history.catalogue import Alone
from socpipe.history.counting import Batches
from socpipe.history.fingerprint import Fingerprinter, overlap
from socpipe.history.survey import survey_log
from socpipe.logs import NotALogError, read_logs
from socpipe.notes import printable
from socpipe.pipeline.ingest_plan import Job, if_reliable, installed_extras
from socpipe.settings import Settings
from socpipe.settings.logs import RAW_FILE_FACTS
from socpipe.storage import DamagedFileError, Location
from socpipe.storage.lake import Lake, read_batches, write_batches
from socpipe.storage.raw_files import RawFile, StoredLog, location_of
from socpipe.storage.sources import fetch, stamp_of
from socpipe.storage.store import file_sha256

# Contents alone decide how a file is read. The ending only decides whether failing is a fault.
_DATA_ENDING = re.compile(r"\.(csv|tsv|xlsx?|mat|parquet|mp[tr]|ndax?)(\.|$)", re.IGNORECASE)


def take_in(lake: Lake, jobs: Sequence[Job], settings: Settings, suites: Suites) -> list[Location]:
    """Do the jobs, and return the paths of the files that now have a new record.

    The others could not be read while they were being written; they are left for next time.
    Until a log is stored, its `rows_id` is the path of a scratch file.
    """
    with lake.store.scratch() as scratch:
        files = [(job, file) for job in jobs if (file := _read(lake, job, settings, scratch))]
        logs = [(Alone.of(log.survey), Path(log.rows_id)) for _, f in files for log in f.logs]
        labelled = [(partial(e.rows, partial(read_batches, p)), e.labels.limits) for e, p in logs]
        outcomes = iter(check_logs(labelled, settings, suites))
        for job, file in files:
            stored = [_stored(lake, log, next(outcomes)) for log in file.logs]
            _commit(lake, job, file.replace(logs=stored))
    return [job.path for job, _ in files]


def _read(lake: Lake, job: Job, settings: Settings, scratch: Path) -> RawFile | None:
    """None if the file could not be read and changed meanwhile: it is still being written."""
    if job.from_lake and job.earlier:
        file = job.earlier.replace(refusal="", recipe=job.recipe, ignored=False)
    else:
        read = _from_raw_file(job, settings, scratch)
        # A library may take a passing fault of the disk for damage, so no first refusal is final.
        if read and read.refusal:
            read = _from_raw_file(job, settings, scratch)
        if not read or read.sha256 or not job.earlier:
            return read
        file = read  # Its stored rows stay in use meanwhile, so they must follow today's settings.

    stated_c = job.facts.ambient_temperature_celsius
    stated = {} if stated_c is None else {AMBIENT_TEMPERATURE: stated_c}

    def again(log: StoredLog) -> StoredLog:
        def batches() -> Iterator[pl.DataFrame]:
            return (batch.with_columns(**stated) for batch in lake.batches(log))

        facts = job.facts.model_copy(update=log.facts.model_dump(include=set(RAW_FILE_FACTS)))
        return _surveyed(batches, job, settings, scratch, **dict(log) | {"facts": facts})

    return file.replace(logs=[again(log) for log in job.earlier.logs])


def _from_raw_file(job: Job, settings: Settings, scratch: Path) -> RawFile | None:
    unread = RawFile(location=location_of(job.path), name=job.name, recipe=job.recipe)
    file, stamp, local = unread, None, Path(job.path)
    try:
        if (stamp := stamp_of(job.path)) is None:
            return None
        local = fetch(job.path, scratch / "raw")
        with ThreadPoolExecutor(1) as thread:
            hashing = thread.submit(file_sha256, local)
            try:
                logs = read_logs(local, job.facts, settings)
            finally:
                file = unread.replace(sha256=hashing.result(), stamp=if_reliable(job.path, stamp))
        source = {"folder": str(job.path.parent), "facts": job.facts, "raw_sha256": file.sha256}
        surveyed = []
        for log in logs:
            id = hashlib.sha256(f"{file.sha256} {log.part}".encode()).hexdigest()[:16]
            own = {"id": id, "part": log.part, "format": log.format, "notes": log.notes}
            surveyed.append(_surveyed(log.batches, job, settings, scratch, **source, **own))
        return file.replace(logs=surveyed)
    except (Exception, pl.exceptions.PanicException) as error:
        # Even a bad sector, or a fault of our own that one file sets off, must not stop the others.
        is_general = isinstance(error, SocpipeError | MemoryError) or is_disk_full(error)
        if is_general and not isinstance(error, LogError):
            raise
        with suppress(OSError):
            if stamp and stamp_of(job.path) != stamp:
                return None
        is_curve = isinstance(curve := settings.ocv_table, Path) and curve.name == job.path.name
        is_stray = isinstance(error, NotALogError) and not _DATA_ENDING.search(local.name)
        return (unread if isinstance(error, OSError) else file).replace(
            refusal=_refusal(local, error),
            stray=is_stray or is_curve,
            libraries=installed_extras(),
        )


def _refusal(path: Path, error: BaseException) -> str:
    """The cause, without the path: wherever it is shown, the log's name stands before it."""
    if isinstance(error, LogError):
        cause = str(error).removeprefix(printable(str(path))).lstrip(":, ")
    elif isinstance(error, OSError):
        cause = f"It cannot be read: {error.strerror or error}. The next ingest tries again."
    else:
        cause = f"It stopped socpipe in a way that is not foreseen ({error!r}). Please report this."
    return printable(cause)


def _surveyed(
    batches: Batches, job: Job, settings: Settings, scratch: Path, **known: object
) -> StoredLog:
    survey = survey_log(batches(), settings, job.facts.start_soc)
    fingerprinter = Fingerprinter((survey.first.time_s, survey.last.time_s))
    path = scratch / f"{uuid.uuid4().hex}.parquet"
    write_batches(map(fingerprinter.add, batches()), path)
    found = {"survey": survey, "fingerprint": fingerprinter.result(), "rows_id": str(path)}
    return StoredLog.model_validate(known | found | {"file_name": job.name})


def _stored(lake: Lake, log: StoredLog, outcomes: list[ContractOutcome]) -> StoredLog:
    """A quarantined log is stored too: the fault may lie in a setting, and its raw file may go."""
    key, stamp = lake.add_rows(Path(log.rows_id))
    passed = tuple((o.suite, o.expectation, o.severity) for o in outcomes if o.passed)
    failed = tuple(outcome for outcome in outcomes if not outcome.passed)
    log = log.replace(rows_id=key, rows_stamp=stamp, passed=passed, failed=failed)
    return log.replace(quarantined=" ".join(log.breaches("error")))


def _commit(lake: Lake, job: Job, file: RawFile) -> None:
    """Stored rows are let go only for a log that holds them all, or for their own raw file."""
    olds, retired = (job.earlier.logs, job.earlier.retired) if job.earlier else ([], {})
    sha256 = file.logs[0].raw_sha256 if file.logs else file.sha256
    is_same = not olds or olds[0].raw_sha256 == sha256
    if is_same and not file.logs:  # New settings cannot read it.
        file = file.replace(logs=[old.replace(quarantined=file.refusal) for old in olds])
    only_here = [o for o in olds if not (is_same or any(_replaces(lake, n, o) for n in file.logs))]
    if only_here and job.earlier:
        lake.remember(_earlier_version(job.earlier, only_here), None)

    unclaimed, logs = list(olds), []
    for log in file.logs:
        selves = (o for o in unclaimed if (o.part == log.part if is_same else _has_grown(o, log)))
        if before := next(selves, None):
            unclaimed.remove(before)
        logs.append(log.replace(id=before.id) if before else log)
    retired = retired | {old.id: old.fingerprint for old in unclaimed if old not in only_here}
    let_go = file.replace(logs=[old for old in olds if old not in only_here])
    lake.remember(file.replace(logs=logs, retired=retired), let_go)


def _replaces(lake: Lake, log: StoredLog, old: StoredLog) -> bool:
    """A file that has grown bad may have been caught half-written, so what was sound stays."""
    try:
        return bool(old.quarantined or not log.quarantined) and lake.begins_with(log, old)
    except DamagedFileError as damage:
        return damage.path == lake.store.path(old.rows_id)


def _earlier_version(file: RawFile, logs: list[StoredLog]) -> RawFile:
    """A record of its own, like that of a file that has gone. Its name fits the same globs."""
    sha256, (folder, slash, name) = logs[0].raw_sha256, file.name.rpartition("/")
    stem, dot, suffixes = name.partition(".")
    name = f"{folder}{slash}{stem} (earlier {sha256[:6]}){dot}{suffixes}"
    logs = [log.replace(file_name=name, was=file.name) for log in logs]
    location = f"{file.location}%23{sha256[:16]}"
    return RawFile(location=location, name=name, recipe=file.recipe, sha256=sha256, logs=logs)


def _has_grown(old: StoredLog, log: StoredLog) -> bool:
    # A few dozen rows have no landmarks; fewer still could be the opening of any test.
    too_short_to_tell = len(old.fingerprint.hashes) < 8 and old.survey.rows >= 20
    starts = {(each.survey.first, each.survey.began_unix_s) for each in (old, log)}
    is_alike = overlap(log.fingerprint, old.fingerprint) or (too_short_to_tell and len(starts) == 1)
    return is_alike and log.survey.rows >= old.survey.rows
