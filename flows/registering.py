"""Put a workspace on a Prefect server: its pools, queues, deployments and automations."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from uuid import UUID

import yaml
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.client.schemas.filters import DeploymentFilter
from prefect.events.schemas.automations import AutomationCore
from prefect.exceptions import ObjectAlreadyExists, ObjectNotFound
from prefect.workers.process import ProcessWorker

from socpipe.errors import SocpipeError, UsageError
from socpipe.flows.deployments import WORK_POOLS, write_deployments
from socpipe.settings import Settings
from socpipe.storage import Url, Workspace, local_copy, locate, resolved

# A worker with few places gives them to the urgent queues first.
_QUEUES = {
    "forecast": ("socpipe-cpu", False),
    "ingest": ("socpipe-cpu", True),
    "search": ("socpipe-gpu", False),
    "retrain": ("socpipe-gpu", True),
}
_SIGNS_OF_LIFE = ("heartbeat", "Pending", "Submitting", "InfrastructurePending", "Running")
_BAD_ENDS = ("Failed", "Crashed", "TimedOut")


def register(workspace: Workspace) -> None:
    """Safe to do again: it brings the server up to date with `prefect.yaml` and the settings."""
    settings = workspace.settings()
    write_deployments(workspace)
    check_deployments_are_for(workspace)
    _check_name_is_free(workspace)
    with get_client(sync_client=True) as client:
        notify = _notification_block(client, settings)
        _create_pools_and_queues(client, workspace)
        _deploy(workspace)
        ours = DeploymentFilter.model_validate({"name": {"any_": [workspace.name]}})
        ids = [deployment.id for deployment in client.read_deployments(deployment_filter=ours)]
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
    """Deploying would silently take over another workspace's schedules."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        deployed = client.read_deployment_by_name(f"retrain/{workspace.name}")
        owner = str(deployed.parameters.get("workspace", ""))
        is_fixed = isinstance(locate(owner), Url) or Path(owner).is_absolute()
        if is_fixed and locate(owner) != workspace.root:
            raise SocpipeError(
                f"This server's deployments named '{workspace.name}' are for {owner}. Rename this "
                "workspace's folder and delete its prefect.yaml, or delete those deployments."
            )


def check_deployments_are_for(workspace: Workspace) -> None:
    """A copied workspace brings a `prefect.yaml` that would go on working in the original."""
    path = workspace.deployments_path
    try:
        deployments = yaml.safe_load(local_copy(path).read_text("utf-8"))["deployments"]
        named = {entry.get("parameters", {}).get("workspace", ".") for entry in deployments}
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, UnicodeError) as error:
        raise SocpipeError(
            f"{path} cannot be read ({error}). Correct it, or delete it to get a new one."
        ) from None
    root = workspace.root
    if others := [name for name in named if resolved(locate(name, root)) != root]:
        raise SocpipeError(
            f"{path} is for the workspace at {others[0]}, not this one. "
            "Correct its paths, or delete it to get a new one."
        )
