"""What the paths given for one cell hold: its raw logs, or its capacity table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from socpipe.errors import SocpipeError
from socpipe.health.history import SEVERAL_CELLS_REMEDY
from socpipe.health.tables import is_capacity_table
from socpipe.logs import find_logs
from socpipe.settings import Settings

_MOST_NAMED = 4


@dataclass(frozen=True)
class Source:
    name: str
    paths: tuple[Path, ...]
    cell: str | None
    """What `socpipe.toml` calls the cell."""
    tables: tuple[Path, ...]
    has_other_files: bool
    """Only reading them tells whether they are logs."""

    def table(self) -> Path:
        """The one table, for a source that has tables and no logs."""
        if len(self.tables) > 1:
            raise SocpipeError(
                f"There are {len(self.tables)} capacity tables in {self} "
                f"({_listed([table.name for table in self.tables])}), which may mix several cells. "
                "Give one cell's table, and name the others with --sister."
            )
        return self.tables[0]

    def __str__(self) -> str:
        return _listed([str(path) for path in self.paths])


def find_source(paths: Sequence[Path], settings: Settings) -> Source:
    found = find_logs(paths)
    if not found:
        raise SocpipeError(f"There is no file in {', '.join(map(str, paths))}. Check the path.")
    cells = sorted({cell for log in found if (cell := settings.facts_about(log.name).cell)})
    if len(cells) > 1:
        raise SocpipeError(
            f"By socpipe.toml the logs mix several cells ({_listed(cells)}). {SEVERAL_CELLS_REMEDY}"
        )
    cell = cells[0] if cells else None
    tables = tuple(log.path for log in found if is_capacity_table(log.path))
    return Source(cell or _name(paths), tuple(paths), cell, tables, len(tables) < len(found))


def _name(paths: Sequence[Path]) -> str:
    try:
        common = Path(os.path.commonpath([path.resolve() for path in paths]))
    except ValueError:  # They are on different drives.
        common = paths[0].resolve()
    return (common.stem if common.is_file() else common.name) or "cell"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (", ..." if names[_MOST_NAMED:] else "")
