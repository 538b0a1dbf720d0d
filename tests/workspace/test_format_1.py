"""A workspace as commit 251ce6e wrote it, on another machine and without its raw logs."""

import json
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import socpipe
from socpipe import columns
from socpipe.ageing.record import HealthRecord
from socpipe.evaluation.record import RunRecord
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.plan import Plan
from socpipe.pipeline.status import status_of
from socpipe.storage import Workspace
from tests.workspace.test_format_2 import rise_of_held_out_rmse_pct


@pytest.fixture
def unpacked(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def workspace(unpacked):
    return Workspace.open(unpacked / "workspace")


@pytest.fixture
def facts(unpacked):
    return json.loads((unpacked / "facts.json").read_text())


def test_its_logs_scores_and_history_are_all_there_and_undamaged(workspace, facts):
    status = status_of(workspace, verify_lake=True)
    assert status.damaged == []
    assert [[log.name, log.role, log.rows] for log in status.logs] == facts["logs"]
    assert [[m.model_id, m.champion, m.rmse_pct] for m in status.models] == facts["models"]
    assert (status.champion, status.promotions[-1].by_user) == ("fnn", True)
    assert [entry.test for entry in status.drift] == ["drive4.bdf.csv"]
    assert status.report.is_relative_to(workspace.root)


def test_its_lake_gives_the_same_labels(workspace, facts):
    view = socpipe.open_workspace(workspace.root)
    for name, soc in facts["last_reference_soc"].items():
        assert view.read(name)[columns.REFERENCE_SOC][-1] == pytest.approx(soc, abs=1e-12)


def test_a_model_of_every_kind_gives_the_same_estimates_or_is_no_worse(workspace, facts):
    probe, kinds = pl.DataFrame(facts["probe"]), set()
    for model_id, expected in facts["estimates"].items():
        model = socpipe.load(workspace.root, model_id)
        kinds.add(model.card.kind)
        if model.card.kind in ("fnn", "gpr", "gru"):
            found = model.estimate(probe).gather_every(10)
            np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=model_id)
        assert rise_of_held_out_rmse_pct(workspace, model_id) <= 0.1, model_id
    assert kinds == {"coulomb", "ekf", "ukf", "pf", "fnn", "gpr", "gru", "fused"}


def test_its_reports_records_can_be_read(workspace):
    records = {path.name: path.read_bytes() for path in workspace.root.glob("reports/*.json")}
    (health,) = (records.pop(name) for name in list(records) if name.startswith("health"))
    assert len(HealthRecord.model_validate_json(health).cycles) == 60
    runs = [RunRecord.model_validate_json(record) for record in records.values()]
    assert sorted(len(run.models) for run in runs) == [1, 8]


def test_it_remembers_the_cells_capacity_by_date(workspace):
    catalogue = Catalogue(workspace.lake)
    by_date = np.transpose(catalogue.stated_ah(catalogue.tests[0]))
    on_day_50_ah = np.interp(1.7e9 + 50 * 86_400, *by_date)
    assert on_day_50_ah == pytest.approx(3 - 50 * 0.004, abs=0.02)


def test_the_next_run_keeps_its_settings_and_every_tests_role(workspace, facts):
    plan = Plan(workspace, workspace.settings())
    assert (plan.settings.gru.units, plan.new) == ((8,), ())
    assert {log.name: log.role for log in plan.logs} == {log[0]: log[1] for log in facts["logs"]}


def test_reading_it_writes_nothing_and_the_upgrade_changes_one_file(unpacked, facts):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in unpacked.rglob("*")}

    root, before = unpacked / "workspace", contents()
    assert not status_of(Workspace.open(root), verify_lake=True).damaged
    socpipe.load(root).estimate(pl.DataFrame(facts["probe"]))
    assert contents() == before

    Workspace.open(root, write=True)
    after = contents()
    changed = [path.name for path, content in before.items() if after[path] != content]
    assert changed == ["workspace.json"]
    assert json.loads((root / "workspace.json").read_text()) == {
        "format": 3,
        "cell": {"capacity_ah": 3.0, "cells_in_series": 1},
    }


def test_it_can_be_copied_into_a_bucket(workspace, facts, bucket):
    for key in workspace.store.listing(""):
        Workspace(bucket).store.write(key, workspace.store.read(key))
    status = status_of(Workspace.open(bucket, write=True), verify_lake=True)
    assert (status.damaged, status.champion) == ([], "fnn")
    assert [[log.name, log.role, log.rows] for log in status.logs] == facts["logs"]
