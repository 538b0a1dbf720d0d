"""From cells' logs or capacity tables to their forecasts and reports."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from socpipe.ageing.assess import assess_health
from socpipe.ageing.cycles import DISCHARGE, Cycles, measure_cycles
from socpipe.ageing.fleet import assess_fleet
from socpipe.ageing.record import FleetRecord, HealthRecord
from socpipe.ageing.tables import is_capacity_table, read_capacity_table
from socpipe.columns import CYCLE
from socpipe.errors import SocpipeError, UsageError
from socpipe.history.join import SEVERAL_CELLS_REMEDY
from socpipe.logs import find_logs
from socpipe.notes import listed
from socpipe.pipeline.ingest import IngestResult
from socpipe.report.page import render_page
from socpipe.settings import Settings
from socpipe.storage import Location, Workspace, local_copy, locate, resolved
from socpipe.storage.sources import check_exists

_MOST_LINES = 5


class HealthSummary(HealthRecord):
    report: Location
    remaining_cycles: int | None
    """The median: 0 for a cell that has passed its end of life, None beyond the horizon."""


class FleetSummary(FleetRecord):
    report: Location


def report_health(logs: Sequence[Location], reader: "CellReader") -> HealthSummary:
    cycles = reader.cycles(logs, reader.settings.last_cycle)
    sisters, notes = reader.sisters()
    record = assess_health(replace(cycles, notes=(*cycles.notes, *notes)), reader.settings, sisters)
    report = _save(reader.workspace, "health", record.cell, record)
    median = record.remaining_life.median
    return HealthSummary(**dict(record), report=report, remaining_cycles=median)


def report_fleet(folder: Location, reader: "CellReader") -> FleetSummary:
    """A cell that cannot be forecast is left out, with the reason, and stops no other."""
    cells, left_out = [], {}
    for name, path in find_fleet(folder, reader.settings).items():
        try:
            cells.append(replace(reader.cycles([path]), name=name))
        except SocpipeError as error:
            left_out[name] = str(error)
    if not cells:
        reasons = list(left_out.values())[:_MOST_LINES]
        raise SocpipeError("\n".join([f"No cell of {folder} can be forecast.", *reasons]))
    sisters, notes = reader.sisters(sub_folders_are_cells=True)
    record = assess_fleet(resolved(folder).name, cells, reader.settings, sisters)
    record = record.model_copy(update={"left_out": left_out, "warnings": notes + record.warnings})
    report = _save(reader.workspace, "fleet", record.name, record)
    return FleetSummary(**dict(record), report=report)


def _save(workspace: Workspace, kind: str, of: str, record: HealthRecord | FleetRecord) -> Location:
    page = render_page(f"{kind}.html.jinja", record.simulated, record=record)
    name = re.sub(r"[^\w-]+", "-", f"{kind}-{of}", flags=re.ASCII)[:67]
    digest = hashlib.sha256(record.model_dump_json().encode()).hexdigest()[:12]
    return workspace.runs.save_report(f"{name}-{digest}", record, page)


@dataclass(frozen=True)
class CellReader:
    """`ingest` stores a cell's logs in the workspace's lake for health."""

    workspace: Workspace
    settings: Settings
    ingest: Callable[[Sequence[Location]], IngestResult]

    def sisters(self, sub_folders_are_cells: bool = False) -> tuple[list[Cycles], list[str]]:
        """One that was named must be usable. One of a whole folder is left out with a note."""
        sisters, notes = [], []
        paths = find_sisters(self.settings, self.workspace.root, sub_folders_are_cells)
        for path, is_named in paths.items():
            try:
                sisters.append(self.cycles([path]))
            except SocpipeError as error:
                if is_named:
                    raise
                notes.append(f"Sister {path.name} is left out: {error}")
        return sisters, notes

    def cycles(self, paths: Sequence[Location], last_cycle: int | None = None) -> Cycles:
        """Raw logs win over a table that lies among them."""
        settings, lake = self.settings, self.workspace.health_lake
        name, table = find_source(paths, settings, last_cycle)
        result = IngestResult() if table else self.ingest(paths)
        refused = [*result.quarantined, *result.waiting]
        tables = {
            log.path: copy
            for log in (*refused, *result.skipped)
            if not settings.facts_about(log.file).ignore
            and is_capacity_table(copy := local_copy(log.path))
        }
        left_out = [
            f"{log.name}: {log.reason or 'It is still being written.'}"
            for log in refused
            if log.path not in tables
        ]
        logs = lake.logs(result.paths)
        if logs:
            cycles = measure_cycles(name, logs, last_cycle)
            notes = [f"Left out, and its cycles are not counted: {line}" for line in left_out]
            notes += [f"{path.name} was not used, as there are raw logs." for path in tables]
        elif table or tables:
            rated_ah = settings.rated_capacity_ah()
            cycles = table or _only_table([*tables.values()], rated_ah, last_cycle)
            notes = [f"Left out {line}" for line in left_out]
        else:
            headline = (
                f"There is no usable log in {listed(paths)}, nor a capacity table with the columns "
                f"{CYCLE} and {DISCHARGE}."
            )
            raise SocpipeError("\n".join([headline, *left_out[:_MOST_LINES]]))
        cycles = replace(cycles, name=name, notes=(*notes, *cycles.notes))
        cycles.curve_to_forecast(last_cycle)
        return cycles


def find_source(
    paths: Sequence[Location], settings: Settings, last_cycle: int | None = None
) -> tuple[str, Cycles | None]:
    """One cell's name, and its table if there is no other file. No raw log is read."""
    rated_ah = settings.rated_capacity_ah()
    copies = [local_copy(locate(path)) for path in paths]
    facts = {log.path: settings.facts_about(log.name) for log in find_logs(copies)}
    files = [path for path in facts if not facts[path].ignore]
    if not files:
        raise SocpipeError(f"There is no file in {listed(paths)}. Check the path.")
    cells = sorted({cell for path in files if (cell := facts[path].cell)})
    if len(cells) > 1:
        raise SocpipeError(
            f"By socpipe.toml the logs mix several cells ({listed(cells)}). {SEVERAL_CELLS_REMEDY}"
        )
    table = None
    if all(map(is_capacity_table, sorted(files, key=lambda path: path.stat().st_size))):
        table = _only_table(files, rated_ah, last_cycle)
        table.curve_to_forecast(last_cycle)
    return cells[0] if cells else _name(copies), table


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
    """Before a server starts: one that was named must be usable."""
    for path, is_named in find_sisters(settings, settings_folder, sub_folders_are_cells).items():
        if is_named:
            find_source([path], settings)


def _only_table(tables: Sequence[Path], rated_ah: float, last_cycle: int | None) -> Cycles:
    if len(tables) > 1:
        raise SocpipeError(
            f"There are {len(tables)} capacity tables ({listed(tables)}), so they mix several "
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
