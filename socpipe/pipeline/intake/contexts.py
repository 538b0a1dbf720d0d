"""What a log's labels take from outside its file: the file before it, and the cell's age."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from socpipe.notes import Note
from socpipe.pipeline.intake.continuation import find_continuations
from socpipe.pipeline.intake.plan import Job, is_gone
from socpipe.settings import Settings
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.records import Context, RawFile, StoredLog

if TYPE_CHECKING:
    from socpipe.storage.health import HealthShelf

_AGEING_STEP_S = 3600.0
_MOST_AGEING_STEPS = 256


def relabelling_jobs(lake: Lake, files: list[RawFile], settings: Settings) -> list[Job]:
    """One for each file whose labels were made in another context than is now known."""
    files = [file for file in files if not file.ignored]
    continuations = find_continuations(files, settings)
    shelf = _health_shelf(lake) if settings.label_capacity == "aged" else None
    alone, jobs = Context(), []
    for file in files:
        contexts = {log.id: continuations.get(log.id, alone) for log in file.logs}
        if shelf:
            for log in file.logs:
                aged_ah = _aged_ah(shelf, log, settings.facts_about(file.name).cell)
                contexts[log.id] = contexts[log.id].model_copy(update={"aged_ah": aged_ah})
        if any(log.context != contexts[log.id] for log in file.logs):
            from_lake = all(log.stored_rows for log in file.logs)
            if from_lake or not is_gone(file.path):
                jobs.append(Job(file.path, file.name, file.recipe, file, from_lake, contexts))
    return jobs


def context_notes(context: Context, settings: Settings) -> Iterator[Note]:
    if context.continues:
        yield Note(
            "repair",
            "Joined across files: clock, voltage and current go on "
            f"{context.starts_after_s:g} s after the last row of {context.continues_name}.",
        )
    if settings.label_capacity == "aged" and not context.aged_ah:
        yield Note(
            "warning",
            "No capacity is known for this log's date, so its labels count against the rated "
            "one. Run `socpipe health` on the cell's cycling logs.",
        )


def _health_shelf(lake: Lake) -> "HealthShelf":
    from socpipe.storage.health import HealthShelf  # It loads SciPy, which ingest does without.

    return HealthShelf(lake.store)


def _aged_ah(shelf: "HealthShelf", log: StoredLog, cell: str | None) -> list[tuple[float, float]]:
    first, last = log.summary.first, log.summary.last
    if first.unix_time_s is None:
        return []
    steps = int(np.clip(log.summary.duration_s / _AGEING_STEP_S, 1, _MOST_AGEING_STEPS))
    times_s = np.linspace(first.time_s, last.time_s, steps + 1)
    # The wall clock goes on while a test is paused, so the two clocks may end apart.
    end_s = last.unix_time_s or first.unix_time_s + log.summary.duration_s
    dates_s = np.linspace(first.unix_time_s, end_s, steps + 1)
    known: list[tuple[float, float]] = []
    for time_s, date_s in zip(times_s, dates_s, strict=True):
        capacity_ah = shelf.capacity_at(float(date_s), cell=cell, log_id=log.id)
        if capacity_ah is not None and (not known or capacity_ah != known[-1][1]):
            known.append((float(time_s), capacity_ah))
    return known
