"""`init`, `status` and `promote`."""

import hashlib

import yaml

from socpipe.flows.run import run
from socpipe.storage import Workspace
from tests.flows import lab
from tests.flows.commands import socpipe


def test_init_writes_settings_and_deployments_whose_flows_can_be_found(tmp_path):
    from prefect.flows import load_flow_from_entrypoint

    root = tmp_path / "LG $3 größe: #1"
    result = socpipe("init", tmp_path, "--capacity-ah", 2.9, "--workspace", root, "--json").result
    assert result == {"written": [f"{root}/socpipe.toml", f"{root}/prefect.yaml"], "kept": []}
    settings = Workspace.open(root).settings()
    assert (settings.capacity_ah, settings.watch) == (2.9, (str(tmp_path),))
    for deployment in yaml.safe_load((root / "prefect.yaml").read_text("utf-8"))["deployments"]:
        flow = load_flow_from_entrypoint(deployment["entrypoint"])
        assert flow.validate_parameters(deployment["parameters"])["workspace"] == root
        assert flow.timeout_seconds
        assert "concurrency_limit" not in deployment, "its lease would lapse in an outage"


def test_init_keeps_the_users_files(trained):
    settings = (trained / "socpipe.toml").read_text()
    outcome = socpipe("init", "--capacity-ah", 5, "--workspace", trained, "--json")
    assert outcome.result["kept"] == [f"{trained}/socpipe.toml"]
    assert "was there already" in outcome.stderr
    assert (trained / "socpipe.toml").read_text() == settings


def test_status_shows_scores_and_traces_a_model_to_its_raw_files(first_run, lab_logs):
    workspace, first = first_run
    status = socpipe("status", "--workspace", workspace, "--json").result
    scores = {model["name"]: model["rmse_pct"] for model in status["models"]}
    assert scores == {name: model["rmse_pct"] for name, model in first.result["models"].items()}
    lines = socpipe("status", "--workspace", workspace).stdout.splitlines()
    (line,) = (line for line in lines if line.endswith("champion"))
    assert first.result["champion_id"] in line

    lineage = socpipe("status", "ekf", "--workspace", workspace).stdout
    for log in status["logs"]:
        sha256 = hashlib.sha256((lab_logs / log["name"]).read_bytes()).hexdigest()
        assert (sha256 in lineage) == (log["role"] != "held-out")


def test_a_rolled_back_champion_stays_out_until_the_user_restores_it(trained):
    def promote(model):
        return socpipe("promote", model, "--workspace", trained, "--json").result["champion"]

    assert promote("coulomb") == "coulomb"
    summary = run([], trained, {"model": ["ekf"]})
    assert (summary.champion, "rolled back" in summary.reasons[0]) == ("coulomb", True)
    assert promote("previous") == "ekf"


def test_promoting_an_unknown_or_damaged_model_changes_nothing(trained):
    (weights,) = trained.glob("models/coulomb-*/weights.safetensors")
    weights.write_bytes(b"")
    before = lab.what_is_stored(trained)
    for model, words in (("gru", "it has: coulomb, ekf"), ("coulomb", f"{weights} is damaged")):
        outcome = socpipe("promote", model, "--workspace", trained)
        assert (outcome.exit_code, words in outcome.stderr) == (1, True)
    assert lab.what_is_stored(trained) == before


def test_a_missing_workspace_is_named_with_one_beside_it(trained):
    outcome = socpipe("status", "--workspace", trained.with_name("workspace"))
    assert (outcome.exit_code, "such as trained" in outcome.stderr) == (1, True)
