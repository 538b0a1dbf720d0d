"""What keeps a workspace's deployments going for a year, beyond what Prefect does itself.

Events can be lost and workers can die, so the workspace itself notes that retraining is due.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import ArtifactFilter, DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from socpipe.flows.progress import tell
from socpipe.storage import Workspace

KEEP_IDLE_RUNS = timedelta(days=1)

_DUE = "retraining-due.json"
_MOST_ATTEMPTS = 3
_MOST_PRUNED = 10
_LONGEST_WAIT = timedelta(minutes=10)
_UNDER_WAY = ["PENDING", "RUNNING", "CANCELLING"]
_STOPPED = "`socpipe serve` stopped before this run ended."


def deployment_id() -> UUID | None:
    """Of the running flow; None if it was called by hand."""
    context = FlowRunContext.get()
    return context.flow_run.deployment_id if context and context.flow_run else None


def retraining_due(workspace: Workspace) -> bytes | None:
    """A value that changes whenever tests arrive; None once a retraining has taken them in."""
    return workspace.store.read(_DUE)


def note_retraining_due(workspace: Workspace) -> None:
    workspace.store.write(_DUE, f'"{uuid.uuid4().hex}"'.encode())


def note_nothing_due(workspace: Workspace) -> None:
    workspace.store.remove(_DUE)


@contextmanager
def doing_what_is_due(workspace: Workspace) -> Iterator[None]:
    due = retraining_due(workspace)
    yield
    if due and retraining_due(workspace) == due:
        note_nothing_due(workspace)


def look_after(workspace: Workspace, ingest_id: UUID) -> None:
    """Done by each scheduled ingest, since that is the one run that comes often."""
    with get_client(sync_client=True) as client:
        _prune(client, ingest_id)
        if due := workspace.store.backend.stamp(_DUE):
            _retrain_again(client, workspace, datetime.fromtimestamp(due.modified_ns / 1e9, UTC))


def start_now(workspace: Workspace, flow: str) -> None:
    """Unless the user has taken its deployment out of `prefect.yaml`."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        deployment = client.read_deployment_by_name(f"{flow}/{workspace.name}")
        client.create_flow_run_from_deployment(deployment.id)


def close_interrupted_runs(workspace: Workspace) -> set[str]:
    """On a server that has just started, end the runs that it left, and name their flows."""
    flows = set()
    ours = DeploymentFilter.model_validate({"name": {"any_": [workspace.name]}})
    with get_client(sync_client=True) as client:
        for deployment in client.read_deployments(deployment_filter=ours):
            for run in _runs(client, deployment.id, _UNDER_WAY):
                client.set_flow_run_state(run.id, Crashed(message=_STOPPED), force=True)
                flows.add(client.read_flow(run.flow_id).name)
            # Where the user has set a limit: Prefect stores its count, but not its leases.
            if limit := deployment.global_concurrency_limit:
                none_running = GlobalConcurrencyLimitUpdate(active_slots=0)
                client.update_global_concurrency_limit(limit.name, none_running)
    return flows


def _prune(client: SyncPrefectClient, ingest_id: UUID) -> None:
    """Delete the runs that this one makes needless, and old ones that found nothing."""
    now = datetime.now(UTC)
    late = _runs(client, ingest_id, ["SCHEDULED"], before_=now)
    old = _runs(client, ingest_id, ["COMPLETED", "CANCELLED"], before_=now - KEEP_IDLE_RUNS)
    for run in [run for run in late if run.auto_scheduled] + old[:_MOST_PRUNED]:
        own = ArtifactFilter.model_validate({"flow_run_id": {"any_": [run.id]}})
        if not (run.start_time and client.read_artifacts(artifact_filter=own, limit=1)):
            with suppress(ObjectNotFound):
                client.delete_flow_run(run.id)


def _retrain_again(client: SyncPrefectClient, workspace: Workspace, due_since: datetime) -> None:
    try:
        retrain_id = client.read_deployment_by_name(f"retrain/{workspace.name}").id
    except ObjectNotFound:
        return
    now = datetime.now(UTC)
    runs = _runs(client, retrain_id, [*_UNDER_WAY, "SCHEDULED"], before_=now)
    # A run whose worker died between two of its tries stays scheduled for ever.
    alive = [
        run
        for run in runs
        if run.state_name != "AwaitingRetry" or not run.updated or now - run.updated < _LONGEST_WAIT
    ]
    # One that failed has had its retries, and one that was cancelled is not wanted.
    ended = _runs(client, retrain_id, ["CRASHED", "FAILED", "CANCELLED"], after_=due_since)
    only_crashes = all(run.state and run.state.is_crashed() for run in ended)
    if not alive and only_crashes and len(ended) < _MOST_ATTEMPTS:
        tell("Tests have arrived that no retraining has taken in. Starting one.")
        client.create_flow_run_from_deployment(retrain_id)


def _runs(
    client: SyncPrefectClient, deployment: UUID, states: list[str], **expected: Any
) -> list[FlowRun]:
    """Newest first. `expected` bounds the time at which they were to start."""
    wanted = {
        "deployment_id": {"any_": [deployment]},
        "state": {"type": {"any_": states}},
        "expected_start_time": expected or None,
    }
    return client.read_flow_runs(
        flow_run_filter=FlowRunFilter.model_validate(wanted),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
    )
