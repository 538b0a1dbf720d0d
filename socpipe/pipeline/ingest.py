"""One ingest from start to end, and what became of each file that it was given."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from statistics import median

from pydantic import BaseModel, Field

from socpipe.arrays import grouped
from socpipe.data_contracts import Suites
from socpipe.errors import SocpipeError
from socpipe.evaluation.record import ContractTally
from socpipe.history.capacity import on_capacity
from socpipe.history.join import CellTest
from socpipe.notes import counted, listed, placed
from socpipe.pipeline.catalogue import Catalogue, notes_on
from socpipe.pipeline.ingest_file import take_in
from socpipe.pipeline.ingest_plan import (
    IngestPlan,
    Job,
    facts_now,
    if_reliable,
    installed_extras,
    shared_recipe,
)
from socpipe.services import environment
from socpipe.settings import Settings
from socpipe.settings.logs import RAW_FILE_FACTS
from socpipe.storage import Location, Store, resolved
from socpipe.storage.lake import Lake, Listing, RawFile, StoredLog
from socpipe.storage.sources import Found, find_files

_LAST_INGEST = "last-ingest.json"
_BATCH_FILES, _BATCH_BYTES, _SHARES = 1024, 32_000_000, 8

BatchRunner = Callable[[list[list[Job]]], list[Location]]
"""Calls `take_in` for each batch, here or elsewhere, and joins what they return."""


class FileResult(BaseModel):
    file: str
    part: str | None = None
    """Which channel or test of the file this is, where the file holds several."""
    path: Location = Field(Path(), exclude=True)
    reason: str = ""
    """Why it is quarantined or skipped; for a stored log, why no model will learn from it."""
    new: bool = True
    """False if an earlier ingest found the same."""
    rows: int = 0
    labelled_rows: int = 0
    unlabelled_because: str = ""
    capacity_ah: float | None = None
    """What its labels count against."""
    notes: list[str] = Field(default_factory=list)
    """What reading and labelling repaired or warned of."""
    warnings: list[str] = Field(default_factory=list)
    """The expectations that it breaks without being quarantined."""
    picture: Location | None = None
    """A page that shows where a quarantined log is at fault."""

    @property
    def name(self) -> str:
        return self.file if self.part is None else f"{self.file} [{self.part}]"


class IngestResult(BaseModel):
    ingested: list[FileResult] = []
    unchanged: list[FileResult] = []
    quarantined: list[FileResult] = []
    skipped: list[FileResult] = []
    """Stray files, dead links, unreadable folders, and what `socpipe.toml` says to ignore."""
    waiting: list[FileResult] = []
    """Still being written."""
    new_tests: list[str] = []
    """Tests that are new to the lake, have grown, or have new labels."""
    tests: int = 0
    """How many the whole lake has to learn from."""
    voltage_limits_v: tuple[float, float] | None = None
    contracts: list[ContractTally] = []
    """Over the logs that were checked this time."""
    remarks: list[str] = []

    @property
    def paths(self) -> list[Location]:
        """The given files that have a log in the lake."""
        return list(dict.fromkeys(log.path for log in self.ingested + self.unchanged))

    def place_remedies(self, settings_path: Location) -> None:
        for log in [*self.ingested, *self.unchanged, *self.quarantined]:
            in_place = partial(placed, log_name=log.file, settings_path=settings_path)
            log.reason, log.unlabelled_because = map(in_place, (log.reason, log.unlabelled_because))
            log.notes = list(map(in_place, log.notes))
            log.warnings = list(map(in_place, log.warnings))

    def headline(self) -> str:
        kinds = {
            "ingested": self.ingested,
            "unchanged": self.unchanged,
            "quarantined": self.quarantined,
            "skipped": self.skipped,
            "still being written": self.waiting,
        }
        counts = ", ".join(f"{len(logs):,} {kind}" for kind, logs in kinds.items() if logs)
        new = f"{len(self.new_tests):,}" if self.new_tests else "none"
        return (
            f"{counts or 'No files'}. The lake has {counted(self.tests, 'test')} to learn from, "
            f"{new} of them new."
        )


class _LastIngest(BaseModel):
    """What an ingest finds for as long as no listing and no setting changes."""

    digest: str
    result: IngestResult


def fill_lake(
    lake: Lake,
    logs: Sequence[Location],
    settings: Settings,
    suites: Suites,
    run: BatchRunner | None = None,
    settle_s: float = 0.0,
) -> IngestResult:
    """Without `run`, the work is done in this process. Files younger than `settle_s` are left."""
    settings.rated_capacity_ah()
    recipe, named = shared_recipe(settings, suites), {resolved(path) for path in logs}
    found = find_files(logs)
    if any(each.may_hide_logs for each in found.values()):
        found = find_files(logs)  # The fault may have passed.
    given = {path: each for path, each in found.items() if not each.passed_over}
    # A file server's clock may run a little ahead of ours.
    waiting = frozenset(p for p, e in given.items() if e.stamp and abs(e.stamp.age_s) < settle_s)

    def digest(listing: Listing) -> str:
        inputs = [
            # What only time brings about, such as the sweep, is seen to once a day.
            [datetime.now(UTC).date(), recipe, settings.logs, installed_extras()],
            [(str(p), e.name, e.passed_over, p in waiting or e.stamp) for p, e in found.items()],
            [sorted(map(str, named)), sorted(listing.items())],
        ]
        return hashlib.sha256(json.dumps(inputs, default=ascii).encode()).hexdigest()

    def do(jobs: list[Job]) -> set[Location]:
        batches = _batched(jobs, shared_out=settings.dask is not None)
        # The processes that read many logs must import nothing from the working directory.
        with environment({"PYTHONSAFEPATH": "1"}):
            if run and batches:
                return set(run(batches))
            return {path for batch in batches for path in take_in(lake, batch, settings, suites)}

    listing = lake.listing()
    if logs and (result := _as_last_time(lake, digest(listing), found)):
        return result
    before, remarks = lake.mend_records(listing)
    plan = IngestPlan(lake, listing, before, settings, recipe, given if logs else None, waiting)
    done, files = do(plan.jobs), lake.files()
    known = {file.location for file in before}
    if kept := [f for f in files if f.location not in known and f.logs and f.logs[0].was]:
        remarks += [f"{f.logs[0].was} has lost rows. They stay as {f.name}." for f in kept]
        done |= do(IngestPlan(lake, lake.listing(), kept, settings, recipe).jobs)
        files = lake.files()
    lake.sweep(files)

    undone = {job.path for job in plan.jobs} - done
    # A file that is tried again, and refused as before, is news only once.
    news = done - {file.path for file in before if file.refusal and file in files}
    catalogue = Catalogue(lake, files)
    result = _tally(catalogue, files, found, named, settings, waiting | undone, news)
    result.remarks += [*_unapplied(files, settings), *on_capacity(catalogue.labels if logs else {})]
    is_settled = all(if_reliable(p, e.stamp) for p, e in given.items() if p not in waiting)
    if logs and is_settled and not undone and all(f.sha256 for f in files if f.path in given):
        last = _LastIngest(digest=digest(lake.listing()), result=result)
        lake.store.write(_LAST_INGEST, last.model_dump_json(exclude_defaults=True).encode())

    checked = [log for file in files if file.path in done for log in file.logs]
    result.contracts = ContractTally.of(each for log in checked for each in log.contracts)
    if done:
        were_there = {test.survey for test in Catalogue(lake, before).tests}
        result.new_tests = [test.name for test in catalogue.tests if test.survey not in were_there]
    result.remarks[:0] = [*plan.remarks, *remarks, *_lost(before, files, done - given.keys())]
    return result


def check_files(logs: Sequence[Location], settings: Settings, suites: Suites) -> IngestResult:
    """What an ingest into an empty lake would find. Nothing is kept."""
    with tempfile.TemporaryDirectory(prefix="socpipe-check-") as folder:
        if settings.label_capacity == "aged":  # Its tables lie in the workspace.
            settings = settings.model_copy(update={"label_capacity": "rated"})
        result = fill_lake(Lake(Store.at(Path(folder))), logs, settings, suites)
    if not (result.ingested or result.quarantined):
        raise SocpipeError(f"There is no log in {', '.join(map(str, logs))}. Check the path.")
    return result


def _as_last_time(lake: Lake, digest: str, found: dict[Location, Found]) -> IngestResult | None:
    """With this, an idle ingest reads one record, however many logs there are."""
    last = lake.store.read_if_whole(_LAST_INGEST, _LastIngest)
    paths = {each.name: path for path, each in found.items()}
    if not last or last.digest != digest or len(paths) < len(found):
        return None
    result = last.result
    result.unchanged = sorted(result.unchanged + result.ingested, key=lambda log: log.file)
    result.ingested = []
    for each in [*result.unchanged, *result.quarantined, *result.skipped, *result.waiting]:
        each.path, each.new = paths[each.file], False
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


def _tally(
    catalogue: Catalogue,
    files: list[RawFile],
    found: dict[Location, Found],
    named: Collection[Location],
    settings: Settings,
    waiting: Collection[Location],
    news: Collection[Location],
) -> IngestResult:
    """A file in `named` was given by itself, and so is no stray, whatever it holds."""
    result = IngestResult(tests=len(catalogue.tests), voltage_limits_v=catalogue.voltage_limits_v)
    by_path = {file.path: file for file in files}
    all_tests = [*catalogue.tests, *catalogue.left_out]
    test_of = {(log.id, log.name): test for test in all_tests for log in test.logs}
    for path, each in found.items():
        plain = FileResult(file=each.name, path=path, new=path in news)
        if each.passed_over or settings.facts_about(each.name).ignore:
            plain.reason = each.passed_over or "socpipe.toml says so."
            result.skipped.append(plain)
            if each.may_hide_logs:
                result.remarks.append(
                    f"{each.name} was passed over, with any logs in it. {plain.reason}"
                )
        elif path in waiting or path not in by_path:
            result.waiting.append(plain)
        elif (file := by_path[path]).refusal:
            plain.reason = file.refusal
            is_stray = file.stray and path not in named
            (result.skipped if is_stray else result.quarantined).append(plain)
        else:
            for log in file.logs:
                test = test_of.get((log.id, log.name)) or CellTest.of(log)
                kind = result.ingested if plain.new else result.unchanged
                own = plain.model_copy(update=_facts_of(log, test, catalogue))
                (result.quarantined if log.quarantined else kind).append(own)
    return result


def _facts_of(log: StoredLog, test: CellTest, catalogue: Catalogue) -> dict[str, object]:
    labels = catalogue.labels.get(test, test.labels)
    labelled_rows, why = test.labelled_rows_of(log), labels.unlabelled_because
    left_out = catalogue.left_out.get(test)
    return {
        "part": log.part,
        "reason": log.quarantined or (left_out.reason if left_out else ""),
        "rows": log.survey.rows,
        "labelled_rows": labelled_rows,
        "unlabelled_because": why if labelled_rows < log.survey.rows else "",
        "capacity_ah": round(median(labels.capacities_ah), 6),
        "notes": [note.message for note in notes_on(log, test) if note.message != why],
        "warnings": log.breaches("warning"),
    }


def _lost(before: list[RawFile], after: list[RawFile], redone: set[Location]) -> Iterator[str]:
    """New settings reach the logs of earlier ingests too, and may put them in quarantine."""
    were_sound = redone & {file.path for file in before if file.sound_logs}
    if lost := [file.name for file in after if file.path in were_sound and not file.sound_logs]:
        yield (
            f"With these settings, {listed(lost, 1)} of an earlier ingest went into quarantine. "
            "`socpipe status` says why."
        )


def _unapplied(files: list[RawFile], settings: Settings) -> Iterator[str]:
    """Said at every ingest, for as long as it holds."""

    def differing(file: RawFile) -> str:
        read, stated = dict(file.logs[0].facts), dict(facts_now(file.name, file, settings))
        return ", ".join(key for key in sorted(RAW_FILE_FACTS) if read[key] != stated[key])

    for keys, own in grouped((file for file in files if file.sound_logs), differing).items():
        if keys:
            yield (
                f"The change of {keys} is not applied to {listed([file.name for file in own])}: "
                "that takes the raw file, which cannot be read. The rows stay in use as they were "
                "read. Bring the raw file back, or undo the change."
            )
