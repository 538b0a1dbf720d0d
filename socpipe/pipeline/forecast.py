"""From cells' logs or capacity tables to their forecasts and reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from socpipe.ageing import (
    Cycles,
    FleetRecord,
    HealthRecord,
    assess_fleet,
    assess_health,
    measure_cycles,
)
from socpipe.ageing.cycles import DISCHARGE
from socpipe.ageing.tables import is_capacity_table
from socpipe.columns import CYCLE
from socpipe.errors import SocpipeError
from socpipe.pipeline.cell_sources import find_fleet, find_sisters, find_source, read_only_table
from socpipe.pipeline.intake import IngestResult
from socpipe.report.fleet import render_fleet_report
from socpipe.report.health import render_health_report
from socpipe.settings import Settings
from socpipe.storage import Location, Workspace, local_copy, resolved
from socpipe.storage.health import HealthShelf

_MOST_LINES = 5

Ingest = Callable[[Workspace, Sequence[Location], Settings], IngestResult]


class HealthSummary(HealthRecord):
    report: Location
    remaining_cycles: int | None
    """The median: 0 for a cell that has passed its end of life, None beyond the horizon."""


class FleetSummary(FleetRecord):
    report: Location


def report_health(
    logs: Sequence[Location], workspace: Workspace, settings: Settings, ingest: Ingest
) -> HealthSummary:
    reader = _Reader(workspace, settings, ingest)
    cycles = reader.cycles(logs, settings.last_cycle, is_sister=False)
    sisters, notes = reader.sisters()
    record = assess_health(replace(cycles, notes=(*cycles.notes, *notes)), settings, sisters)
    report = HealthShelf(workspace.store).save_report(record, render_health_report(record))
    return HealthSummary(
        **dict(record), report=report, remaining_cycles=record.remaining_life.median
    )


def report_fleet(
    folder: Location, workspace: Workspace, settings: Settings, ingest: Ingest
) -> FleetSummary:
    """A cell that cannot be forecast is left out, with the reason, and stops no other."""
    reader = _Reader(workspace, settings, ingest)
    cells, left_out = [], {}
    for name, path in find_fleet(folder, settings).items():
        try:
            cells.append(replace(reader.cycles([path]), name=name))
        except SocpipeError as error:
            left_out[name] = str(error)
    if not cells:
        reasons = list(left_out.values())[:_MOST_LINES]
        raise SocpipeError("\n".join([f"No cell of {folder} can be forecast.", *reasons]))
    sisters, notes = reader.sisters(sub_folders_are_cells=True)
    record = assess_fleet(resolved(folder).name, cells, settings, sisters)
    record = record.model_copy(update={"left_out": left_out, "warnings": notes + record.warnings})
    report = HealthShelf(workspace.store).save_report(record, render_fleet_report(record))
    return FleetSummary(**dict(record), report=report)


@dataclass(frozen=True)
class _Reader:
    workspace: Workspace
    settings: Settings
    ingest: Ingest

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

    def cycles(
        self, paths: Sequence[Location], last_cycle: int | None = None, is_sister: bool = True
    ) -> Cycles:
        """Raw logs win over a table that lies among them."""
        settings, lake = self.settings, self.workspace.health_lake
        source = find_source(paths, settings, last_cycle)
        result = IngestResult() if source.table else self.ingest(self.workspace, paths, settings)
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
            batches = {log.name: lake.batches(log) for log in logs}
            cycles = measure_cycles(source.name, batches, settings, last_cycle)
            notes = [f"Left out, and its cycles are not counted: {line}" for line in left_out]
            notes += [f"{table.name} was not used, as there are raw logs." for table in tables]
        elif source.table or tables:
            rated_ah = settings.rated_capacity_ah()
            cycles = source.table or read_only_table([*tables.values()], rated_ah, last_cycle)
            notes = [f"Left out {line}" for line in left_out]
        else:
            headline = (
                f"There is no usable log in {source}, nor a capacity table with the columns "
                f"{CYCLE} and {DISCHARGE}."
            )
            raise SocpipeError("\n".join([headline, *left_out[:_MOST_LINES]]))
        shelf = HealthShelf(self.workspace.store)
        shelf.save_history(cycles, [log.id for log in logs], source.cell, is_sister)
        cycles = replace(cycles, name=source.name, notes=(*notes, *cycles.notes))
        cycles.curve_to_forecast(last_cycle)
        return cycles
