"""MLflow, on a real local server."""

import os
import re
import shutil
import socket
import sys

import pandas as pd
import pytest

import socpipe as api
from socpipe.pipeline import tracking
from socpipe.pipeline.champion import promote
from socpipe.services import Service, free_port, responds
from socpipe.storage import Workspace
from tests.flows import lab
from tests.flows.commands import socpipe

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
ANY_IS_FIT = "[ship]\nmax_stressed_rmse_pct = 99\nmax_group_rmse_pct = 99\nmin_coverage = 0"
ANY_IS_FIT += "\nmax_interval_width_pct = 99"


@pytest.fixture
def mlflow(tmp_path, monkeypatch):
    module = pytest.importorskip("mlflow", reason="needs: pip install mlflow-skinny")
    url, folder = f"http://127.0.0.1:{(port := free_port())}", tmp_path / "mlflow"
    options = ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    options += ["--gunicorn-opts", "--timeout 120"]  # Its default server needs all of mlflow.
    options += ["--backend-store-uri", f"sqlite:///{folder}/db", "--artifacts-destination", folder]
    variables = {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    command = [sys.executable, "-m", "mlflow", "server", *options]
    server = Service(command, folder, variables, lambda: responds(f"{url}/health"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
    server.start()
    yield module
    server.kill()


def test_a_run_is_logged_once_and_the_alias_follows_its_own_workspaces_fit_champion(
    mlflow, trained, lab_logs
):
    client = mlflow.MlflowClient()
    lab.new_workspace(trained, ANY_IS_FIT)
    outcome = socpipe("run", "--workspace", trained, "--json")
    assert "MLflow" not in outcome.stderr
    log = api.read(min(lab_logs.iterdir()))
    served = mlflow.pyfunc.load_model("models:/trained@champion").predict(log.to_pandas())
    pd.testing.assert_frame_equal(served, api.load(trained, "ekf").estimate(log).to_pandas())

    assert socpipe("promote", "coulomb", "--workspace", trained).exit_code == 0
    champion = client.get_model_version_by_alias("trained", "champion")
    assert champion.tags["model_id"] == Workspace(trained).model_id("coulomb")
    folder = mlflow.artifacts.download_artifacts("models:/trained@champion")
    endings = {name.rpartition(".")[2] for _, _, names in os.walk(folder) for name in names}
    shutil.rmtree(folder)
    assert "safetensors" in endings and not endings & {"pkl", "pickle"}

    (run,) = client.search_runs([client.get_experiment_by_name("trained").experiment_id])
    assert run.data.metrics["ekf.rmse_pct"] == outcome.result["models"]["ekf"]["rmse_pct"]
    assert (run.data.params["effort"], run.info.status) == ("0.05", "FINISHED")
    assert "report.html" in [each.path for each in client.list_artifacts(run.info.run_id)]

    namesake = Workspace(shutil.copytree(trained, trained.parent / "other" / "trained"))
    promote(namesake, "ekf")
    name = re.search(r"this workspace's is (trained-\w+)", tracking.track(namesake)[-1])[1]
    assert client.get_model_version_by_alias(name, "champion").tags["model_id"].startswith("ekf")

    lab.new_workspace(trained, "[ship]\nmax_rmse_pct = 0.0001")
    promote(Workspace(trained), "ekf")
    assert "is not fit to ship" in tracking.track(Workspace(trained))[-1]
    assert client.get_model_version_by_alias("trained", "champion").version == champion.version


def test_an_outage_fails_no_run_and_shows_no_password(trained, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://lab:hush@127.0.0.1:{deaf.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        outcome = socpipe("run", "--workspace", trained)
    assert (outcome.exit_code, "MLFLOW_TRACKING_URI" in outcome.stderr) == (0, True)
    assert "hush" not in outcome.stdout + outcome.stderr


def test_without_the_library_the_remedy_is_named(first_run, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:1")
    monkeypatch.setattr(tracking, "find_spec", lambda _: None)
    assert "pip install mlflow-skinny" in tracking.track(Workspace(first_run[0]))[-1]
