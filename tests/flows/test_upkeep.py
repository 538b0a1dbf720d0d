"""What `socpipe deploy` sets up on a real server, and what each scheduled ingest looks after."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import UUID
from zipfile import ZipFile

import pytest
from prefect import get_client

from socpipe.flows import registering, serve, upkeep
from socpipe.flows.deployments import deployments_yaml, write_deployments
from socpipe.flows.server import reporting_to
from socpipe.storage import Workspace
from tests.flows import lab


@pytest.fixture(scope="module")
def deployed(server_process, tmp_path_factory):
    """With no worker, and no schedule that would add runs of its own."""
    server, folder = lab.Server(server_process), tmp_path_factory.mktemp("upkeep")
    workspace = Workspace.create(lab.new_workspace(folder, 'notify = "webhook/lab"'))
    with reporting_to(server_process), get_client(sync_client=True) as client:
        from prefect.blocks.webhook import Webhook

        block_id = Webhook(url=f"{server_process}/health").save("lab", overwrite=True)
        flow_id = server.post("flows/", name="backup")["id"]
        ids = {"theirs": server.post("deployments/", flow_id=flow_id, name=workspace.name)["id"]}
        registering.register(workspace)
        for flow in ("ingest", "retrain"):
            ids[flow] = str(client.read_deployment_by_name(f"{flow}/{workspace.name}").id)
            client.pause_deployment(UUID(ids[flow]))
        for queue in client.read_work_queues("socpipe-cpu") + client.read_work_queues(
            "socpipe-gpu"
        ):
            if queue.name.endswith(workspace.name):
                client.update_work_queue(queue.id, is_paused=True)
    return workspace, ids, str(block_id), server


def add_run(server, deployment_id, state, age=timedelta(0)):
    due = {"scheduled_time": (datetime.now(UTC) - age).isoformat()}
    route, scheduled = f"deployments/{deployment_id}", {"type": "SCHEDULED", "state_details": due}
    id = server.post(f"{route}/create_flow_run", state=scheduled)["id"]
    for each in ("RUNNING", state):
        server.post(f"flow_runs/{id}/set_state", state={"type": each}, force=True)
    return id


def runs_of(server, deployment_id):
    found = server.post("flow_runs/filter", deployments={"id": {"any_": [deployment_id]}})
    return {run["id"]: run["state_type"] for run in found if not run["auto_scheduled"]}


def test_retraining_has_a_queue_of_its_own_that_comes_before_the_search(deployed):
    workspace, _, _, server = deployed
    queues = {q["name"]: q for q in server.post("work_pools/socpipe-gpu/queues/filter")}
    retrain, search = (queues[f"{kind}-{workspace.name}"] for kind in ("retrain", "search"))
    assert retrain["priority"] < search["priority"]
    assert retrain["concurrency_limit"] == search["concurrency_limit"] == 1


def test_every_bad_end_is_told_and_a_silent_run_is_cleared(deployed):
    workspace, ids, block_id, server = deployed
    ours = [each for each in server.post("automations/filter") if workspace.name in each["name"]]
    by_action = {each["actions"][0]["type"]: each for each in ours}
    told = by_action["send-notification"]
    assert told["actions"][0]["block_document_id"] == block_id
    assert {end.split(".")[-1] for end in told["trigger"]["expect"]} == {
        *("Failed", "Crashed", "TimedOut")
    }
    silence = by_action["change-flow-run-state"]["trigger"]
    assert (silence["posture"], silence["within"]) == ("Proactive", 600)
    watched = str(silence["match_related"]["prefect.resource.id"])
    assert ids["retrain"] in watched and ids["theirs"] not in watched


def test_a_run_of_anothers_flow_under_the_same_name_is_not_ended(deployed):
    workspace, ids, _, server = deployed
    ours, theirs = (add_run(server, ids[flow], "RUNNING") for flow in ("ingest", "theirs"))
    assert upkeep.close_interrupted_runs(workspace) == {"ingest"}
    assert runs_of(server, ids["theirs"]) == {theirs: "RUNNING"}
    assert runs_of(server, ids["ingest"])[ours] == "CRASHED"


def test_serve_works_the_queues_of_its_own_workspace_alone(deployed, monkeypatch):
    workspace, worked = deployed[0], set()

    async def start(worker, printer):
        worked.update(worker._work_queues or ["every queue"])

    monkeypatch.setattr(serve.ProcessWorker, "start", start)
    for needless in ("register", "start_now"):
        monkeypatch.setattr(serve, needless, lambda *_: None)
    serve.serve(workspace, 0, lambda url: None)
    kinds = ("ingest", "retrain", "forecast", "search")
    assert worked == {f"{kind}-{workspace.name}" for kind in kinds}


def test_old_ingests_are_pruned_unless_they_found_something_or_failed(deployed):
    workspace, ids, _, server = deployed
    old = timedelta(days=2)
    idle = add_run(server, ids["ingest"], "COMPLETED", 2 * old)
    fruitful = [add_run(server, ids["ingest"], "COMPLETED", old) for _ in range(11)]
    for run in fruitful:
        server.post("artifacts/", key="ingest-summary", data="1 ingested", flow_run_id=run)
    add_run(server, ids["ingest"], "FAILED", old)
    add_run(server, ids["ingest"], "COMPLETED")
    before = set(runs_of(server, ids["ingest"]))
    for _ in range(2):
        upkeep.look_after(workspace, UUID(ids["ingest"]))
        assert set(runs_of(server, ids["ingest"])) == before - {idle}


def test_retraining_that_is_due_is_started_again_after_a_crash_but_not_for_ever(deployed):
    workspace, ids, _, server = deployed

    def started():
        for _ in range(2):
            upkeep.look_after(workspace, UUID(ids["ingest"]))
        return [id for id, state in runs_of(server, ids["retrain"]).items() if state == "SCHEDULED"]

    assert started() == []
    upkeep.note_retraining_due(workspace)
    for _ in range(3):
        (run,) = started()
        server.post(f"flow_runs/{run}/set_state", state={"type": "CRASHED"}, force=True)
    assert started() == []


@pytest.mark.parametrize("edited", [False, True])
def test_format_1s_deployments_are_renewed_unless_the_user_edited_them(tmp_path, edited):
    with ZipFile(Path(__file__).parents[1] / "workspace/format_1.zip") as archive:
        old = archive.read("workspace/prefect.yaml").decode()
    workspace = Workspace.create(tmp_path / "workspace")
    old = old.replace(old.split('workspace: "')[1].split('"')[0], str(workspace.root))
    old = old.replace("interval: 120", "interval: 60") if edited else old
    workspace.deployments_path.write_text(old)
    write_deployments(workspace)
    new = deployments_yaml("workspace", workspace.root)
    assert workspace.deployments_path.read_text() == (old if edited else new)
