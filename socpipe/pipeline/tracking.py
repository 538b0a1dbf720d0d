"""Bring MLflow up to date with a workspace: its last run, and its champion under an alias.

The work is done in a process of its own, `python -m socpipe.pipeline.tracking WORKSPACE`, so that
no error, hang or global setting of MLflow's can reach the run. It is safe to do again.
"""

import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from socpipe.pipeline.champion import unfit_to_ship
from socpipe.settings import Settings
from socpipe.storage import Workspace, local_copy
from socpipe.storage.location import keep_loopback_off_the_proxy
from socpipe.storage.runs import RunSummary

ALIAS = "champion"

_OWNER = "socpipe.workspace"
_LAST_WORDS = "socpipe says:"
_MOST_S = 300
_QUIET_AND_QUICK = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}
_NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "1"}


def track(workspace: Workspace, settings: Settings | None = None) -> list[str]:
    """What the user must be told. Without the `settings` of a run, only the alias is moved."""
    if not os.environ.get("MLFLOW_TRACKING_URI"):
        return []
    if not find_spec("mlflow"):
        return ["MLFLOW_TRACKING_URI is set, but logging to it needs: pip install mlflow-skinny"]
    keep_loopback_off_the_proxy()
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, str(workspace.root)],
            input=settings.model_dump_json() if settings else "null",
            env={**_QUIET_AND_QUICK, **os.environ, **_NO_TELEMETRY, "PYTHONUTF8": "1"},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_MOST_S,
        )
        said = done.stdout.partition(_LAST_WORDS)[2].strip()
        if not done.returncode:
            return [said] if said else []
        cause = said or "it ended early"
    except (subprocess.TimeoutExpired, OSError) as error:
        cause = type(error).__name__
    return [
        f"MLflow was not brought up to date ({cause}). Check MLFLOW_TRACKING_URI and its server; "
        "the next run tries again."
    ]


def _update(workspace: Workspace, settings: dict[str, Any] | None) -> Iterator[str]:
    """Yields what the user must be told."""
    from mlflow import MlflowClient

    client: Any = MlflowClient()
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or workspace.name
    found = client.get_experiment_by_name(name)
    experiment_id = found.experiment_id if found else client.create_experiment(name)
    if not (last := workspace.runs.last()):
        return
    tags = {"socpipe.run_id": last.run_id, _OWNER: str(workspace.root)}
    same = client.search_runs([experiment_id], f"tags.`socpipe.run_id` = '{last.run_id}'")
    same = [run for run in same if tags.items() <= run.data.tags.items()]
    run = same[0] if same else client.create_run(experiment_id, tags=tags, run_name=last.run_id)
    if settings and run.info.status == "RUNNING":
        _log_run(client, run.info.run_id, last, settings)
    if not (model_id := workspace.champion.model_id):
        return
    if (name := _registered_name(client, workspace)) != workspace.name:
        yield (
            f"MLflow's model {workspace.name} is another's, so this workspace's is {name}. "
            f"If this workspace was moved, set the tag {_OWNER} of the first to {workspace.root}."
        )
    number = _register(client, name, run, workspace, model_id)
    limits = workspace.settings(ship=settings and settings["ship"])
    if unfit_to_ship(workspace, model_id, limits):
        yield f"MLflow's alias {ALIAS} was not moved: {model_id} is not fit to ship."
    else:
        client.set_registered_model_alias(name, ALIAS, number)


def _log_run(client: Any, run_id: str, summary: RunSummary, settings: dict[str, Any]) -> None:
    from mlflow.entities import Metric, Param

    logged = client.get_run(run_id).data.params
    params = [Param(key, value[:6000]) for key, value in _flat(settings) if key not in logged]
    metrics = [
        Metric(f"{name}.{key}", value, timestamp=0, step=0)
        for name, model in summary.models.items()
        for key, value in model
        if isinstance(value, float)
    ]
    client.log_batch(run_id, metrics, params)
    for key in ("champion_id", "promoted", "fit_to_ship"):
        client.set_tag(run_id, f"socpipe.{key}", getattr(summary, key))
    client.log_text(run_id, local_copy(summary.report).read_bytes().decode(), "report.html")
    client.set_terminated(run_id, "FAILED" if summary.failed_models else "FINISHED")


def _registered_name(client: Any, workspace: Workspace) -> str:
    """A registered model belongs to one workspace, so that no other moves its alias."""
    root = str(workspace.root)
    names = [workspace.name, f"{workspace.name}-{hashlib.sha256(root.encode()).hexdigest()[:6]}"]
    owners = {
        name: model.tags.get(_OWNER) or (model.description or "").removeprefix("Champions of ")
        for name in names
        for model in client.search_registered_models(f"name = '{name}'")
    }
    if ours := [name for name, owner in owners.items() if owner == root]:
        return ours[0]
    name = names[workspace.name in owners]
    client.create_registered_model(name, {_OWNER: root}, f"Champions of {root}")
    return name


def _register(client: Any, name: str, run: Any, workspace: Workspace, model_id: str) -> Any:
    """Returns the number of the model's version."""
    import mlflow.pyfunc

    versions = client.search_model_versions(f"name = '{name}' and tag.model_id = '{model_id}'")
    if not versions:
        with workspace.store.scratch() as scratch:
            workspace.models.load(model_id).save(scratch / "estimator")
            mlflow.pyfunc.save_model(
                str(scratch / "model"),
                loader_module="socpipe.pyfunc",
                data_path=str(scratch / "estimator"),
                pip_requirements=[],
                metadata={"model_id": model_id, "needs": f"socpipe {version('socpipe')} or later"},
            )
            client.log_artifacts(run.info.run_id, str(scratch / "model"), model_id)
        source, tags = f"{run.info.artifact_uri}/{model_id}", {"model_id": model_id}
        versions = [client.create_model_version(name, source, run.info.run_id, tags)]
    return versions[0].version


def _flat(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """The keys of `logs` and the like are the user's globs, which MLflow would refuse."""
    for key, value in settings.items():
        if isinstance(value, dict) and all(map(str.isidentifier, value)):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


if __name__ == "__main__":
    try:
        print(_LAST_WORDS, *_update(Workspace(sys.argv[1]), json.load(sys.stdin)))
    except Exception as error:
        # Its words may quote the address, with a password in it.
        print(_LAST_WORDS, getattr(error, "error_code", type(error).__name__))
        sys.exit(1)
