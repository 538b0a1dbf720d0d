"""From one cell's cycling logs, or its capacity table, to a forecast of its fade and a report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from socpipe.columns import CYCLE
from socpipe.errors import SocpipeError
from socpipe.flows.artifacts import MOST_LISTED, publish_charts, publish_markdown, publish_table
from socpipe.flows.events import announce
from socpipe.flows.ingest import ingest_logs
from socpipe.flows.progress import stage, tell
from socpipe.health import Cycles, HealthRecord, assess_health, measure_cycles, read_capacity_table
from socpipe.health.cycles import DISCHARGE
from socpipe.health.sources import Source, find_sources, only_table
from socpipe.health.tables import is_capacity_table
from socpipe.pipeline.intake import IngestResult
from socpipe.report import health_figures, markdown
from socpipe.report.health import render_health_report, summarise_health
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.health import HealthShelf

_MOST_LINES = 5


class HealthSummary(HealthRecord):
    report: Path
    remaining_cycles: int | None
    """The median: 0 for a cell that has passed its end of life, None beyond the horizon."""


@flow(name="health")
def forecast_health(
    logs: list[Path], workspace: Path, overrides: dict[str, Any] | None = None
) -> HealthSummary:
    """`logs` are one cell's logs or its capacity table. `overrides` win over `socpipe.toml`."""
    settings = Workspace(workspace).settings(**overrides or {})
    cell, sisters = find_sources(logs, settings, workspace.resolve())
    place = Workspace.create(workspace)
    cycles = _cycles_of(cell, place, settings)
    of_sisters = [_cycles_of(sister, place, settings, is_sister=True) for sister in sisters]
    if settings.label_capacity == "aged":
        _relabel(place, settings)
    with stage("Forecasting"):
        record = forecast(cycles, settings, of_sisters)
    report = HealthShelf(place.store).save_report(record, render_health_report(record))
    _publish(record)
    return HealthSummary(
        **dict(record), report=report, remaining_cycles=record.remaining_life.median
    )


@task(cache_policy=NO_CACHE)
def measure(
    workspace: Path, name: str, files: list[Path], settings: Settings, last_cycle: int | None
) -> Cycles:
    lake = Workspace(workspace).lake
    logs = {log.name: lake.batches(log) for log in lake.logs(files)}
    return measure_cycles(name, logs, settings, last_cycle)


@task(cache_policy=NO_CACHE)
def forecast(cycles: Cycles, settings: Settings, sisters: list[Cycles]) -> HealthRecord:
    return assess_health(cycles, settings, sisters)


def _cycles_of(
    source: Source, place: Workspace, settings: Settings, is_sister: bool = False
) -> Cycles:
    """Raw logs win over a table that lies among them."""
    last_cycle = None if is_sister else settings.last_cycle
    result = IngestResult() if source.table else ingest_logs(place, source.paths, settings)
    refused = [*result.quarantined, *result.waiting]
    unread = [
        log.path for log in (*refused, *result.skipped) if not settings.facts_about(log.file).ignore
    ]
    tables = [source.table] if source.table else list(filter(is_capacity_table, unread))
    left_out = [
        f"{log.name}: {log.reason or 'It is still being written.'}"
        for log in refused
        if log.path not in tables
    ]
    if result.paths:
        with stage(f"Measuring the cycles of {source.name}"):
            cycles = measure(place.root, source.name, result.paths, settings, last_cycle)
        notes = [f"Left out, and its cycles are not counted: {line}" for line in left_out]
        notes += [f"{table.name} was not used, as there are raw logs." for table in tables]
    elif tables:
        cycles = read_capacity_table(only_table(tables), settings.rated_capacity_ah(), last_cycle)
        notes = [f"Left out {line}" for line in left_out]
    else:
        headline = (
            f"There is no usable log in {source}, nor a capacity table with the columns "
            f"{CYCLE} and {DISCHARGE}."
        )
        raise SocpipeError("\n".join([headline, *left_out[:_MOST_LINES]]))
    log_ids = [log.id for log in place.lake.logs(result.paths)]
    HealthShelf(place.store).save_history(cycles, log_ids, source.cell, is_sister)
    return replace(cycles, name=source.name, notes=(*notes, *cycles.notes))


def _relabel(place: Workspace, settings: Settings) -> None:
    """Bring the lake's labels up to date with the capacities just measured."""
    if tests := ingest_logs(place, [], settings).new_tests:
        tell(f"Tests labelled anew, by the capacity at their date: {len(tests):,}.")
        announce("socpipe.tests.arrived", place, tests=tests[:MOST_LISTED])


def _publish(record: HealthRecord) -> None:
    findings = [f"{heading}: {words}" for heading, words in summarise_health(record).items()]
    excluded = [
        cycle.model_dump(include={CYCLE, DISCHARGE, "excluded_because", "log"})
        for cycle in record.cycles
        if not cycle.complete
    ]
    backtest = [candidate.model_dump() for candidate in record.backtest.candidates]
    key = f"health-{record.cell}"
    summary = markdown.bullets([*findings, *record.warnings])
    publish_markdown(f"{key}-summary", summary, "State of health and remaining life")
    publish_charts(f"{key}-fade", health_figures.fade(record), description="Capacity and forecast")
    publish_table(f"{key}-backtest", backtest, "How each candidate forecast the cell's own past")
    publish_table(f"{key}-excluded", excluded[:MOST_LISTED], "Cycles that are no measurement")
