"""What became of each file that an ingest was given."""

from collections import Counter
from pathlib import Path

from pydantic import BaseModel, Field

from socpipe.logs import FoundLog
from socpipe.report.wording import counted
from socpipe.workspace.lake.catalogue import Catalogue, make_catalogue
from socpipe.workspace.lake.planning import Plan
from socpipe.workspace.lake.records import RawFile, StoredLog


class FileResult(BaseModel):
    file: str
    path: Path = Field(exclude=True)
    reason: str = ""
    """Why it is quarantined or skipped; for a stored log, why no model will learn from it."""
    new: bool = True
    """False if an earlier ingest found the same."""
    rows: int = 0
    notes: list[str] = []
    """What reading and labelling repaired or warned of."""
    broken: list[str] = []
    """The contracts' warnings."""


class ContractCount(BaseModel):
    suite: str
    expectation: str
    severity: str
    passed: int
    failed: int


class IngestResult(BaseModel):
    ingested: list[FileResult] = []
    unchanged: list[FileResult] = []
    quarantined: list[FileResult] = []
    skipped: list[FileResult] = []
    """Stray files."""
    waiting: list[FileResult] = []
    """Still being written."""
    new_tests: list[str] = []
    """Tests that are new to the lake, have grown, or have new labels."""
    tests: int = 0
    """How many the whole lake has to learn from."""
    voltage_limits_v: tuple[float, float] | None = None
    contracts: list[ContractCount] = []
    """Over the logs that were checked this time."""
    remarks: list[str] = []

    @property
    def paths(self) -> list[Path]:
        """The given files that have a log in the lake."""
        return list(dict.fromkeys(log.path for log in self.ingested + self.unchanged))

    def headline(self) -> str:
        kinds = {
            "ingested": self.ingested,
            "unchanged": self.unchanged,
            "quarantined": self.quarantined,
            "skipped": self.skipped,
            "still being written": self.waiting,
        }
        counts = ", ".join(f"{len(logs):,} {kind}" for kind, logs in kinds.items() if logs)
        return (
            f"{counts or 'No files'}. The lake has {counted(self.tests, 'test')} to learn from, "
            f"{len(self.new_tests) or 'none'} of them new."
        )


def summarise_ingest(
    found: list[FoundLog],
    named: set[Path],
    plan: Plan,
    done: set[Path],
    before: list[RawFile],
    after: list[RawFile],
) -> IngestResult:
    """A file in `named` was given by itself, and so is no stray, whatever it holds."""
    catalogue = make_catalogue(after)
    result = IngestResult(
        new_tests=_new_tests(make_catalogue(before), catalogue) if done else [],
        tests=len(catalogue.tests),
        voltage_limits_v=catalogue.voltage_limits_v,
        contracts=_count_contracts([log for f in after if f.path in done for log in f.logs]),
        remarks=plan.remarks,
    )
    files = {file.path: file for file in after}
    # A file that cannot be opened is tried each time, but is news only once.
    same_as_before = {f.path for f in before if not f.sha256 and files.get(f.path) == f}
    unfinished = {job.path for job in plan.jobs if job.path not in done}
    waiting = set(plan.waiting)
    for log in found:
        path = log.path.resolve()
        if log in waiting or path in unfinished or path not in files:
            result.waiting.append(FileResult(file=log.name, path=path))
        else:
            _add(
                result,
                files[path],
                path in done and path not in same_as_before,
                path in named,
                catalogue,
            )
    return result


def _add(result: IngestResult, file: RawFile, new: bool, named: bool, catalogue: Catalogue) -> None:
    path = file.path
    if file.refusal:
        kind = result.skipped if file.stray and not named else result.quarantined
        kind.append(FileResult(file=file.name, path=path, reason=file.refusal, new=new))
        return
    for log in file.logs:
        reason = log.quarantined or catalogue.reasons.get((log.id, log.name), "")
        warned = [each for each in log.contracts if not each.passed and each.severity == "warning"]
        stored = result.ingested if new else result.unchanged
        (stored if log.blob else result.quarantined).append(
            FileResult(
                file=log.name,
                path=path,
                reason=reason,
                new=new,
                rows=log.summary.rows,
                notes=[note.message for note in log.notes if note.message != reason],
                broken=[f'Breaks "{each.expectation}": {each.detail}' for each in warned],
            )
        )


def _new_tests(before: Catalogue, after: Catalogue) -> list[str]:
    known = {test.content_id for test in before.tests}
    return [test.name for test in after.tests if test.content_id not in known]


def _count_contracts(logs: list[StoredLog]) -> list[ContractCount]:
    outcomes = [each for log in logs for each in log.contracts]
    runs = Counter((each.suite, each.expectation, each.severity) for each in outcomes)
    passes = Counter(
        (each.suite, each.expectation, each.severity) for each in outcomes if each.passed
    )
    counts = [
        ContractCount(
            suite=key[0],
            expectation=key[1],
            severity=key[2],
            passed=passes[key],
            failed=n - passes[key],
        )
        for key, n in runs.items()
    ]
    return sorted(counts, key=lambda count: not count.failed)
