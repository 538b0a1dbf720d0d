"""One raw log, looked at or written under the standard columns. It loads as little as it can."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from socpipe.errors import LogError
from socpipe.logs import Log, read_log, read_logs
from socpipe.notes import Note, placed
from socpipe.outputs import TABLE_SUFFIXES, Outputs

if TYPE_CHECKING:
    from socpipe.settings import LogFacts, Settings
    from socpipe.storage import Workspace


def inspect(file: Path, workspace: "Workspace | None") -> list[Log]:
    settings = workspace.settings() if workspace else None
    with remedies_for(file, workspace) as in_place:
        logs = read_logs(file, settings.facts_about_file(file) if settings else None, settings)
    for log in logs:
        log.notes = tuple(Note(note.kind, in_place(note.message)) for note in log.notes)
    return logs


def convert(
    file: Path,
    out: Path,
    part: str | None,
    workspace: "Workspace | None",
    settings: "Settings | None",
    force: bool,
) -> tuple[Log, list[str]]:
    """With the warnings. If the capacity is known, `out` has `reference_soc` too."""
    outputs = Outputs("`socpipe convert`", force)
    outputs.check(out, TABLE_SUFFIXES, file)
    facts = settings.facts_about_file(file) if settings else None
    with remedies_for(file, workspace) as in_place:
        log = read_log(file, facts, part, settings)
    batches, warnings = log.batches(), [note.message for note in log.notes]
    if settings and settings.capacity_ah is not None:
        from socpipe.history import label_alone

        alone = label_alone(log.batches, settings, facts)
        batches, warnings = alone.rows(log.batches), warnings + alone.warnings
    outputs.write_table(out, batches)
    return log, list(map(in_place, warnings))


def facts_for_estimator(settings: "Settings", log: Path) -> "LogFacts":
    """It goes on when a sensor fails, so it takes any share of missing readings."""
    return settings.facts_about_file(log).model_copy(update={"max_bad_share": float("inf")})


@contextmanager
def remedies_for(log: Path, workspace: "Workspace | None") -> Iterator[Callable[[str], str]]:
    """Puts the remedy of an error in its place, and yields what does so for a warning."""

    def in_place(message: str) -> str:
        where = workspace.where_to_state if workspace else "socpipe.toml"
        return placed(message, "*" if log.is_dir() else log.name, where)

    try:
        yield in_place
    except LogError as error:
        raise LogError(in_place(str(error))) from None
