"""Deployments, on real servers and workers. `test_stack.py` does so with no shared disk."""

import os
import re
import runpy
import shutil
import signal
import socketserver
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest
from prefect.settings import get_current_settings

from socpipe.errors import SocpipeError
from socpipe.flows import upkeep
from socpipe.flows.deployments import WORK_POOLS, deployments_yaml
from socpipe.flows.registering import register
from socpipe.flows.run import run
from socpipe.flows.scheduled import forecast_watched
from socpipe.flows.server import access_folder, prefect_server, reporting_to, secret_of
from socpipe.services import responds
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
    assert f"replaces {old_champion}, which knew less" in gate
    place = Workspace(workspace)
    learned_from = place.models.lineage(place.champion.model_id).training
    assert any(dropped.name in source.name for source in learned_from)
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
        server.output = serve.output("stdout")
        yield server
    finally:
        if serve.running:
            os.kill(serve.pid, signal.SIGTERM)
        outcome = serve.wait()
    assert (outcome.exit_code, outcome.stdout.splitlines()[-1]) == (0, "Stopped.")
    assert "Traceback" not in outcome.stdout + outcome.stderr
    assert not responds(f"{server.api_url}/health")
    assert not access_folder(server.api_url).exists()
    assert server.auth[1] not in outcome.stdout + outcome.stderr


def lets_no_stranger_in(url):
    def status(host="localhost:8080", auth=None):
        options = {"headers": {"Host": host}, "auth": auth, "trust_env": False}
        return httpx.post(f"{url}/deployments/filter", **options).status_code

    ours = lab.Server(url).auth
    assert (status(auth=ours), status(), status(auth=("socpipe", "guess"))) == (200, 401, 401)
    assert status("lab.example", ours) == 400
    folder = access_folder(url)
    holders = [file for file in folder.iterdir() if ours[1] in file.read_text()]
    assert holders and not any(path.stat().st_mode & 0o077 for path in [folder, *holders])
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            assert ours[1] not in str(process.cmdline())


def leave_history(workspace):
    """An ad-hoc run, and a server that stops while an ingest holds its deployment's one place."""
    with prefect_server(workspace) as url:
        server = lab.Server(url)
        lets_no_stranger_in(url)
        ingest = {"flow_id": server.post("flows/", name="ingest")["id"], "name": workspace.name}
        ingest |= {"entrypoint": "socpipe.flows.ingest.ingest"}
        deployment = server.post("deployments/", **ingest, concurrency_limit=1)
        stuck = server.post(f"deployments/{deployment['id']}/create_flow_run")
        server.post(f"flow_runs/{stuck['id']}/set_state", state={"type": "PENDING"})
        (limit,) = server.post("v2/concurrency_limits/filter")
        assert limit["active_slots"] == 1
        run([], workspace, {"model": ["coulomb"]})


@pytest.fixture
def proxy():
    """One that passes nothing on. Its list holds each request for loopback."""
    asked = []

    class Refuser(socketserver.StreamRequestHandler):
        def handle(self):
            if re.search(rb"127\.0\.0\.1|localhost", line := self.rfile.readline()):
                asked.append(line)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Refuser) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{server.server_address[1]}", asked
        server.shutdown()


def test_serve_is_private_shows_earlier_runs_carries_on_and_ends_cleanly_behind_a_proxy(
    trained, monkeypatch, proxy
):
    for name in ("PREFECT_API_URL", "PREFECT_API_AUTH_STRING", "PREFECT_HOME"):
        monkeypatch.delenv(name)
    for name in ("no_proxy", "http_proxy", "https_proxy"):
        for spelling in (name, name.upper()):
            monkeypatch.setenv(spelling, "" if name == "no_proxy" else proxy[0])
    monkeypatch.setenv("PREFECT_WORKER_QUERY_SECONDS", "2")
    (trained / "inbox").mkdir()
    lab.new_workspace(trained, 'watch = ["inbox"]')
    ad_hoc = Started(leave_history, trained).wait()
    assert (ad_hoc.exit_code, ad_hoc.stderr) == (0, "")

    with serving(trained) as server:
        lets_no_stranger_in(server.api_url)
        (earlier,) = server.flow_runs(trained)
        assert (access_folder(server.api_url) / "sign-in.html").as_uri() in server.output
        assert "run-metrics" in server.artifacts(earlier)
        steps = ["check_training_set", "watch_for_drift", "score coulomb", "gate", "report"]
        assert server.task_states(earlier) == dict.fromkeys(steps, "COMPLETED")

        assert "already running" in socpipe("serve", "--port", 0, "--workspace", trained).stderr
        assert socpipe("run", "--model", "coulomb", "--workspace", trained).exit_code == 0
        assert len(server.flow_runs(trained)) == 2
        ingest, *_ = lab.eventually(lambda: finished(server, trained, "ingest"))
        assert ingest["state_type"] == "COMPLETED"
        monkeypatch.setenv("PREFECT_API_URL", server.api_url.replace("127.0.0.1", "localhost"))
        assert socpipe("run", "--model", "coulomb", "--workspace", trained).exit_code == 0
    assert proxy[1] == []


def test_one_file_signs_a_browser_in_and_one_script_a_terminal(api_url, server, browser):
    name = server.post("flows/", name="seen-by-its-owner")["name"]
    ui, folder = api_url.removesuffix("api"), access_folder(api_url)
    browser.driver.get(ui)
    browser.wait_for("document.querySelector('input[type=password]')")
    browser.driver.get((folder / "sign-in.html").as_uri())
    browser.wait_for("location.pathname.endsWith('dashboard')")
    browser.driver.get(f"{ui}v2/flows")
    browser.wait_for("document.body.innerText.includes(arguments[0])", name)
    browser.driver.get("about:blank")
    browser.driver.get_log("browser")

    show = f'. "{folder}/variables.sh"; echo $PREFECT_API_URL $PREFECT_API_AUTH_STRING'
    shown = subprocess.check_output(["/bin/sh", "-c", show], env={}, text=True)
    assert shown.split() == [api_url, secret_of(api_url)]


def test_the_secret_of_a_server_that_was_killed_is_sent_to_no_one(api_url):
    dead = "http://127.0.0.1:1/api"
    shutil.copytree(access_folder(api_url), access_folder(dead))
    assert secret_of(api_url) and secret_of(dead) is None
    assert secret_of(api_url.replace("127.0.0.1", "lab.example")) is None


def test_the_secret_goes_only_to_the_address_that_our_server_holds(api_url):
    with reporting_to(api_url.replace("127.0.0.1", "localhost")):
        assert get_current_settings().api.url == os.environ["PREFECT_API_URL"] == api_url


def test_a_server_whose_secret_is_unknown_names_the_setting(tmp_path, monkeypatch):
    monkeypatch.delenv("PREFECT_API_AUTH_STRING")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another user"))
    outcome = socpipe("deploy", "--workspace", Workspace.create(tmp_path / "cell").root)
    assert (outcome.exit_code, "Set PREFECT_API_AUTH_STRING" in outcome.stderr) == (1, True)


def test_the_checkouts_prefect_yaml_is_what_init_would_write_for_its_workspace():
    assert PREFECT_YAML.read_text() == deployments_yaml("workspace", Path("workspace"))


def test_serve_refuses_the_prefect_yaml_of_a_copied_workspace(tmp_path):
    socpipe("init", "--workspace", tmp_path / "original")
    shutil.copytree(tmp_path / "original", tmp_path / "copy")
    outcome = socpipe("serve", "--workspace", tmp_path / "copy")
    assert outcome.exit_code == 1
    assert f"is for the workspace at {tmp_path / 'original'}" in outcome.stderr


@pytest.mark.parametrize(
    ("flow", "entrypoint", "parameters"),
    [
        ("retrain", "socpipe.flows.retrain.retrain", {"workspace": "/theirs/retrain"}),
        ("ingest", "theirs.py:ingest", {}),
    ],
)
def test_no_namesakes_deployment_is_taken_over(tmp_path, server, flow, entrypoint, parameters):
    theirs = {"name": flow, "entrypoint": entrypoint, "parameters": parameters}
    server.post("deployments/", flow_id=server.post("flows/", name=flow)["id"], **theirs)
    with pytest.raises(SocpipeError, match=r"are for /?theirs"):
        register(Workspace.create(tmp_path / flow))


def test_the_scheduled_forecast_goes_on_past_a_cell_that_fails(tmp_path):
    Workspace.create(lab.new_workspace(tmp_path, 'watch_health = ["empty.csv", "aged.csv"]'))
    (tmp_path / "empty.csv").touch()
    rows = [f"{cycle},{3 - 0.005 * cycle + 0.002 * (cycle % 3)}" for cycle in range(1, 41)]
    (tmp_path / "aged.csv").write_text("\n".join(["cycle_count,discharge_capacity_ah", *rows]))
    with pytest.raises(SocpipeError, match=r"empty\.csv"):
        forecast_watched(tmp_path)
    assert len(list(tmp_path.glob("reports/health-aged*.html"))) == 1
