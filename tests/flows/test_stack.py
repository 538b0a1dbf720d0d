"""A team's set-up, with its parts killed on the way. It takes ten minutes, so it is opt-in:

SOCPIPE_TEST_STACK=1 pytest tests/flows/test_stack.py -s
"""

import os
import shutil
import tempfile
import time
from pathlib import Path

import httpx
import psutil
import pytest

from socpipe.flows.serve import INBOX, running_stack
from socpipe.flows.upkeep import start_now
from socpipe.pipeline.status import status_of
from socpipe.services import free_port
from socpipe.storage import Store
from tests.flows import lab

pytestmark = pytest.mark.skipif(
    not os.environ.get("SOCPIPE_TEST_STACK"), reason="slow; set SOCPIPE_TEST_STACK=1"
)
OUTAGE_S = 130


@pytest.fixture
def api_url():
    """The stack has a server of its own."""


@pytest.fixture
def stack(monkeypatch):
    monkeypatch.setenv("PREFECT_WORKER_QUERY_SECONDS", "3")
    folder = Path(tempfile.mkdtemp(prefix="socpipe-stack-"))
    folder.chmod(0o755)  # Under root, PostgreSQL runs as another user.
    settings = {"capacity_ah": lab.CELL.capacity_ah, "effort": 0.05, "dead_after_s": 90.0}
    with running_stack(folder, free_port(), model=["coulomb"], **settings) as running:
        yield running
    shutil.rmtree(folder)


def test_a_dropped_log_becomes_a_champion_though_worker_store_and_server_die(stack, tmp_path):
    workspace, server, services = stack.workspace, lab.Server(stack.api_url), stack.services

    def drop(*seeds):
        for path in (lab.write_log(tmp_path, seed) for seed in seeds):
            Store.at(INBOX).write(path.name, path)
        start_now(workspace, "ingest")

    def retraining(state, but=()):
        def found():
            runs = server.flow_runs(workspace.root, "retrain")
            return [run for run in runs if run["state_type"] == state and run["id"] not in but]

        run = lab.eventually(found)[0]
        print(time.strftime("%X"), run["name"], state, run["state"]["message"] or "", flush=True)
        return run

    def is_training():
        return workspace.store.read("locks/train.lease") not in (None, b"free")

    drop(0, 1, 2)
    first = retraining("COMPLETED")
    assert workspace.champion.model_id.startswith("coulomb")

    settings = workspace.store.read("socpipe.toml").replace(
        b'\nmodel = ["coulomb"]', b'\nmodel = ["ekf"]'
    )
    workspace.store.write("socpipe.toml", settings)
    drop(3)
    lab.eventually(is_training)
    killed = retraining("RUNNING")
    services["socpipe-gpu"].kill()
    # Its machine comes back with an empty disk, so the lease has to lapse.
    shutil.rmtree(services["socpipe-gpu"].folder / "cache")
    services["socpipe-gpu"].start()
    assert retraining("CRASHED")["id"] == killed["id"]

    lease = workspace.store.read("locks/train.lease")
    start_now(workspace, "ingest")
    second = retraining("RUNNING")
    lab.eventually(lambda: workspace.store.read("locks/train.lease") != lease)
    services["minio"].kill()
    time.sleep(15)
    services["minio"].start()
    services["prefect"].kill()
    time.sleep(OUTAGE_S)
    services["prefect"].start()
    finished = retraining("COMPLETED", but=[first["id"]])
    assert (finished["id"], finished["run_count"]) == (second["id"], 1)

    status = status_of(workspace, verify_lake=True)
    assert (status.champion, status.damaged, len(status.logs)) == ("ekf", [], 4)
    artifacts = server.artifacts(finished)
    assert status.champion_id in artifacts["run-gate"].replace("\\", "")
    assert {"run-summary", "run-metrics", "run-trace-ekf"} <= set(artifacts)

    secrets = [os.environ[name] for name in ("AWS_SECRET_ACCESS_KEY", "PREFECT_API_AUTH_STRING")]
    said = [
        server.post(f"{kind}/filter") for kind in ("logs", "artifacts", "flow_runs", "deployments")
    ]
    said += [service.log_path.read_text() for service in services.values()]
    said += [workspace.store.read(key) for key in workspace.store.listing("")]
    said += [process.cmdline() for process in psutil.Process().children(recursive=True)]
    assert not any(secret in str(said) for secret in secrets)
    assert httpx.get(f"{stack.api_url}/hello", trust_env=False).status_code == 401
