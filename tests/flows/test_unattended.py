"""Deployments, on real servers and workers. `test_stack.py` does so with no shared disk."""

import os
import re
import runpy
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from socpipe.errors import SocpipeError
from socpipe.flows import upkeep
from socpipe.flows.deployments import WORK_POOLS, deployments_yaml
from socpipe.flows.own_server import answers
from socpipe.flows.run import run
from socpipe.flows.scheduled import forecast_watched
from socpipe.flows.server import prefect_server
from socpipe.storage import Workspace
from tests.flows import lab
from tests.flows.commands import Started, socpipe, start

PREFECT_YAML = Path(__file__).parents[2] / "prefect.yaml"


def prefect(*arguments):
    sys.argv = ["prefect", "--no-prompt", *arguments]
    runpy.run_module("prefect", run_name="__main__")


def finished(server, workspace, flow):
    ended = ("COMPLETED", "FAILED", "CRASHED")
    deployed = [each for each in server.flow_runs(workspace, flow) if each["deployment_id"]]
    return [each for each in deployed if each["state_type"] in ended]


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setenv("PREFECT_WORKER_QUERY_SECONDS", "2")
    started, options = [], ("--type", "process", "--install-policy", "never")
    yield lambda: started.extend(
        Started(prefect, "worker", "start", "--pool", pool, *options) for pool in WORK_POOLS
    )
    for worker in started:
        os.kill(worker.pid, signal.SIGTERM)
    for worker in started:
        print(worker.wait())


def test_real_workers_ingest_a_dropped_log_and_retrain_on_it(trained, workers, server, tmp_path):
    workspace = lab.new_workspace(trained.rename(tmp_path / "workspace"), 'watch = ["inbox"]')
    old_champion = Workspace(workspace).champion.model_id
    dropped = lab.write_log(workspace / "inbox", seed=20, temperature_c=10)
    os.utime(dropped, (0, 0))
    unfinished = lab.write_log(workspace / "inbox", seed=21)
    os.truncate(unfinished, 20_000)

    deployed = socpipe("deploy", "--workspace", workspace)
    assert deployed.exit_code == 0, deployed
    # As its schedule would, within two minutes.
    os.utime(unfinished)
    upkeep.start_now(Workspace(workspace), "ingest")
    workers()

    ingest, *_ = lab.eventually(lambda: finished(server, workspace, "ingest"))
    assert ingest["state_type"] == "COMPLETED", ingest["state"]["message"]
    assert "1 ingested, 1 still being written" in server.artifacts(ingest)["ingest-summary"]
    retrain, *_ = lab.eventually(lambda: finished(server, workspace, "retrain"))
    assert retrain["state_type"] == "COMPLETED", retrain["state"]["message"]
    assert retrain["created_by"]["type"] == "AUTOMATION"
    assert (ingest["work_pool_name"], retrain["work_pool_name"]) == WORK_POOLS

    artifacts = server.artifacts(retrain)
    gate = artifacts["run-gate"].replace("\\", "")
    assert re.search(rf"scores [\d.]+ points against [\d.]+ for {old_champion}", gate)
    assert dropped.name in gate
    assert {"run-summary", "run-metrics", "run-trace-ekf", "run-drift"} <= set(artifacts)
    assert Workspace(workspace).runs.last().champion_id in gate
    assert retrain["empirical_policy"]["retries"] == 2
    assert retrain["state"]["state_details"]["deployment_concurrency_lease_id"] is None
    assert upkeep.retraining_due(Workspace(workspace)) is None


@contextmanager
def serving(workspace):
    serve = start("serve", "--port", 0, "--workspace", workspace)
    try:
        lab.eventually(lambda: "Ctrl-C" in serve.output("stdout") or not serve.running)
        assert serve.running, serve.output("stderr")
        server = lab.Server(re.search(r"http://127.0.0.1:\d+", serve.output("stdout"))[0] + "/api")
        yield server
    finally:
        if serve.running:
            os.kill(serve.pid, signal.SIGTERM)
        outcome = serve.wait()
    assert (outcome.exit_code, outcome.stdout.splitlines()[-1]) == (0, "Stopped.")
    assert "Traceback" not in outcome.stdout + outcome.stderr
    assert not answers(server.api_url)


def leave_history(workspace):
    """An ad-hoc run, and a server that stops while an ingest holds its deployment's one place."""
    with prefect_server(workspace) as url:
        server = lab.Server(url)
        ingest = {"flow_id": server.post("flows/", name="ingest")["id"], "name": workspace.name}
        deployment = server.post("deployments/", **ingest, concurrency_limit=1)
        stuck = server.post(f"deployments/{deployment['id']}/create_flow_run")
        server.post(f"flow_runs/{stuck['id']}/set_state", state={"type": "PENDING"})
        (limit,) = server.post("v2/concurrency_limits/filter")
        assert limit["active_slots"] == 1
        run([], workspace, {"model": ["coulomb"]})


def test_serve_shows_earlier_runs_carries_on_after_a_stop_and_ends_cleanly(trained, monkeypatch):
    for name in ("PREFECT_API_URL", "PREFECT_HOME"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("PREFECT_WORKER_QUERY_SECONDS", "2")
    (trained / "inbox").mkdir()
    lab.new_workspace(trained, 'watch = ["inbox"]')
    ad_hoc = Started(leave_history, trained).wait()
    assert (ad_hoc.exit_code, ad_hoc.stderr) == (0, "")

    with serving(trained) as server:
        ui = server.api_url.removesuffix("api")
        assert "<html" in httpx.get(ui, follow_redirects=True, trust_env=False).text
        (earlier,) = server.flow_runs(trained)
        assert "run-metrics" in server.artifacts(earlier)
        steps = ["check_training_set", "watch_for_drift", "score coulomb", "gate", "report"]
        assert server.task_states(earlier) == dict.fromkeys(steps, "COMPLETED")

        assert "already running" in socpipe("serve", "--port", 0, "--workspace", trained).stderr
        assert socpipe("run", "--model", "coulomb", "--workspace", trained).exit_code == 0
        assert len(server.flow_runs(trained)) == 2
        ingest, *_ = lab.eventually(lambda: finished(server, trained, "ingest"))
        assert ingest["state_type"] == "COMPLETED"


def test_the_checkouts_prefect_yaml_is_what_init_would_write_for_its_workspace():
    assert PREFECT_YAML.read_text() == deployments_yaml("workspace", Path("workspace"))


def test_serve_refuses_the_prefect_yaml_of_a_copied_workspace(tmp_path):
    socpipe("init", "--workspace", tmp_path / "original")
    shutil.copytree(tmp_path / "original", tmp_path / "copy")
    outcome = socpipe("serve", "--workspace", tmp_path / "copy")
    assert outcome.exit_code == 1
    assert f"is for the workspace at {tmp_path / 'original'}" in outcome.stderr


def test_serve_does_not_take_over_the_deployments_of_a_namesake(tmp_path, server):
    theirs = {"name": "lg-hg2", "parameters": {"workspace": str(tmp_path / "theirs" / "lg-hg2")}}
    server.post("deployments/", flow_id=server.post("flows/", name="retrain")["id"], **theirs)
    outcome = socpipe("serve", "--workspace", Workspace.create(tmp_path / "lg-hg2").root)
    assert (outcome.exit_code, f"are for {tmp_path / 'theirs'}" in outcome.stderr) == (1, True)


def test_the_scheduled_forecast_goes_on_past_a_cell_that_fails(tmp_path):
    Workspace.create(lab.new_workspace(tmp_path, 'watch_health = ["empty.csv", "aged.csv"]'))
    (tmp_path / "empty.csv").touch()
    rows = [f"{cycle},{3 - 0.005 * cycle + 0.002 * (cycle % 3)}" for cycle in range(1, 41)]
    (tmp_path / "aged.csv").write_text("\n".join(["cycle_count,discharge_capacity_ah", *rows]))
    with pytest.raises(SocpipeError, match=r"empty\.csv"):
        forecast_watched(tmp_path)
    assert len(list(tmp_path.glob("reports/health-aged*.html"))) == 1
