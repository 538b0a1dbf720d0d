"""From raw logs to the lake."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from socpipe.data_contracts import Suites
from socpipe.errors import UsageError
from socpipe.flows import upkeep
from socpipe.flows.artifacts import MOST_LISTED, announce, publish
from socpipe.flows.jobs import a_retry_can_help, result_of, submitting, task_cluster
from socpipe.flows.progress import stage, tell
from socpipe.notes import counted
from socpipe.pipeline.ingest import IngestResult, fill_lake
from socpipe.pipeline.ingest_file import take_in
from socpipe.pipeline.ingest_plan import Job
from socpipe.pipeline.plot import add_pictures
from socpipe.pipeline.setup import adopt
from socpipe.report.wording import markdown_list, markdown_text
from socpipe.settings import Settings
from socpipe.storage import Location, Store, Workspace
from socpipe.storage.lake import Lake


@flow(name="ingest", timeout_seconds=6 * 3600)
def ingest(
    workspace: Location, logs: Sequence[Location] = (), capacity_ah: float | None = None
) -> IngestResult:
    """Read, check, label and store what is new in `logs`, or else in the watched folders."""
    place = Workspace.create(workspace)
    settings = settings_from_now_on(place, {"capacity_ah": capacity_ah})
    if not logs and not settings.watch:
        raise UsageError(
            f"There is nothing to ingest. Name logs, or set watch in {place.settings_path}."
        )
    if deployment_id := upkeep.deployment_id():
        upkeep.look_after(place, deployment_id)
    watched, settle_s = place.watched(settings.watch), 0.0 if logs else settings.settle_s
    was_due = upkeep.retraining_due(place)
    # Noted before any log is stored, so that no kill leaves one that nothing will train on.
    note_due = partial(upkeep.note_retraining_due, place)
    before_storing = (lambda: None) if was_due else note_due
    result = ingest_logs(place, logs or watched, settings, settle_s, before_storing)
    if result.new_tests:
        note_due()
        announce("socpipe.tests.arrived", place, tests=result.new_tests[:MOST_LISTED])
    elif not was_due:
        upkeep.note_nothing_due(place)
    # Prefect searches all that a flow returns, and nobody receives a deployed run's result.
    return result.model_copy(update={"unchanged": []}) if deployment_id else result


def settings_from_now_on(workspace: Workspace, overrides: Mapping[str, Any] | None) -> Settings:
    tell(*adopt(workspace, overrides or {}))
    return workspace.settings(**overrides or {})


def ingest_logs(
    workspace: Workspace,
    logs: Sequence[Location],
    settings: Settings,
    settle_s: float = 0.0,
    before_storing: Callable[[], None] = lambda: None,
    for_health: bool = False,
) -> IngestResult:
    """The work of `ingest`, for a flow that goes on to use the lake."""
    lake = workspace.health_lake if for_health else workspace.lake
    suites = Suites(workspace.contracts_path)

    def run(batches: list[list[Job]]) -> list[Location]:
        before_storing()
        done, files = list[Location](), sum(map(len, batches))
        shared = {"workspace": workspace, "lake": lake.store, "settings": settings}
        doing = f"Ingesting {counted(files, 'file')}"
        with stage(doing) as show, task_cluster(settings), submitting(2) as submit:
            # Prefect would search every job of a list for futures, but passes a deque by.
            for future in [submit(ingest_files, shared | {"jobs": deque(b)}) for b in batches]:
                done += result_of(future)
                show(len(done) / files)
        return done

    with workspace.store.lock("ingest", lambda: tell("Waiting for another ingest to end.")):
        result = fill_lake(lake, logs, settings, suites, run, settle_s)
        add_pictures(result, workspace, settings, suites)
    result.place_remedies(workspace.where_to_state)
    tell(*result.remarks)
    for log in result.quarantined:
        if log.new:
            announce("socpipe.log.quarantined", workspace, file=log.file, reason=log.reason)
    _publish(result)
    return result


@task(cache_policy=NO_CACHE, retries=2, retry_delay_seconds=2, retry_condition_fn=a_retry_can_help)
def ingest_files(
    workspace: Workspace, lake: Store, jobs: Sequence[Job], settings: Settings
) -> list[Location]:
    return take_in(Lake(lake), jobs, settings, Suites(workspace.contracts_path))


def _publish(result: IngestResult) -> None:
    """An ingest that found nothing new leaves nothing, or a schedule would bury the rest."""
    newly_quarantined = [log for log in result.quarantined if log.new]
    if not (result.ingested or newly_quarantined or result.new_tests):
        return
    new_tests = markdown_list(result.new_tests[:MOST_LISTED])
    summary = f"{markdown_text(result.headline())}\n\n{new_tests}"
    publish("ingest-summary", summary, "What came in, and which tests are new")
    contracts = [count.model_dump() for count in result.contracts]
    publish("ingest-contracts", contracts, "In how many logs each expectation held")
    findings = [
        {"log": log.name, "quarantined": True, "finding": log.reason} for log in newly_quarantined
    ]
    findings += [
        {"log": log.name, "quarantined": False, "finding": finding}
        for log in result.ingested
        for finding in filter(None, [log.reason, *log.warnings, *log.notes])
    ]
    publish("ingest-logs", findings, "Logs left out, repaired or warned of")
