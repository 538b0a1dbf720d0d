"""What became of each file that an ingest was given."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path

from pydantic import BaseModel, Field

from socpipe.evaluation.record import ContractTally
from socpipe.history.groups import grouped
from socpipe.history.split import listed
from socpipe.notes import placed, printable
from socpipe.pipeline.catalogue import Catalogue, make_catalogue
from socpipe.pipeline.catalogue.doubts import doubts_about
from socpipe.pipeline.intake.plan import IngestPlan
from socpipe.report.run import tally_contracts
from socpipe.report.wording import counted
from socpipe.settings import Settings
from socpipe.settings.logs import RAW_FILE_FACTS
from socpipe.storage import Location
from socpipe.storage.lake.records import RawFile, StoredLog, breaches
from socpipe.storage.sources import Found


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
            log.notes, log.warnings = (
                list(map(in_place, own)) for own in (log.notes, log.warnings)
            )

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


def tally(
    found: Found,
    named: set[Location],
    plan: IngestPlan,
    done: set[Location],
    before: list[RawFile],
    after: list[RawFile],
    settings: Settings,
    given: Collection[str],
) -> IngestResult:
    """A file in `named` was given by itself, and so is no stray, whatever it holds."""
    catalogue, files = make_catalogue(after, given), {file.path: file for file in after}
    checked = [log for path in done for log in files[path].logs]
    result = IngestResult(
        new_tests=_new_tests(make_catalogue(before, given), catalogue) if done else [],
        tests=len(catalogue.tests),
        voltage_limits_v=catalogue.voltage_limits_v,
        contracts=tally_contracts(each for log in checked for each in log.contracts),
        remarks=plan.remarks + list(_lost_elsewhere(before, files, done - found.logs.keys())),
    )
    result.remarks += _unapplied(after, settings)
    if found.logs:
        stored_logs = (log for file in after if not file.ignored for log in file.logs if log.blob)
        unlabelled = [log for log in stored_logs if not log.summary.labelled_rows]
        result.remarks += doubts_about(catalogue.tests, unlabelled)
    # A file that is tried again, and refused as before, is news only once.
    news = done - {f.path for f in before if f.refusal and files.get(f.path) == f}
    waiting = plan.waiting | ({job.path for job in plan.jobs} - done)
    for each in found.passed_over:
        name = printable(each.name)
        result.skipped.append(FileResult(file=name, path=each.path, reason=each.reason))
        if each.may_hide_logs:
            result.remarks.append(f"{name} was passed over, with any logs in it. {each.reason}")
    for path, raw in found.logs.items():
        name = raw.name
        if path in plan.ignored:
            result.skipped.append(FileResult(file=name, path=path, reason="socpipe.toml says so."))
        elif path in waiting or path not in files:
            result.waiting.append(FileResult(file=name, path=path))
        elif (file := files[path]).refusal:
            kind = result.skipped if file.stray and path not in named else result.quarantined
            kind.append(FileResult(file=name, path=path, reason=file.refusal, new=path in news))
        else:
            stored = result.ingested if path in news else result.unchanged
            for log in file.logs:
                entry = _log_result(log, name, path, path in news, catalogue)
                (stored if log.blob else result.quarantined).append(entry)
    return result


def _log_result(
    log: StoredLog, name: str, path: Location, new: bool, catalogue: Catalogue
) -> FileResult:
    return FileResult(
        file=name,
        part=log.part,
        path=path,
        reason=log.quarantined or catalogue.reasons.get((log.id, log.name), ""),
        new=new,
        rows=log.summary.rows,
        labelled_rows=log.summary.labelled_rows,
        unlabelled_because=log.unlabelled_because,
        capacity_ah=log.capacity_ah,
        notes=[note.message for note in log.notes if note.message != log.unlabelled_because],
        warnings=breaches(log.failed, "warning"),
    )


def _lost_elsewhere(
    before: list[RawFile], after: dict[Location, RawFile], redone: set[Location]
) -> Iterator[str]:
    """New settings reach the logs of earlier ingests too, and may put them in quarantine."""
    were_sound = [f.path for f in before if f.path in redone and any(log.blob for log in f.logs)]
    lost = [after[path] for path in were_sound if not any(log.blob for log in after[path].logs)]
    if lost:
        others = f" and {len(lost) - 1:,} more" if lost[1:] else ""
        yield (
            f"With these settings, {lost[0].name}{others} of an earlier ingest went into "
            "quarantine. `socpipe status` says why."
        )


def _unapplied(files: list[RawFile], settings: Settings) -> Iterator[str]:
    """Said at every ingest, for as long as it holds."""

    def differing(file: RawFile) -> str:
        read, stated = file.facts or file.facts_now(settings), file.facts_now(settings)
        return ", ".join(
            k for k in sorted(RAW_FILE_FACTS) if getattr(read, k) != getattr(stated, k)
        )

    in_use = (file for file in files if not file.ignored and any(log.blob for log in file.logs))
    for keys, own in grouped(in_use, differing).items():
        if keys:
            yield (
                f"The change of {keys} is not applied to {listed([file.name for file in own])}: "
                "that takes the raw file, which cannot be read. The rows stay in use as they were "
                "read. Bring the raw file back, or undo the change."
            )


def _new_tests(before: Catalogue, after: Catalogue) -> list[str]:
    known = {test.content_id for test in before.tests}
    return [test.name for test in after.tests if test.content_id not in known]
