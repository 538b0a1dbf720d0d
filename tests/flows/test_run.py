import json
import logging
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from socpipe.evaluation.results import SCORING_METHOD
from socpipe.flows.retrain import retrain
from socpipe.flows.run import run
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.champion import promote
from socpipe.pipeline.gate import decide
from socpipe.pipeline.plan import Plan
from socpipe.storage import Workspace
from socpipe.storage.runs import Promotion
from tests.flows import lab
from tests.flows.commands import socpipe
from tests.report.records import evaluation


def test_a_run_prints_one_json_object_and_few_other_lines(first_run):
    _, outcome = first_run
    result = outcome.result
    assert result["champion"] == "ekf"
    assert list(result["models"]) == ["coulomb", "ekf"]
    ekf = result["models"]["ekf"]
    assert 0 < ekf["mae_pct"] <= ekf["rmse_pct"] <= ekf["max_error_pct"] < 5
    assert 0 <= ekf["coverage"] <= 1
    assert ekf["interval_score_pct"] > 0
    assert result["fit_to_ship"] is (result["unfit_because"] == [])
    assert len(result["missing_tests"]) == 1
    assert result["shown_for"]["loads"] == ["varying loads"]
    assert "blocks of the training tests" in Path(result["report"]).read_text()
    assert len(outcome.stderr.splitlines()) < 12


def test_the_server_holds_a_runs_tasks_artifacts_and_event(first_run, server):
    workspace, outcome = first_run
    (flow_run,) = server.flow_runs(workspace)
    assert flow_run["state_type"] == "COMPLETED"
    steps = ["ingest_files", "fit coulomb", "fit ekf", "score ekf", "gate", "report"]
    lab.eventually(lambda: {server.task_states(flow_run).get(s) for s in steps} == {"COMPLETED"})

    artifacts = server.artifacts(flow_run)
    assert outcome.result["champion_id"] in artifacts["run-gate"].replace("\\", "")
    published = {row["model"]: row["rmse_pct"] for row in json.loads(artifacts["run-metrics"])}
    printed = {name: model["rmse_pct"] for name, model in outcome.result["models"].items()}
    assert published == pytest.approx(printed, abs=1e-4)
    assert artifacts["run-trace-ekf"].startswith("data:image/")
    assert {"run-summary", "run-contracts", "ingest-summary"} <= set(artifacts)
    (event,) = lab.eventually(lambda: server.events("socpipe.model.promoted", workspace))
    assert event["champion"] == "ekf"


def test_with_nothing_new_a_run_says_so_and_ends_with_the_last_table(trained, lab_logs):
    reports = lab.contents(trained / "reports")
    outcome = socpipe("run", lab_logs, "--workspace", trained)
    assert "Nothing is new" in outcome.stderr
    assert lab.contents(trained / "reports") == reports
    lines = outcome.stdout.strip().splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["model", "coulomb", "ekf"]
    assert lines[3].endswith("champion")
    assert lines[-1] in [f"Report: {trained / 'reports' / name}" for name in reports]


def test_prefects_telemetry_is_off_before_a_flow_imports_it(monkeypatch):
    monkeypatch.delenv("DO_NOT_TRACK")
    code = "import os,sys,socpipe.flows; print(os.getenv('DO_NOT_TRACK'), 'prefect' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1 False\n"


def log_while_the_last_records_are_sent():
    from socpipe.flows import server

    send = server.send_records
    server.send_records = lambda: send() or logging.getLogger("EventsWorker").warning("Still busy")


def test_prefects_wait_for_its_last_records_stays_off_the_console(trained):
    outcome = socpipe("run", "--workspace", trained, before=log_while_the_last_records_are_sent)
    assert (outcome.exit_code, "Still " in outcome.stderr) == (0, False)


def press_ctrl_c_in_an_endless_fit():
    from socpipe.training import filters

    def fit(job):
        os.kill(os.getpid(), signal.SIGINT)
        while True:
            time.sleep(0.01)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    filters.fit_coulomb = fit


def test_ctrl_c_stops_a_fit_without_a_traceback_and_the_champion_stays(trained):
    flags = ("--model", "coulomb", "--seed", 1, "--workspace", trained)
    outcome = socpipe("run", *flags, before=press_ctrl_c_in_an_endless_fit)
    assert (outcome.exit_code, "Traceback" in outcome.stderr) == (130, False)
    assert Workspace(trained).load_model().card.name == "ekf"


def test_flows_can_be_called_from_python(trained, lab_logs):
    summary = run([lab_logs], trained, {"model": ["coulomb"]})
    assert (list(summary.models), summary.champion) == (["coulomb"], "ekf")
    assert summary.report.is_file()
    assert retrain(trained, {"model": ["coulomb"]}).nothing_new


LENIENT = {"max_rmse_pct": 99, "max_group_rmse_pct": 99, "max_stressed_rmse_pct": 99}
LENIENT |= {"max_error_pct": 99, "max_interval_width_pct": 99}


def test_the_verdict_follows_the_limits_and_the_users_own_choice_of_champion(trained):
    models = Workspace(trained).runs.last().models
    between_pct = (models["ekf"].rmse_pct + models["coulomb"].rmse_pct) / 2
    worse, better = sorted(models, key=lambda name: -models[name].rmse_pct)
    limits = LENIENT | {"max_rmse_pct": between_pct, "min_coverage": 0}
    lab.new_workspace(trained, "[ship]\n" + "".join(f"{k} = {v}\n" for k, v in limits.items()))
    promote(Workspace(trained), better)
    summary = retrain(trained)
    assert (summary.nothing_new, summary.fit_to_ship, summary.unfit_because) == (False, True, [])

    assert "is not fit to ship" in socpipe("promote", worse, "--workspace", trained).stderr
    summary = retrain(trained)
    assert (summary.nothing_new, summary.fit_to_ship) == (True, False)
    (reason,) = summary.unfit_because
    assert f"{models[worse].rmse_pct:.2f} points on the held-out tests" in reason


@pytest.mark.parametrize(
    ("champion_pct", "winner_pct", "crowned"),
    [(1, 44, "coulomb"), (40, 44, "ekf"), (1, 1.5, "ekf")],
)
def test_held_out_errors_only_keep_an_unfit_model_from_displacing_a_fit_one(
    trained, champion_pct, winner_pct, crowned
):
    """ekf has the better validation score, and the worse held-out one."""
    workspace = Workspace(trained)
    plan = Plan(workspace, workspace.settings(ship={"min_coverage": 0}))
    for name, rmse_pct in (("coulomb", champion_pct), ("ekf", winner_pct)):
        scores = workspace.models.scores(plan.model_ids[name])
        held_out = evaluation(rmse_pct, ["a"]).model_copy(update={"method": SCORING_METHOD})
        workspace.models.save_scores(
            plan.model_ids[name], scores.model_copy(update={"held_out": held_out})
        )
    workspace.champion.record(Promotion(model_id=plan.model_ids["coulomb"], reasons=[]))

    decision = decide(plan, failed={})
    assert decision.champion == crowned
    assert bool(decision.unfit_because) == (champion_pct == 40)


def test_the_champions_cell_is_written_but_never_over_a_users_own_file(trained, tmp_path):
    (tmp_path / "ocv.csv").write_text("measured")
    refused = socpipe("cell", "--workspace", trained, "--out", tmp_path)
    assert (refused.exit_code, (tmp_path / "ocv.csv").read_text()) == (2, "measured")
    result = socpipe("cell", "--workspace", trained, "--out", tmp_path / "cell", "--json").result
    assert 0 < result["rmse_mv"] < 30
    assert "1 held-out test," in Path(result["files"][0]).read_text()


def test_a_test_that_was_held_out_stays_so_under_another_holdout(trained, lab_logs):
    def roles():
        workspace = Workspace(trained)
        return {
            test.name: workspace.roles.given()[test.id] for test in Catalogue(workspace.lake).tests
        }

    (held_out,) = (name for name, role in roles().items() if role == "held-out")
    other = next(name for name in roles() if name != held_out)
    summary = run([lab_logs], trained, {"holdout": [other], "model": ["coulomb"]})
    assert roles()[held_out] == roles()[other] == "held-out"
    assert any(other in remark and "The champion" in remark for remark in summary.remarks)


def test_the_gate_compares_on_whole_tests_that_neither_side_trained_on(trained, tmp_path):
    workspace = Workspace(trained)
    champion_id = workspace.champion.model_id
    for seed in range(3, 10):
        lab.write_log(tmp_path / "new", seed)
    summary = run([tmp_path / "new"], trained, {"model": ["coulomb"]})

    sides = [workspace.models.lineage(workspace.model_id(name)) for name in ("ekf", "coulomb")]
    (compared_on,) = sides[1].validation
    assert summary.reasons[0].endswith(f"neither side trained on: {compared_on.name}.")
    assert compared_on.id not in {test.id for side in sides for test in side.training}
    assert (summary.champion_id, "not 2% better" in summary.reasons[1]) == (champion_id, True)


def test_a_gpu_that_is_not_there_is_refused_before_any_work(lab_logs, tmp_path):
    absent = "cuda" if sys.platform == "darwin" else "mps"
    flags = ("--capacity-ah", 3, "--device", absent, "--workspace", tmp_path)
    outcome = socpipe("run", lab_logs, *flags)
    assert (outcome.exit_code, f'device is "{absent}"' in outcome.stderr) == (1, True)
    assert not list(tmp_path.iterdir())


def test_a_new_test_is_scored_by_the_old_champion_and_drift_is_announced(trained, tmp_path, server):
    champion_id = Workspace(trained).champion.model_id
    lab.write_log(tmp_path / "new", seed=10)
    cold = lab.write_log(tmp_path / "new", seed=11, temperature_c=-5)
    (tmp_path / "new" / "cut.csv").write_text("test_time_second,voltage_volt\n0,4.2\n1,4.1\n")
    run([tmp_path / "new"], trained, {"model": ["coulomb"]})

    drift = {entry.test: entry for entry in Workspace(trained).runs.drift().values()}
    assert {entry.model_id for entry in drift.values()} == {champion_id}
    assert [name for name, entry in drift.items() if entry.drifted] == [cold.name]
    assert drift[cold.name].outside_training_range > 0.9
    (drifted,) = lab.eventually(lambda: server.events("socpipe.test.drifted", trained))
    assert drifted["test"] == cold.name
    (quarantined,) = lab.eventually(lambda: server.events("socpipe.log.quarantined", trained))
    assert quarantined["file"] == "cut.csv"
    assert cold.name in socpipe("status", "--workspace", trained).stdout


@pytest.mark.parametrize(
    ("arguments", "exit_code", "words"),
    [
        (["absent", "--capacity-ah", 3], 2, "absent: no such file"),
        (["empty", "--capacity-ah", 3], 1, "no file in empty"),
        (["logs"], 2, "--capacity-ah"),
        (["logs", "--capacity-ah", -3], 2, "--capacity-ah"),
        (["logs", "--capacity-ah", 3, "--model", "lstm"], 2, "no model 'lstm'"),
        (["--capacity-ah", 3], 2, "name the LOGS"),
        (["--capacity-ah", 3, "--chemistry", "nimh"], 2, "choose from nmc"),
    ],
)
def test_a_wrong_call_is_refused_before_a_workspace_is_made(
    arguments, exit_code, words, lab_logs, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "logs").symlink_to(lab_logs)
    outcome = socpipe("run", *arguments)
    assert (outcome.exit_code, outcome.stdout) == (exit_code, "")
    (message,) = outcome.stderr.splitlines()
    assert words in message
    assert not (tmp_path / "workspace").exists()


def test_unusable_logs_are_each_named_and_leave_the_workspace_whole(trained, tmp_path, undisturbed):
    bad = tmp_path / "bad"
    bad.mkdir()
    (bad / "empty.csv").touch()
    (bad / "notes.txt").write_text("The chamber's door was open on Tuesday.\n")
    (bad / "cut.csv").write_text("test_time_second,voltage_volt\n0,4.2\n1,4.1\n")
    outcome = socpipe("run", bad, "--workspace", trained)
    assert outcome.exit_code == 1
    for words in ("no usable log", "empty.csv", "notes.txt", "cut.csv"):
        assert words in outcome.stderr
    assert "Traceback" not in outcome.stderr
    assert lab.what_is_stored(trained) == undisturbed


def test_a_holdout_that_matches_nothing_changes_nothing(trained, lab_logs, undisturbed):
    outcome = socpipe("run", lab_logs, "--holdout", "*US06*", "--workspace", trained)
    assert outcome.exit_code == 2
    assert "'*US06*' matches no usable test" in outcome.stderr.splitlines()[-1]
    assert lab.what_is_stored(trained) == undisturbed


def test_a_data_sheet_gives_a_champion_that_a_single_test_then_replaces(lab_logs, tmp_path):
    flags = ("--capacity-ah", lab.CELL.capacity_ah, "--chemistry", "nmc")
    outcome = socpipe("run", *flags, "--workspace", tmp_path / "w")
    assert (outcome.exit_code, "Fit to ship: not validated" in outcome.stdout) == (0, True)
    result = socpipe("run", min(lab_logs.iterdir()), "--workspace", tmp_path / "w", "--json").result
    assert (result["champion"], result["promoted"], result["chemistry"]) == ("fused", True, "nmc")
    assert (result["verdict"], result["shown_for"]) == ("not validated", None)


def test_the_demo_keeps_out_of_a_workspace_of_real_logs(trained):
    before = lab.contents(trained)
    outcome = socpipe("demo", "--workspace", trained)
    assert (outcome.exit_code, lab.contents(trained)) == (2, before)


def test_the_demo_runs_on_raw_logs_and_its_report_says_that_they_are_simulated(tmp_path, browser):
    result = socpipe("demo", "--model", "ekf", "--workspace", tmp_path, "--json").result
    assert result["models"]["ekf"]["rmse_pct"] < 1
    assert result["logs"]["quarantined"] == 1
    report = Path(result["report"])
    assert "The data is simulated" in report.read_text()
    assert "The fault in" in report.read_text()

    browser.open(report)
    assert browser.faults() == []
    browser.driver.find_element("link text", "See the fault").click()
    browser.wait_for("document.querySelector('.bars .point') && document.title.includes('loose')")
    assert "Quarantined. Breaks" in browser.text
    assert "The data is simulated" in browser.text
