"""What the paths given for a cell hold: its raw logs, or its capacity table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from socpipe.errors import SocpipeError
from socpipe.health.mixing import SEVERAL_CELLS_REMEDY
from socpipe.health.tables import is_capacity_table, read_capacity_table
from socpipe.logs import find_logs
from socpipe.settings import Settings

_MOST_NAMED = 4


@dataclass(frozen=True)
class Source:
    name: str
    paths: tuple[Path, ...]
    cell: str | None
    """What `socpipe.toml` calls the cell."""
    table: Path | None
    """None if there are other files than a table. Only an ingest tells whether they are logs."""

    def __str__(self) -> str:
        return _listed([str(path) for path in self.paths])


def find_sources(
    logs: Sequence[Path], settings: Settings, settings_folder: Path
) -> tuple[Source, list[Source]]:
    """The cell and its sisters. Refuses all that can be refused without reading raw logs."""
    rated_ah = settings.rated_capacity_ah()
    cell = _find_source(logs, settings)
    paths = dict.fromkeys(settings_folder / path.expanduser() for path in settings.sister)
    sisters = [_find_source([path], settings) for path in paths]
    for source in (cell, *sisters):
        last_cycle = settings.last_cycle if source is cell else None
        if source.table:
            read_capacity_table(source.table, rated_ah, last_cycle).curve_to_forecast(last_cycle)
    return cell, sisters


def only_table(tables: Sequence[Path]) -> Path:
    if len(tables) > 1:
        raise SocpipeError(
            f"There are {len(tables)} capacity tables ({_listed([str(each) for each in tables])}), "
            "so they mix several cells. Give one cell's table, and name the others with --sister."
        )
    return tables[0]


def _find_source(paths: Sequence[Path], settings: Settings) -> Source:
    facts = {log.path: settings.facts_about(log.name) for log in find_logs(paths)}
    files = [path for path in facts if not facts[path].ignore]
    if not files:
        raise SocpipeError(f"There is no file in {', '.join(map(str, paths))}. Check the path.")
    cells = sorted({cell for path in files if (cell := facts[path].cell)})
    if len(cells) > 1:
        raise SocpipeError(
            f"By socpipe.toml the logs mix several cells ({_listed(cells)}). {SEVERAL_CELLS_REMEDY}"
        )
    cell = cells[0] if cells else None
    smallest_first = sorted(files, key=lambda path: path.stat().st_size)
    table = only_table(files) if all(map(is_capacity_table, smallest_first)) else None
    return Source(cell or _name(paths), tuple(paths), cell, table)


def _name(paths: Sequence[Path]) -> str:
    try:
        common = Path(os.path.commonpath([path.resolve() for path in paths]))
    except ValueError:  # They are on different drives.
        common = paths[0].resolve()
    return (common.stem if common.is_file() else common.name) or "cell"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (", ..." if names[_MOST_NAMED:] else "")
