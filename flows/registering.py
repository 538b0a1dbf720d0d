"""Put a workspace's `prefect.yaml` on a server, unless it would work on another workspace."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import yaml
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.exceptions import ObjectAlreadyExists, ObjectNotFound
from prefect.workers.process import ProcessWorker

from socpipe.errors import SocpipeError
from socpipe.flows.deployments import WORK_POOLS
from socpipe.storage import Url, Workspace, local_copy, locate, resolved


def create_work_pools() -> None:
    """Those that exist are left as they are."""
    template = ProcessWorker.get_default_base_job_template()
    with get_client(sync_client=True) as client:
        for name in WORK_POOLS:
            with suppress(ObjectAlreadyExists):
                client.create_work_pool(
                    WorkPoolCreate(name=name, type="process", base_job_template=template)
                )


def deploy(workspace: Workspace) -> None:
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


def check_name_is_free(workspace: Workspace) -> None:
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
