"""What `socpipe serve` does about the time when nothing was serving."""

from contextlib import suppress

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

from socpipe.storage import Workspace

_STOPPED = "`socpipe serve` stopped before this run ended."
_UNDER_WAY = {"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}}


def close_interrupted_runs(workspace: Workspace) -> set[str]:
    """On a server that has just started, end the runs that it left, and name their flows.

    Prefect keeps the count of a deployment's runs on disk but their leases in memory, so a run
    that was under way when the server stopped would otherwise hold its place for ever.
    """
    flows = set()
    ours = DeploymentFilter.model_validate({"name": {"any_": [workspace.name]}})
    under_way = FlowRunFilter.model_validate(_UNDER_WAY)
    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(deployment_filter=ours, flow_run_filter=under_way):
            client.set_flow_run_state(run.id, Crashed(message=_STOPPED), force=True)
            flows.add(client.read_flow(run.flow_id).name)
        for deployment in client.read_deployments(deployment_filter=ours):
            if limit := deployment.global_concurrency_limit:
                none_running = GlobalConcurrencyLimitUpdate(active_slots=0)
                client.update_global_concurrency_limit(limit.name, none_running)
    return flows


def start_now(workspace: Workspace, flow: str) -> None:
    """Unless the user has taken its deployment out of `prefect.yaml`."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        deployment = client.read_deployment_by_name(f"{flow}/{workspace.name}")
        client.create_flow_run_from_deployment(deployment.id)
