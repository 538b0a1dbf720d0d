"""A workspace as commit 7a6a4a9 wrote it, on another machine and without its raw logs."""

import json
import os

import polars as pl
import pytest

import socpipe
from socpipe import columns
from socpipe.ageing.record import FleetRecord, HealthRecord
from socpipe.data_contracts import Suites
from socpipe.evaluation.record import RunRecord
from socpipe.pipeline import retraining
from socpipe.pipeline.gate import decide
from socpipe.pipeline.ingest import fill_lake
from socpipe.pipeline.plan import Plan
from socpipe.pipeline.status import status_of
from socpipe.simulation import SimulatedCell
from socpipe.storage import Workspace
from tests.workspace.make_archive import DRIVES, drive


@pytest.fixture
def facts(archived):
    return json.loads(archived.with_name("facts.json").read_text())


@pytest.fixture
def read_only(archived):
    paths = [archived, *archived.rglob("*")]
    for path in paths:
        path.chmod(path.stat().st_mode & ~0o222)
    yield archived
    for path in paths:
        path.chmod(path.stat().st_mode | 0o200)


def contents(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def logs_of(root):
    status = status_of(Workspace.open(root), verify_lake=True)
    assert status.damaged == []
    return sorted([log.name, log.role, log.rows] for log in status.logs)


def assert_has_its_labels(root, facts):
    view = socpipe.open_workspace(root)
    for name, soc in facts["last_reference_soc"].items():
        assert view.read(name)[columns.REFERENCE_SOC][-1] == pytest.approx(soc, abs=1e-12)


def ingest(root, *logs):
    workspace = Workspace.open(root, write=True)
    return fill_lake(workspace.lake, logs, workspace.settings(), Suites())


def rise_of_held_out_rmse_pct(workspace, model_id):
    view, rises = socpipe.open_workspace(workspace.root), []
    for test in workspace.models.scores(model_id).held_out.tests:
        log = view.read(test.name)
        error = view.load(model_id).estimate(log)[columns.SOC] - log[columns.REFERENCE_SOC]
        rises.append(100 * (error**2).mean() ** 0.5 - test.metrics.rmse_pct)
    return sum(rises) / len(rises)


def test_no_model_is_a_tenth_of_a_point_worse_also_while_it_is_read_only(read_only):
    workspace, before = Workspace.open(read_only), contents(read_only)
    rises = {id: rise_of_held_out_rmse_pct(workspace, id) for id in workspace.models.ids()}
    assert len(rises) >= 8 and max(rises.values()) <= 0.1, rises
    assert contents(read_only) == before


def test_a_state_that_its_champion_saved_hands_its_capacity_on(archived, facts):
    model, saved = socpipe.load(archived), bytes.fromhex(facts["state_after_600_rows"])
    assert not model.restore_state(saved) and model.inherit_capacity(saved)


def test_its_logs_labels_models_and_history_are_all_there(archived, facts):
    assert logs_of(archived) == sorted(facts["logs"])
    assert_has_its_labels(archived, facts)
    status = status_of(Workspace.open(archived))
    assert [[m.model_id, m.champion, m.rmse_pct] for m in status.models] == facts["models"]
    assert status.champion == "fused"
    assert [entry.test for entry in status.drift] == ["drive5.bdf.csv"]
    assert (status.cell["capacity_ah"], status.report.exists()) == (3.0, True)


def test_its_reports_records_can_be_read(archived):
    kinds = {"health": HealthRecord, "fleet": FleetRecord}
    records = [
        kinds.get(path.name.partition("-")[0], RunRecord).model_validate_json(path.read_bytes())
        for path in sorted(archived.glob("reports/*.json"))
    ]
    assert list(map(type, records)) == [RunRecord, RunRecord, FleetRecord, HealthRecord]


def test_every_command_that_only_reads_works_while_it_is_read_only(read_only, facts, command):
    before = contents(read_only)
    assert (logs_of(read_only), command("status", "--verify")[0]) == (sorted(facts["logs"]), 0)
    assert_has_its_labels(read_only, facts)
    log = socpipe.open_workspace(read_only).read("drive0.bdf.csv")
    log.drop(columns.REFERENCE_SOC).write_csv("log.csv")
    assert command("predict", "log.csv", "--out", "soc.csv", "--health", "--gauge")[0] == 0
    error = pl.read_csv("soc.csv")[columns.SOC] - log[columns.REFERENCE_SOC]
    assert error.abs().mean() < 0.02
    for call in ("plot", "log.csv", "--out", "a.html"), ("export", "--out", "c"):
        assert command(*call)[0] == 0
    assert command("cell", "--out", "cell")[0] == 0
    assert contents(read_only) == before


def test_a_command_that_writes_says_that_it_is_read_only(read_only, command, monkeypatch):
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)  # The tests may run as root.
    code, _, error = command("promote", "ekf")
    assert (code, "is read-only" in error) == (1, True)


@pytest.mark.parametrize("raw_logs_return", [False, True])
def test_a_further_ingest_adds_a_test_and_keeps_every_role(archived, facts, raw_logs_return):
    (logs := archived.with_name("logs")).mkdir()
    drive(6, "urban", 25, SimulatedCell()).head(900).write_csv(logs / "new.csv")
    for seed, (profile, celsius) in enumerate(DRIVES[: 2 * raw_logs_return]):
        log = drive(seed, profile, celsius, SimulatedCell())
        log.write_csv(logs / f"drive{seed}.bdf.csv", float_precision=4)

    assert ingest(archived, logs).new_tests == ["new.csv"]
    stored = [log for log in facts["logs"] if log[2]]  # A file without rows goes with its raw file.
    assert logs_of(archived) == sorted([*stored, ["new.csv", "new", 900]])
    assert_has_its_labels(archived, facts)
    assert ingest(archived, logs).ingested == []


def test_the_next_run_keeps_the_split_and_puts_its_model_against_the_old_champion(archived, facts):
    ingest(archived)
    workspace = Workspace.open(archived)
    champion_id = workspace.champion.model_id
    plan = Plan(workspace, workspace.settings(model="coulomb"))
    assert (plan.settings.gru.units, plan.new) == ((8,), ())
    assert {log.name: log.role for log in plan.logs} == {log[0]: log[1] for log in facts["logs"]}
    retraining.fit_model(plan, "coulomb")
    retraining.score_model(plan, "coulomb")
    decision = decide(plan, {})
    assert (decision.champion_id, decision.promoted) == (champion_id, False)
    assert "Compared on validation" in decision.reasons[0]
    assert f"An earlier socpipe scored {champion_id}" in decision.reasons[-1]
