"""From the records before and after an ingest to its result."""

from collections.abc import Iterator
from pathlib import Path

from socpipe.pipeline.intake.planning import IngestPlan
from socpipe.report.tables import tally_contracts
from socpipe.storage.lake.catalogue import Catalogue, make_catalogue
from socpipe.storage.lake.records import RawFile, StoredLog, breaches
from socpipe.storage.lake.result import FileResult, IngestResult


def tally(
    given: dict[Path, str],
    named: set[Path],
    plan: IngestPlan,
    done: set[Path],
    before: list[RawFile],
    after: list[RawFile],
) -> IngestResult:
    """A file in `named` was given by itself, and so is no stray, whatever it holds."""
    catalogue, files = make_catalogue(after), {file.path: file for file in after}
    checked = [log for path in done for log in files[path].logs]
    result = IngestResult(
        new_tests=_new_tests(make_catalogue(before), catalogue) if done else [],
        tests=len(catalogue.tests),
        voltage_limits_v=catalogue.voltage_limits_v,
        contracts=tally_contracts(each for log in checked for each in log.contracts),
        remarks=plan.remarks + list(_lost_elsewhere(before, files, done - given.keys())),
    )
    # A file that is tried again, and refused as before, is news only once.
    news = done - {f.path for f in before if f.refusal and files.get(f.path) == f}
    waiting = plan.waiting | ({job.path for job in plan.jobs} - done)
    for path, name in given.items():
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
                listed = _log_result(log, name, path, path in news, catalogue)
                (stored if log.blob else result.quarantined).append(listed)
    return result


def _log_result(
    log: StoredLog, name: str, path: Path, new: bool, catalogue: Catalogue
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
    before: list[RawFile], after: dict[Path, RawFile], redone: set[Path]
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


def _new_tests(before: Catalogue, after: Catalogue) -> list[str]:
    known = {test.content_id for test in before.tests}
    return [test.name for test in after.tests if test.content_id not in known]
