"""Reading, checking and storing files. Each file's record is written last, and makes it visible."""

import gc
import hashlib
import os
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
import psutil

from socpipe.columns import AMBIENT_TEMPERATURE
from socpipe.data_contracts import LabelledLog, Suites, check_logs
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
from socpipe.storage import DamagedFileError, Location, Store
from socpipe.storage.lake import Lake, RawFile, StoredLog, location_of, read_batches, write_batches
from socpipe.storage.sources import fetch, stamp_of
from socpipe.storage.store import file_sha256

# Contents alone decide how a file is read. The ending only decides whether failing is a fault.
_DATA_ENDING = re.compile(r"\.(csv|tsv|xlsx?|mat|parquet|mp[tr]|ndax?)(\.|$)", re.IGNORECASE)
# Reading holds Python's lock, and a process takes as long to start as a hundred short logs to read.
_JOBS_FOR_A_PROCESS, _MOST_PROCESSES = 128, 8
_SHORT_BYTES = 1_000_000
# With two batches under way, the readers have one while this process checks and stores the other.
_READERS, _THIS_PROCESS = threading.Lock(), threading.Lock()

_Part = tuple[Batches, dict[str, Any]]
_Read = tuple[RawFile, dict[Path, LabelledLog]]
"""Each of its logs, by the scratch file that holds the rows until they are stored."""


def take_in(lake: Lake, jobs: Sequence[Job], settings: Settings, suites: Suites) -> list[Location]:
    """Do the jobs, and return the paths of the files that now have a new record.

    The others could not be read while they were being written; they are left for next time.
    """
    import joblib  # type: ignore[import-untyped]

    most = 1 if settings.dask else min(joblib.cpu_count(), _MOST_PROCESSES)
    processes = max(1, min(most, len(jobs) // _JOBS_FOR_A_PROCESS))
    pool = {"idle_worker_timeout": 30, "initializer": end_with, "initargs": (os.getpid(),)}
    here = nullcontext() if settings.dask else _THIS_PROCESS
    with lake.store.scratch() as scratch:
        readers = (joblib.delayed(_read)(job, lake.store, settings, scratch) for job in jobs)
        each = joblib.Parallel(processes, batch_size=16, max_nbytes=None, **pool)
        with _READERS if processes > 1 else here:
            read = [(job, one) for job, one in zip(jobs, each(readers), strict=True) if one]
        with here:
            _store(lake, read, settings, suites)
    return [job.path for job, _ in read]


def _store(lake: Lake, read: list[tuple[Job, _Read]], settings: Settings, suites: Suites) -> None:
    labelled = {path: log for _, (_, logs) in read for path, log in logs.items()}
    outcomes = iter(check_logs(list(labelled.values()), settings, suites))
    # A quarantined log is stored too: the fault may lie in a setting, and its raw file may go.
    # A file that is already there is replaced, which mends it if it was damaged.
    keys = (log.rows_id for _, (file, _) in read for log in file.logs)
    lake.store.write_each(dict(zip(keys, labelled, strict=True)))
    files, let_go = [], []
    for job, (file, _) in read:
        logs = [_judged(log, next(outcomes), lake.store) for log in file.logs]
        file, replaced = _in_place_of(job.earlier, file.replace(logs=logs), lake)
        files.append(file)
        let_go += replaced
    lake.remember(files, let_go)


def end_with(parent_pid: int) -> None:
    """A reader whose ingest is killed would otherwise wait for ever to hand in its work."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(parent_pid).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    gc.set_threshold(50_000)  # As in a flow. The default takes a twentieth of the time.


def _read(job: Job, store: Store, settings: Settings, scratch: Path) -> _Read | None:
    """It may run in another process, and writes nothing but scratch files.

    None if the file could not be read and changed meanwhile: it is still being written.
    """
    if job.from_lake and job.earlier:
        file = job.earlier.replace(refusal="", recipe=job.recipe, ignored=False)
    else:
        read = _from_raw_file(job, settings, scratch)
        # A library may take a passing fault of the disk for damage, so no first refusal is final.
        if read and read[0].refusal:
            read = _from_raw_file(job, settings, scratch)
        if not read or read[0].sha256 or not job.earlier:
            return read
        file = read[0]  # Its stored rows stay in use meanwhile, so they follow today's settings.

    stated_c = job.facts.ambient_temperature_celsius
    stated = {} if stated_c is None else {AMBIENT_TEMPERATURE: stated_c}

    def batches(log: StoredLog) -> Iterator[pl.DataFrame]:
        return (batch.with_columns(**stated) for batch in Lake(store).batches(log))

    def again(log: StoredLog) -> _Part:
        facts = job.facts.model_copy(update=log.facts.model_dump(include=set(RAW_FILE_FACTS)))
        return partial(batches, log), dict(log) | {"facts": facts}

    return _surveyed(job, file, [*map(again, job.earlier.logs)], settings, scratch)


def _from_raw_file(job: Job, settings: Settings, scratch: Path) -> _Read | None:
    unread = RawFile(location=location_of(job.path), name=job.name, recipe=job.recipe)
    file, stamp, local = unread, None, Path(job.path)
    try:
        if (stamp := stamp_of(job.path)) is None:
            return None
        local = fetch(job.path, scratch / "raw")
        with _meanwhile(job, partial(file_sha256, local)) as sha256:
            try:
                logs = read_logs(local, job.facts, settings)
            finally:
                file = unread.replace(sha256=sha256(), stamp=if_reliable(job.path, stamp))
        source = {"folder": str(job.path.parent), "facts": job.facts, "raw_sha256": file.sha256}
        parts: list[_Part] = []
        for log in logs:
            id = hashlib.sha256(f"{file.sha256} {log.part}".encode()).hexdigest()[:16]
            own = {"id": id, "part": log.part, "format": log.format, "notes": log.notes}
            parts.append((log.batches, source | own))
        return _surveyed(job, file, parts, settings, scratch)
    except (Exception, pl.exceptions.PanicException) as error:
        # Even a bad sector, or a fault of ours that one file sets off, must stop no other file.
        is_general = isinstance(error, SocpipeError | MemoryError) or is_disk_full(error)
        if is_general and not isinstance(error, LogError):
            raise
        with suppress(OSError):
            if stamp and stamp_of(job.path) != stamp:
                return None
        is_curve = isinstance(curve := settings.ocv_table, Path) and curve.name == job.path.name
        is_stray = isinstance(error, NotALogError) and not _DATA_ENDING.search(local.name)
        refused = (unread if isinstance(error, OSError) else file).replace(
            refusal=_refusal(local, error), stray=is_stray or is_curve, libraries=installed_extras()
        )
        return refused, {}


def _surveyed(job: Job, file: RawFile, parts: list[_Part], cell: Settings, scratch: Path) -> _Read:
    """While a log is written, one pass surveys it. A second fingerprints, labels and summarises."""
    logs, labelled = [], {}
    for batches, known in parts:
        path = scratch / f"{uuid.uuid4().hex}.parquet"
        with _meanwhile(job, partial(write_batches, batches(), path)) as rows_id:
            survey = survey_log(batches(), cell, known["facts"].start_soc)
            fingerprinter = Fingerprinter((survey.first.time_s, survey.last.time_s))
            alone = Alone.of(survey)
            rows = alone.rows(partial(map, fingerprinter.add, batches()))
            again = partial(alone.rows, partial(read_batches, path))
            labelled[path] = LabelledLog(rows, again, alone.labels.limits, cell)
        found = {"survey": survey, "fingerprint": fingerprinter.result(), "rows_id": rows_id()}
        logs.append(StoredLog.model_validate(known | found | {"file_name": file.name}))
    return file.replace(logs=logs), labelled


@contextmanager
def _meanwhile(job: Job, work: Callable[[], str]) -> Iterator[Callable[[], str]]:
    """Yields what gives its result. For a short log, a thread would take longer than the work."""
    with ThreadPoolExecutor(1) as thread:
        yield thread.submit(work).result if job.size_bytes > _SHORT_BYTES else partial(str, work())


def _refusal(path: Path, error: BaseException) -> str:
    """The cause, without the path: wherever it is shown, the log's name stands before it."""
    if isinstance(error, LogError):
        cause = str(error).removeprefix(printable(str(path))).lstrip(":, ")
    elif isinstance(error, OSError):
        cause = f"It cannot be read: {error.strerror or error}. The next ingest tries again."
    else:
        cause = f"It stopped socpipe in a way that is not foreseen ({error!r}). Please report this."
    return printable(cause)


def _judged(log: StoredLog, outcomes: list[ContractOutcome], store: Store) -> StoredLog:
    passed = tuple((o.suite, o.expectation, o.severity) for o in outcomes if o.passed)
    failed = tuple(outcome for outcome in outcomes if not outcome.passed)
    log = log.replace(rows_stamp=store.stamp(log.rows_id), passed=passed, failed=failed)
    return log.replace(quarantined=" ".join(log.breaches("error")))


def _in_place_of(
    earlier: RawFile | None, file: RawFile, lake: Lake
) -> tuple[RawFile, list[StoredLog]]:
    """With the stored logs that it lets go: only for one with all their rows, or of their file."""
    if not earlier:
        return file, []
    olds, sha256 = earlier.logs, file.logs[0].raw_sha256 if file.logs else file.sha256
    is_same = not olds or olds[0].raw_sha256 == sha256
    if is_same and not file.logs:  # New settings cannot read it.
        file = file.replace(logs=[old.replace(quarantined=file.refusal) for old in olds])
    only_here = [o for o in olds if not (is_same or any(_replaces(lake, n, o) for n in file.logs))]
    if only_here:
        lake.remember([_earlier_version(earlier, only_here)])

    unclaimed, logs = list(olds), []
    for log in file.logs:
        selves = (o for o in unclaimed if (o.part == log.part if is_same else _has_grown(o, log)))
        if before := next(selves, None):
            unclaimed.remove(before)
        logs.append(log.replace(id=before.id) if before else log)
    retired = earlier.retired | {o.id: o.fingerprint for o in unclaimed if o not in only_here}
    return file.replace(logs=logs, retired=retired), [o for o in olds if o not in only_here]


def _replaces(lake: Lake, log: StoredLog, old: StoredLog) -> bool:
    """A file that has grown bad may have been caught half-written, so what was sound stays."""
    try:
        return bool(old.quarantined or not log.quarantined) and lake.begins_with(log, old)
    except DamagedFileError as damage:
        return damage.path == lake.store.root / old.rows_id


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
