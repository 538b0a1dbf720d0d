"""The whole pipeline: from raw logs to a champion and a report."""

from collections.abc import Sequence
from typing import Any

from prefect import flow

from socpipe.errors import SocpipeError
from socpipe.flows.ingest import ingest_logs, settings_from_now_on
from socpipe.flows.jobs import task_cluster
from socpipe.flows.progress import tell
from socpipe.flows.retrain import only_trainer, train_and_report
from socpipe.notes import at_most
from socpipe.pipeline.ingest import IngestResult
from socpipe.pipeline.setup import check_call
from socpipe.storage import Location, Workspace
from socpipe.storage.runs import RunSummary

_MOST_LINES = 5


@flow
def run(
    logs: list[Location], workspace: Location, overrides: dict[str, Any] | None = None
) -> RunSummary:
    """With no `logs`, take the watched folders'. `overrides` win over `socpipe.toml`."""
    check_call(logs, place := Workspace(workspace), overrides or {})
    settings = settings_from_now_on(place.made(), overrides)
    # No `tests.arrived` event is sent: a retraining that it started would not know `overrides`.
    with only_trainer(place), task_cluster(settings):
        if logs:
            _tell_of(ingest_logs(place, logs, settings), must_give=logs)
        elif settings.watch:
            _tell_of(ingest_logs(place, place.watched(settings.watch), settings))
        return train_and_report(place, settings)


def _tell_of(result: IngestResult, must_give: Sequence[Location] = ()) -> None:
    left_out = [f"Left out {log.name}: {log.reason}" for log in result.quarantined]
    stored = [*result.ingested, *result.unchanged]
    if not result.tests or not stored:
        left_out += [f"Left out {log.name}: {log.reason}" for log in stored if log.reason]
        left_out += [f"Left out {log.name}: {log.reason}" for log in result.skipped]
    left_out = at_most(left_out, _MOST_LINES, "`socpipe status`")
    if must_give and not stored:
        places = ", ".join(map(str, must_give))
        raise SocpipeError("\n".join([f"There is no usable log in {places}.", *left_out]))
    tell("\n".join([result.headline(), *left_out]))
