"""Bring MLflow up to date with a workspace: its last run, and its champion under an alias.

The work is done in a process of its own, `python -m socpipe.pipeline.tracking WORKSPACE`, so that
no error, hang or global setting of MLflow's can reach the run. It is safe to do again.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.runs import RunSummary

ALIAS = "champion"

_MOST_S = 300
_QUIET_AND_QUICK = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}
_NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "1"}


def track(workspace: Workspace, settings: Settings | None = None) -> str | None:
    """What went wrong, if anything. Without the `settings` of a run, only the alias is moved."""
    if not os.environ.get("MLFLOW_TRACKING_URI"):
        return None
    if not find_spec("mlflow"):
        return "MLFLOW_TRACKING_URI is set, but logging to it needs: pip install mlflow-skinny"
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, str(workspace.root)],
            input=settings.model_dump_json() if settings else "null",
            env={**_QUIET_AND_QUICK, **os.environ, **_NO_TELEMETRY},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_MOST_S,
        )
        cause = (done.stdout.splitlines() or ["it ended early"])[-1] if done.returncode else None
    except (subprocess.TimeoutExpired, OSError) as error:
        cause = type(error).__name__
    return cause and (
        f"MLflow was not brought up to date ({cause}). Check MLFLOW_TRACKING_URI and its server; "
        "the next run tries again."
    )


def _update(workspace: Workspace, settings: dict[str, Any] | None) -> None:
    from mlflow import MlflowClient

    client: Any = MlflowClient()
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or workspace.name
    found = client.get_experiment_by_name(name)
    experiment_id = found.experiment_id if found else client.create_experiment(name)
    if not (last := workspace.runs.last()):
        return
    same = client.search_runs([experiment_id], f"tags.`socpipe.run_id` = '{last.run_id}'")
    tags = {"socpipe.run_id": last.run_id, "socpipe.workspace": str(workspace.root)}
    run = same[0] if same else client.create_run(experiment_id, tags=tags, run_name=last.run_id)
    if settings and run.info.status == "RUNNING":
        _log_run(client, run.info.run_id, workspace, last, settings)
    if model_id := workspace.champion.model_id:
        _register(client, run, workspace, model_id)


def _log_run(
    client: Any, run_id: str, workspace: Workspace, summary: RunSummary, settings: dict[str, Any]
) -> None:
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
    client.log_text(run_id, (workspace.runs.report_html(summary) or b"").decode(), "report.html")
    client.set_terminated(run_id, "FAILED" if summary.failed_models else "FINISHED")


def _register(client: Any, run: Any, workspace: Workspace, model_id: str) -> None:
    import mlflow.pyfunc

    name = workspace.name
    if not client.search_registered_models(f"name = '{name}'"):
        client.create_registered_model(name, description=f"Champions of {workspace.root}")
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
    client.set_registered_model_alias(name, ALIAS, versions[0].version)


def _flat(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """The keys of `logs` and the like are the user's globs, which MLflow would refuse."""
    for key, value in settings.items():
        if isinstance(value, dict) and all(map(str.isidentifier, value)):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


if __name__ == "__main__":
    try:
        _update(Workspace(Path(sys.argv[1])), json.load(sys.stdin))
    except Exception as error:
        # Its words may quote the address, with a password in it.
        print(getattr(error, "error_code", type(error).__name__))
        sys.exit(1)
