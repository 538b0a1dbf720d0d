"""What the paths given for cells hold: one cell's raw logs, its capacity table, or many cells."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from socpipe.ageing.cycles import Cycles
from socpipe.ageing.mixing import SEVERAL_CELLS_REMEDY
from socpipe.ageing.tables import is_capacity_table, read_capacity_table
from socpipe.errors import SocpipeError, UsageError
from socpipe.logs import find_logs
from socpipe.settings import Settings
from socpipe.storage import Location, local_copy, locate
from socpipe.storage.sources import check_exists

_MOST_NAMED = 4


@dataclass(frozen=True)
class Source:
    name: str
    paths: tuple[Location, ...]
    cell: str | None
    """What `socpipe.toml` calls the cell."""
    table: Cycles | None
    """None if there are other files than a table. Only an ingest tells whether they are logs."""

    def __str__(self) -> str:
        return _listed(self.paths)


def find_source(
    paths: Sequence[Location], settings: Settings, last_cycle: int | None = None
) -> Source:
    """One cell. Refuses all that can be refused without reading raw logs."""
    rated_ah = settings.rated_capacity_ah()
    copies = [local_copy(locate(path)) for path in paths]
    facts = {log.path: settings.facts_about(log.name) for log in find_logs(copies)}
    files = [path for path in facts if not facts[path].ignore]
    if not files:
        raise SocpipeError(f"There is no file in {_listed(paths)}. Check the path.")
    cells = sorted({cell for path in files if (cell := facts[path].cell)})
    if len(cells) > 1:
        raise SocpipeError(
            f"By socpipe.toml the logs mix several cells ({_listed(cells)}). {SEVERAL_CELLS_REMEDY}"
        )
    table = None
    if all(map(is_capacity_table, sorted(files, key=lambda path: path.stat().st_size))):
        table = read_only_table(files, rated_ah, last_cycle)
        table.curve_to_forecast(last_cycle)
    cell = cells[0] if cells else None
    return Source(cell or _name(copies), tuple(paths), cell, table)


def find_fleet(cells: Location, settings: Settings) -> dict[str, Location]:
    """Name -> the file or sub-folder of `cells` that is that cell."""
    settings.rated_capacity_ah()
    check_exists(cells)
    if local_copy(locate(cells)).is_file():
        raise UsageError(
            f"{cells} is a file. Give a folder with a table or a sub-folder for each cell, or "
            "forecast one cell with `socpipe health`."
        )
    found: dict[str, Location] = {}
    for copy in _entries(cells, settings):
        name = _name([copy], follow_links=False)
        if name in found:
            raise SocpipeError(
                f"{found[name]} and {locate(cells) / copy.name} would both be the cell {name}. "
                "Remove or rename one."
            )
        found[name] = locate(cells) / copy.name
    if not found:
        raise SocpipeError(f"There is no cell in {cells}. Give each a table or a sub-folder in it.")
    return found


def find_sisters(
    settings: Settings, settings_folder: Location, sub_folders_are_cells: bool = False
) -> dict[Location, bool]:
    """Each sister's path, and whether it was named itself rather than found in a folder of cells.

    A folder holds many cells if most of what lies directly in it is tables, or sub-folders too.
    """
    sisters: dict[Location, bool] = {}
    for path in (locate(each, settings_folder) for each in settings.sister):
        check_exists(path)
        entries = _entries(path, settings) if local_copy(path).is_dir() else []
        folders = [each for each in entries if each.is_dir()]
        tables = [each for each in entries if each.is_file() and is_capacity_table(each)]
        is_many = len(tables) > 1 or (sub_folders_are_cells and bool(folders))
        if is_many and 2 * len(tables + folders) > len(entries):
            sisters = {path / each.name: False for each in tables + folders} | sisters
        else:
            sisters[path] = True
    return dict(sorted(sisters.items(), key=lambda item: str(item[0])))


def check_sisters(
    settings: Settings, settings_folder: Location, sub_folders_are_cells: bool = False
) -> None:
    for path, is_named in find_sisters(settings, settings_folder, sub_folders_are_cells).items():
        if is_named:
            find_source([path], settings)


def read_only_table(tables: Sequence[Path], rated_ah: float, last_cycle: int | None) -> Cycles:
    if len(tables) > 1:
        raise SocpipeError(
            f"There are {len(tables)} capacity tables ({_listed(tables)}), so they mix several "
            "cells. Give one cell's table and name the others with --sister, or forecast them "
            "all with `socpipe fleet`."
        )
    return read_capacity_table(tables[0], rated_ah, last_cycle)


def _entries(folder: Location, settings: Settings) -> list[Path]:
    """What lies directly in it, less what is hidden, empty, ignored or a workspace."""
    copy = local_copy(locate(folder))
    logs = (log for log in find_logs([copy]) if not settings.facts_about(log.name).ignore)
    return list(dict.fromkeys(copy / log.path.relative_to(copy).parts[0] for log in logs))


def _name(paths: Sequence[Path], follow_links: bool = True) -> str:
    try:
        common = Path(os.path.commonpath([p.resolve() if follow_links else p for p in paths]))
    except ValueError:  # They are on different drives.
        common = paths[0].resolve()
    return (common.stem if common.is_file() else common.name) or "cell"


def _listed(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:_MOST_NAMED])) + (", ..." if names[_MOST_NAMED:] else "")
