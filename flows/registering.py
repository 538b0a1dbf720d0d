"""Put a workspace on a Prefect server: its pools, queues, deployments and automations."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.events.schemas.automations import AutomationCore
from prefect.exceptions import ObjectAlreadyExists, ObjectNotFound
from prefect.workers.process import ProcessWorker

from socpipe.errors import SocpipeError, UsageError
from socpipe.flows.deployments import WORK_POOLS, write_checked_deployments
from socpipe.flows.upkeep import deployments_of, namesakes
from socpipe.settings import Settings
from socpipe.storage import Workspace, local_copy

# A worker with few places gives them to the urgent queues first.
_QUEUES = {
    "forecast": ("socpipe-cpu", False),
    "ingest": ("socpipe-cpu", True),
    "search": ("socpipe-gpu", False),
    "retrain": ("socpipe-gpu", True),
}
_FLOWS = ("ingest", "retrain", "forecast-watched", "fleet", "search")
_SIGNS_OF_LIFE = ("heartbeat", "Pending", "Submitting", "InfrastructurePending", "Running")
_BAD_ENDS = ("Failed", "Crashed", "TimedOut")


def register(workspace: Workspace) -> None:
    """Safe to do again: it brings the server up to date with `prefect.yaml` and the settings."""
    settings = workspace.settings()
    write_checked_deployments(workspace)
    _check_name_is_free(workspace)
    with get_client(sync_client=True) as client:
        notify = _notification_block(client, settings)
        _create_pools_and_queues(client, workspace)
        _deploy(workspace)
        ids = [deployment.id for deployment in deployments_of(workspace).values()]
        for automation in _automations(workspace, ids, settings.dead_after_s, notify):
            if not (same := client.read_automations_by_name(automation.name)):
                client.create_automation(automation)
            elif notify or automation.actions[0].type != "do-nothing":
                client.update_automation(same[0].id, automation)


def _create_pools_and_queues(client: SyncPrefectClient, workspace: Workspace) -> None:
    """Those that exist are left as they are.

    A queue's limit counts the runs under way, and so holds no lease that an outage could end.
    """
    template = ProcessWorker.get_default_base_job_template()
    for name in WORK_POOLS:
        with suppress(ObjectAlreadyExists):
            client.create_work_pool(
                WorkPoolCreate(name=name, type="process", base_job_template=template)
            )
    for kind, (pool, is_urgent) in _QUEUES.items():
        name, limits = f"{kind}-{workspace.name}", {"priority": 1} if is_urgent else {}
        try:
            queue = client.read_work_queue_by_name(name, pool)
        except ObjectNotFound:
            queue = client.create_work_queue(name, work_pool_name=pool)
        if queue.concurrency_limit is None:
            client.update_work_queue(queue.id, concurrency_limit=1, **limits)


def _automations(
    workspace: Workspace, deployments: Sequence[UUID], dead_after_s: float, notify: UUID | None
) -> Iterator[AutomationCore]:
    def automation(name: str, trigger: dict[str, Any], action: dict[str, Any]) -> AutomationCore:
        trigger |= {
            "type": "event",
            "match": {"prefect.resource.id": "prefect.flow-run.*"},
            "match_related": {
                "prefect.resource.id": [f"prefect.deployment.{id}" for id in deployments]
            },
            "for_each": ["prefect.resource.id"],
        }
        return AutomationCore.model_validate(
            {"name": name, "trigger": trigger, "actions": [action]}
        )

    silence = {
        "after": [f"prefect.flow-run.{sign}" for sign in _SIGNS_OF_LIFE],
        "expect": ["prefect.flow-run.*"],
        "posture": "Proactive",
        "within": timedelta(seconds=dead_after_s),
    }
    crash = {
        "type": "change-flow-run-state",
        "state": "CRASHED",
        "message": f"It gave no sign of life for {dead_after_s:g} s. Its worker may have died.",
    }
    yield automation(f"Clear runs of {workspace.name} whose worker died", silence, crash)

    bad_end = {"expect": [f"prefect.flow-run.{end}" for end in _BAD_ENDS]}
    message = {
        "type": "send-notification",
        "block_document_id": notify,
        "subject": f"socpipe: a run on {workspace.name} did not finish",
        "body": "{{ flow.name }}/{{ flow_run.name }}: {{ flow_run.state.name }}. "
        "{{ flow_run.state.message }}\n{{ flow_run|ui_url }}",
    }
    action = message if notify else {"type": "do-nothing"}
    yield automation(f"Tell when a run of {workspace.name} does not finish", bad_end, action)


def _notification_block(client: SyncPrefectClient, settings: Settings) -> UUID | None:
    if settings.notify is None:
        return None
    kind, _, name = settings.notify.partition("/")
    try:
        return client.read_block_document_by_name(name, kind, include_secrets=False).id
    except ObjectNotFound:
        raise UsageError(
            f'notify: the Prefect server has no block "{settings.notify}". Take the setting out, '
            "make the block in Prefect's UI, and then name it as TYPE/NAME."
        ) from None


def _deploy(workspace: Workspace) -> None:
    deployed = subprocess.run(
        [sys.executable, "-m", "prefect", "--no-prompt", "deploy", "--all"],
        cwd=local_copy(workspace.deployments_path).parent,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    if deployed.returncode:
        last_words = " ".join(deployed.stdout.split()[-60:])
        raise SocpipeError(
            f"Prefect cannot deploy {workspace.deployments_path}: {last_words}\n"
            "Correct the file, or delete it to get a new one."
        )


def _check_name_is_free(workspace: Workspace) -> None:
    """Deploying would silently take over another's deployment of the same flow and name."""
    ours = deployments_of(workspace)
    for flow, deployment in namesakes(workspace).items():
        if flow in _FLOWS and flow not in ours:
            owner = deployment.parameters.get("workspace") or deployment.entrypoint or "another use"
            raise SocpipeError(
                f"This server's deployments named '{workspace.name}' are for {owner}. Rename this "
                f"workspace's folder and delete its prefect.yaml, or delete the one of {flow}."
            )
