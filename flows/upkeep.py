"""What keeps a workspace's deployments going for a year, beyond what Prefect does itself.

Events can be lost and workers can die, so the workspace itself notes that retraining is due.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import ArtifactFilter, DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from socpipe.flows.progress import tell
from socpipe.storage import Url, Workspace, locate, resolved

KEEP_IDLE_RUNS = timedelta(days=1)

_DUE = "retraining-due.json"
_MOST_ATTEMPTS = 3
_MOST_PRUNED = 10
_KEPT = "found-logs"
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
        if due := workspace.store.stamp(_DUE):
            _retrain_again(client, workspace, datetime.fromtimestamp(due.modified_ns / 1e9, UTC))


def namesakes(workspace: Workspace) -> dict[str, DeploymentResponse]:
    """Every deployment that has the workspace's name, whoever's it is, by the name of its flow."""
    named = DeploymentFilter.model_validate({"name": {"any_": [workspace.name]}})
    with get_client(sync_client=True) as client:
        found = client.read_deployments(deployment_filter=named)
        return {client.read_flow(each.flow_id).name: each for each in found}


def deployments_of(workspace: Workspace) -> dict[str, DeploymentResponse]:
    """Those that run one of our flows on this workspace. No other is ever touched."""

    def is_ours(deployment: DeploymentResponse) -> bool:
        place = str(deployment.parameters.get("workspace", ""))
        # A relative path starts in a folder that only its worker knows.
        is_relative = not (isinstance(locate(place), Url) or Path(place).is_absolute())
        is_our_flow = (deployment.entrypoint or "").startswith("socpipe.flows.")
        return is_our_flow and (is_relative or resolved(place) == workspace.root)

    return {flow: each for flow, each in namesakes(workspace).items() if is_ours(each)}


def start_now(workspace: Workspace, flow: str) -> None:
    """Unless the user has taken its deployment out of `prefect.yaml`."""
    if deployment := deployments_of(workspace).get(flow):
        with get_client(sync_client=True) as client:
            client.create_flow_run_from_deployment(deployment.id)


def close_interrupted_runs(workspace: Workspace) -> set[str]:
    """On a server that has just started, end the runs that it left, and name their flows."""
    flows = set()
    with get_client(sync_client=True) as client:
        for flow, deployment in deployments_of(workspace).items():
            for run in list(_runs(client, deployment.id, _UNDER_WAY)):
                client.set_flow_run_state(run.id, Crashed(message=_STOPPED), force=True)
                flows.add(flow)
            # Where the user has set a limit: Prefect stores its count, but not its leases.
            if limit := deployment.global_concurrency_limit:
                none_running = GlobalConcurrencyLimitUpdate(active_slots=0)
                client.update_global_concurrency_limit(limit.name, none_running)
    return flows


def _prune(client: SyncPrefectClient, ingest_id: UUID) -> None:
    """Delete the runs that this one makes needless, and old ones that found nothing."""

    def is_idle(run: FlowRun) -> bool:
        """One that left an artifact is tagged, so that it is asked about only once."""
        own = ArtifactFilter.model_validate({"flow_run_id": {"any_": [run.id]}})
        if is_kept := bool(client.read_artifacts(artifact_filter=own, limit=1)):
            client.update_flow_run(run.id, tags=[*run.tags, _KEPT])
        return not is_kept

    now = datetime.now(UTC)
    late = _runs(client, ingest_id, ["SCHEDULED"], before_=now)
    old = _runs(client, ingest_id, ["COMPLETED", "CANCELLED"], before_=now - KEEP_IDLE_RUNS)
    idle = (run for run in old if _KEPT not in run.tags and is_idle(run))
    needless = (run for run in late if run.auto_scheduled and not run.start_time)
    for run in [*needless, *islice(idle, _MOST_PRUNED)]:
        with suppress(ObjectNotFound):
            client.delete_flow_run(run.id)


def _retrain_again(client: SyncPrefectClient, workspace: Workspace, due_since: datetime) -> None:
    if not (retrain := deployments_of(workspace).get("retrain")):
        return
    now = datetime.now(UTC)
    runs = _runs(client, retrain.id, [*_UNDER_WAY, "SCHEDULED"], before_=now)
    # A run whose worker died between two of its tries stays scheduled for ever.
    alive = [
        run
        for run in runs
        if run.state_name != "AwaitingRetry" or not run.updated or now - run.updated < _LONGEST_WAIT
    ]
    # One that failed has had its retries, and one that was cancelled is not wanted.
    ended = list(_runs(client, retrain.id, ["CRASHED", "FAILED", "CANCELLED"], after_=due_since))
    only_crashes = all(run.state and run.state.is_crashed() for run in ended)
    if not alive and only_crashes and len(ended) < _MOST_ATTEMPTS:
        tell("Tests have arrived that no retraining has taken in. Starting one.")
        client.create_flow_run_from_deployment(retrain.id)


def _runs(
    client: SyncPrefectClient, deployment: UUID, states: list[str], **expected: Any
) -> Iterator[FlowRun]:
    """Newest first. `expected` bounds the time at which they were to start."""
    wanted = {
        "deployment_id": {"any_": [deployment]},
        "state": {"type": {"any_": states}},
        "expected_start_time": expected or None,
    }
    chosen, order = FlowRunFilter.model_validate(wanted), FlowRunSort.EXPECTED_START_TIME_DESC
    offset = 0
    while page := client.read_flow_runs(flow_run_filter=chosen, sort=order, offset=offset):
        yield from page
        offset += len(page)
