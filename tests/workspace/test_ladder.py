"""From a data sheet to a verdict, through the pipeline's plain functions."""

import re

import numpy as np
import polars as pl
import pytest

from benchmarks.datasets import as_test
from socpipe import columns
from socpipe.errors import SocpipeError, UsageError
from socpipe.evaluation.cell import ecm_of
from socpipe.evaluation.consistency import consistency
from socpipe.export import Options
from socpipe.pipeline import retraining
from socpipe.pipeline.export import export, write_cell
from socpipe.pipeline.gate import decide
from socpipe.pipeline.plan import Plan
from socpipe.pipeline.predict import predict
from socpipe.pipeline.setup import adopt
from socpipe.pipeline.status import status_of
from socpipe.runtime.estimator import spec_of
from socpipe.training import faults
from socpipe.training.data_sheet import read_ocv_table
from tests.history.cycler import Cycler
from tests.workspace.lake.lab import Lab, drive
from tests.workspace.test_campaign import cell, cycle, life

SOC = columns.REFERENCE_SOC


def run(lab, **flags):
    adopt(lab.workspace, flags := {"capacity_ah": 3.0} | flags)
    lab.ingest(capacity_ah=flags["capacity_ah"], chemistry=lab.workspace.settings().chemistry)
    plan = Plan(lab.workspace, lab.workspace.settings(**flags))
    retraining.score_new_tests(plan, lambda *_: None)
    lab.workspace.roles.give(plan.roles)
    for name in plan.model_ids:
        retraining.fit_model(plan, name)
        retraining.score_model(plan, name)
    return retraining.save_run(plan, retraining.record_run(plan, [], {}, decide(plan, {})))


def in_service(seed):
    """Never full, and far from empty."""
    return drive(seed).filter(
        pl.col(SOC).is_between(0.35, 0.8).cum_max() & (pl.col(SOC).cum_min() > 0.35)
    )


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


def test_every_command_works_on_a_data_sheet_alone(lab, tmp_path):
    summary, workspace = run(lab, chemistry="nmc", voltage_min_v=2.9), lab.workspace
    assert (list(summary.models), summary.verdict) == (["fused"], "not validated")
    assert workspace.load_model().card.limits_v == (2.9, 4.2)
    assert "not validated" in summary.report.read_text()
    assert "not fit to ship" not in summary.report.read_text()
    assert summary.remarks == []
    assert [model.rmse_pct for model in status_of(workspace).models] == [None]

    for log in drive(0), drive(0).select(columns.REQUIRED):
        predict(
            lab.write("a.csv", log), out := tmp_path / "soc.csv", workspace, health=True, gauge=True
        )
        estimates = pl.read_csv(out)
        assert (estimates["soc"] - drive(0)[SOC]).abs().mean() < 0.05
        assert (estimates["soc_upper"] - estimates["soc_lower"]).mean() < 0.25

    export(workspace, summary.champion_id, "c", tmp_path / "c", Options(gauge=True), False)
    assert "It is not validated" in (tmp_path / "c/model_card.md").read_text()
    write_cell(workspace, summary.champion_id, tmp_path / "cell", False)
    for name in "ocv.csv", "resistance.csv":
        assert not pl.read_csv(tmp_path / "cell" / name, columns=["tested"])["tested"].any()


def test_a_resistance_in_milliohms_is_refused(lab):
    with pytest.raises(UsageError, match="would drop 75 V at 1C"):
        run(lab, chemistry="nmc", resistance_ohm=25)


def test_a_stated_chemistry_replaces_the_one_that_the_logs_chose(lab):
    lab.write("a.csv", drive(2))
    chosen = run(lab, model=["fused"]).chemistry
    assert not run(lab, model=["fused"], chemistry=chosen).promoted
    other = "nca" if chosen == "nmc" else "nmc"
    stated = run(lab, model=["fused"], chemistry=other)
    assert (stated.promoted, stated.chemistry) == (True, other)


def test_each_rung_replaces_the_last_and_only_a_held_out_drive_validates(lab):
    rungs = [run(lab, chemistry="nmc")]
    for name, log in ("field.csv", in_service(1)), ("a.csv", drive(2)):
        lab.write(name, log)
        rungs.append(run(lab))
    assert [(each.promoted, each.verdict) for each in rungs] == [(True, "not validated")] * 3
    assert [entry.drifted for entry in lab.workspace.runs.drift().values()] == [False]
    assert "not trained: gpr, gru" in " ".join(rungs[2].remarks)
    assert "<p>fused learned from" in rungs[2].report.read_text()
    lab.write("b.csv", drive(3))
    last = run(lab, holdout=["b.csv"])
    assert (last.verdict, last.shown_for.loads) == ("fit to ship", ["varying loads"])
    assert last.shown_for.soc[0] == pytest.approx(drive(3)[SOC].min(), abs=0.01)


def test_a_champion_is_never_scored_on_a_long_log_whose_cycles_it_trained_on(lab, tmp_path):
    lab.write("long.csv", life(8).log())
    lab.write("other.csv", cycle(cell(), amperes=-1.5).log())
    flags = {"capacity_ah": 2.0, "model": ["ekf"]}
    champion_id = run(lab, **flags).champion_id
    trained = lab.workspace.models.lineage(champion_id).training
    assert any(source.name.startswith("long.csv [cycle") for source in trained)

    plan = Plan(lab.workspace, lab.workspace.settings(holdout=["long.csv"], **flags))
    assert "long.csv" in [test.name for test in plan.held_out]
    lab.workspace.roles.give(plan.roles)
    record = retraining.record_run(plan, [], {"ekf": "failed"}, decide(plan, {"ekf": "failed"}))
    assert "saw tests that are now held out (long.csv)" in " ".join(record.remarks)
    scored = lab.workspace.models.scores(champion_id).held_out.tests
    assert "long.csv" not in [test.name for test in scored]
    fits = write_cell(lab.workspace, champion_id, tmp_path / "cell", False)[1]
    assert "long.csv" not in [fit.name for fit in fits]


def test_logs_that_are_never_full_teach_but_give_neither_a_score_nor_a_cut_off(lab):
    for seed in range(3):
        lab.write(f"{seed}.csv", in_service(seed))
    summary = run(lab)
    [model], estimator = summary.models.values(), lab.workspace.load_model()
    assert (model.rmse_pct, summary.logs) == (None, {"training": 2, "held-out": 1})
    assert f"chose the prior for {summary.chemistry}" in summary.remarks[0]
    assert estimator.card.limits_v[0] <= 3.0 < estimator.card.valid_range.voltage_v[0]
    assert model.consistency.voltage_rmse_mv < 15
    assert model.consistency.count_miss_pct < 2

    write_cell(lab.workspace, summary.champion_id, folder := lab.logs.parent / "cell", False)
    tested = pl.read_csv(folder / "ocv.csv").filter("tested")["soc"]
    assert 0.2 <= tested.min() < 0.5 < tested.max() <= 0.9

    # A sensor that reads a third too much overcounts by a third of the 30 points between the ends.
    test = as_test("new", in_service(7), 3.0)
    wrong = faults.with_sensor_errors(test, current_gain=4 / 3)
    found = consistency(ecm_of(estimator), spec_of(estimator).sampling, [wrong])
    assert found.count_miss_pct == pytest.approx(10, abs=4)
    with pytest.raises(SocpipeError, match="--model fused"):
        run(lab, model=["gru"])


def test_a_steady_discharge_trains_no_network_and_shows_no_pulse_resistance(lab, tmp_path):
    lab.write("a.csv", Cycler(capacity_ah=3).rest(60).discharge_to(2.7, -1.5).log())
    summary = run(lab, model=["fused"])
    assert lab.workspace.models.ids() == [summary.champion_id]
    write_cell(lab.workspace, summary.champion_id, tmp_path, False)
    table = pl.read_csv(tmp_path / "resistance.csv").filter(pl.col("soc").is_between(0.2, 0.8))
    assert not table["discharge_10s_ohm_tested"].any()


def test_the_cells_page_compares_sisters_though_one_is_held_out(lab, tmp_path):
    for name, capacity_ah, ohm in ("cell1", 3.0, 0.03), ("cell2", 2.88, 0.039):
        cycler = Cycler(capacity_ah=capacity_ah, ohm=ohm).rest(60)
        for _ in range(9):
            cycler.current(-3, 380 * capacity_ah / 3).rest(600)
        lab.write(f"{name}.csv", cycler.discharge_to(2.7, -1).log())
    summary = run(lab, model=["fused"])
    assert summary.logs == {"training": 1, "held-out": 1}
    write_cell(lab.workspace, summary.champion_id, tmp_path, False)
    rows = re.findall(r"cell \d</th>(.*)", (tmp_path / "cell.html").read_text())
    first, second = (np.array(re.findall(r">([\d.]+)%?<", row), float) for row in rows)
    assert 1.15 < second[2] / first[2] <= 1.3  # The prior draws sisters together.
    assert second[0] / first[0] == pytest.approx(0.96, abs=0.015)


def test_a_stated_curve_is_read_from_its_file_and_a_change_of_it_makes_a_new_model(lab):
    path, found_v = lab.workspace.root / "ocv.csv", []
    for middle_v in 3.66, 3.78:
        path.write_text(f"soc,voltage_volt\n0,3.0\n0.1,3.45\n0.5,{middle_v}\n1,4.18\n")
        assert run(lab, chemistry="nmc", ocv_table="ocv.csv").promoted
        ecm = ecm_of(lab.workspace.load_model())
        found_v.append(ecm.ocv_v[abs(ecm.ocv_soc_axis - 0.5).argmin(), 5])
    assert found_v == pytest.approx([3.66, 3.78], abs=0.025)


def test_a_stated_curve_among_the_logs_is_not_quarantined(lab):
    (lab.logs / "ocv.csv").write_text("soc,voltage_volt\n0,3.0\n1,4.2\n")
    result = lab.ingest(ocv_table="../logs/ocv.csv")
    assert (result.quarantined, [file.file for file in result.skipped]) == ([], ["ocv.csv"])


@pytest.mark.parametrize(
    "text",
    [
        "soc,voltage_volt,charge_volt\n0,3.0,9\n0.5,3.7,9\n1,4.2,9\n",
        "OCV (mV);SoC (%)\n4200;100\n3700;50,0\n3000;0\n",
        "0,3.0\n0.5,3.7\n1,4.2\n",
    ],
)
def test_a_curve_reads_the_same_however_it_is_saved(tmp_path, text):
    (tmp_path / "ocv.csv").write_text(text)
    assert read_ocv_table(tmp_path / "ocv.csv") == ((0, 3.0), (0.5, 3.7), (1, 4.2))


@pytest.mark.parametrize(
    ("text", "words"),
    [("a,b\n0,3\n1,4\n", "needs the columns"), ("soc,ocv\n0,4\n1,3\n", "must rise")],
)
def test_a_curve_that_cannot_be_one_is_refused(tmp_path, text, words):
    (tmp_path / "ocv.csv").write_text(text)
    with pytest.raises(UsageError, match=words):
        read_ocv_table(tmp_path / "ocv.csv")
