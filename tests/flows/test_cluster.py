import asyncio
import signal
import socket
from functools import partial

import httpx
import pytest

from socpipe.flows.jobs import _local_cluster
from tests.flows import lab
from tests.flows.commands import Started, socpipe, start
from tests.flows.faults import die_before_writing

distributed = pytest.importorskip("distributed", reason="needs: pip install prefect-dask")

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}


def scheduler():
    async def serve():
        async with distributed.Scheduler(port=0, **ON_LOOPBACK) as server:
            print(server.address, flush=True)
            await server.finished()

    asyncio.run(serve())


def worker(address, before=lambda: None):
    async def serve():
        async with distributed.Worker(address, nthreads=1, **ON_LOOPBACK) as server:
            await server.finished()

    before()
    asyncio.run(serve())


@pytest.fixture
def processes():
    started = []
    yield lambda *call: started.append(Started(*call)) or started[-1]
    for process in started:
        process.kill()


def test_a_local_cluster_gives_the_same_result_and_every_task_record(
    lab_logs, place, undisturbed, server, monkeypatch
):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    workspace = lab.new_workspace(place, "dask = 1")
    outcome = socpipe("run", lab_logs, "--workspace", workspace, "--json")
    assert outcome.result["champion"] == "ekf"
    assert len(outcome.stderr.splitlines()) < 12
    assert lab.what_is_stored(workspace) == undisturbed
    (run,) = server.flow_runs(workspace)
    steps = ["ingest_files", "fit coulomb", "fit ekf", "score coulomb", "score ekf"]
    lab.eventually(lambda: {server.task_states(run).get(step) for step in steps} == {"COMPLETED"})


def test_a_local_cluster_takes_no_client_without_its_keys_and_serves_no_page():
    with _local_cluster(1) as cluster:
        address = cluster.scheduler_address
        with distributed.Client(cluster) as ours:
            assert ours.submit(abs, -1).result() == 1
        for scheme in ("tcp", "tls"):
            with pytest.raises((OSError, TypeError)):
                distributed.Client(f"{scheme}:{address.partition(':')[2]}", timeout=0.5)
        page = f"http://127.0.0.1:{cluster.scheduler.http_server.port}/json/identity.json"
        assert "workers" not in httpx.get(page, trust_env=False).text


def test_workers_killed_in_ingest_and_in_training_change_no_result(
    lab_logs, place, undisturbed, processes
):
    cluster = processes(scheduler)
    address = lab.eventually(lambda: cluster.output("stdout").strip())
    workspace = lab.new_workspace(place, f'dask = "{address}"')
    run = start("run", lab_logs, "--workspace", workspace)
    lab.eventually(lambda: "has no worker yet" in run.output("stderr") or not run.running)
    for folder in ("lake", "models"):
        fault = partial(die_before_writing, workspace, folder)
        assert processes(worker, address, fault).wait().exit_code == -signal.SIGKILL
    processes(worker, address)
    processes(worker, address)
    outcome = run.wait()
    assert outcome.exit_code == 0, outcome.stderr
    assert lab.what_is_stored(workspace) == undisturbed


def impatient():
    import dask

    dask.config.set({"distributed.comm.timeouts.connect": "1s"})


def test_a_scheduler_that_does_not_answer_is_named(lab_logs, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        workspace = lab.new_workspace(tmp_path, f'dask = "{address}"')
        outcome = socpipe("run", lab_logs, "--workspace", workspace, before=impatient)
    assert outcome.exit_code == 1
    assert address in outcome.stderr.splitlines()[-1]
    assert "Traceback" not in outcome.stderr
