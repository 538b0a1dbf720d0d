"""What every member of the estimator interface promises."""

import json
import math
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import socpipe
from socpipe import columns
from socpipe.evaluation.scoring import evaluate
from socpipe.runtime.estimator import spec_of
from socpipe.training.fitting import KINDS
from tests.estimators.simulated import labelled, log

SIGNALS = (columns.VOLTAGE, columns.CURRENT, columns.SURFACE_TEMPERATURE)
ESTIMATES = (columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)


@pytest.fixture(params=KINDS)
def estimator(request, fitted):
    return fitted(request.param)


def rmse_pct(estimator, frame):
    error = estimator.estimate(frame)[columns.SOC] - frame[columns.REFERENCE_SOC]
    return 100 * math.sqrt((error**2).mean())


def width(estimates):
    return (estimates[columns.SOC_UPPER] - estimates[columns.SOC_LOWER]).to_numpy()


def test_it_follows_an_unseen_test(estimator):
    assert rmse_pct(estimator, log()) < 2


def test_it_finds_a_start_that_it_is_not_told(estimator):
    part_full = log().filter(pl.col(columns.REFERENCE_SOC).cum_min() < 0.6)
    assert rmse_pct(estimator, part_full) < (8 if estimator.card.kind == "coulomb" else 2.5)


def test_stepping_gives_the_numbers_of_a_whole_log(estimator):
    frame = log()[:900].with_columns(pl.col(columns.TIME) * 0.7 + 400 * (pl.row_index() > 600))
    elapsed_s = frame[columns.TIME].diff().fill_null(0)
    estimator.reset()
    stepped = [estimator.step(*row) for row in frame.select(*SIGNALS, elapsed_s).rows()]
    whole = estimator.estimate(frame).select(ESTIMATES).to_numpy()
    np.testing.assert_allclose(stepped, whole, atol=1e-7)


def test_cutting_a_log_short_changes_no_earlier_estimate(estimator):
    whole, cut = estimator.estimate(log()), estimator.estimate(log()[:1234])
    assert_frame_equal(cut, whole[:1234], check_exact=True)


def test_it_sees_neither_the_counter_nor_the_label(estimator):
    blind = log().drop(columns.NET_CAPACITY, columns.REFERENCE_SOC)
    assert_frame_equal(estimator.estimate(blind), estimator.estimate(log()), check_exact=True)


def test_a_saved_model_gives_the_same_numbers(estimator, tmp_path):
    estimator.save(tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".safetensors"}
    loaded = socpipe.load(tmp_path)
    assert loaded.card == estimator.card
    assert_frame_equal(loaded.estimate(log()), estimator.estimate(log()), check_exact=True)


def test_its_interval_holds_most_of_the_truth_and_is_not_idle(estimator):
    tests = [labelled("mixed", celsius, seed) for celsius in (10, 25) for seed in (97, 98)]
    overall = evaluate(estimator, tests, stress=False).overall
    assert overall.coverage > 0.85
    assert overall.interval_width_pct < (20 if estimator.card.kind == "coulomb" else 10)


def test_its_interval_widens_outside_the_training_range(estimator):
    inside, outside = (estimator.estimate(log("mixed", c)[1500:]) for c in (25, 50))
    # The filter alone widens by what its cell model does not know, and not by a fixed factor.
    factor = 2 if spec_of(estimator).interval.widening else 1.2
    assert np.median(width(outside)) > factor * np.median(width(inside))


def test_its_interval_is_wider_after_a_cold_start_than_with_history(estimator):
    with_history, cold = estimator.estimate(log())[2000:2030], estimator.estimate(log()[2000:2030])
    assert width(cold).mean() > width(with_history).mean()


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("reading", [math.nan, math.inf, -1e6, None])
def test_a_bad_reading_does_not_poison_the_state(estimator, signal, reading):
    clean = log()[:1000]
    bad = pl.row_index().is_in([0, 300, 301, 500])
    spoilt = clean.with_columns(pl.when(bad).then(reading).otherwise(signal).alias(signal))
    soc, lower, upper = estimator.estimate(spoilt).select(ESTIMATES).to_numpy().T
    assert ((lower >= 0) & (lower <= soc) & (soc <= upper) & (upper <= 1)).all()
    assert soc[-1] == pytest.approx(estimator.estimate(clean)[columns.SOC][-1], abs=0.005)


def test_a_packs_voltage_and_a_missing_temperature_are_refused_with_remedies_that_work(estimator):
    pack, blind = log().with_columns(pl.col(columns.VOLTAGE) * 96), log().select(columns.REQUIRED)
    with pytest.raises(socpipe.SocpipeError, match="cannot be the voltage of one cell"):
        estimator.estimate(pack)
    with pytest.raises(socpipe.SocpipeError, match="column ambient_temperature_celsius"):
        estimator.estimate(blind)
    assert estimator.estimate(blind[:9].with_columns(ambient_temperature_celsius=25)).height == 9


@pytest.mark.parametrize("rows", [0, 1])
def test_the_shortest_logs_have_a_row_for_each_row(estimator, rows):
    assert estimator.estimate(log()[:rows]).height == rows


def test_stored_models_run_without_torch(fitted, tmp_path):
    for kind in ("fused", "gpr"):
        fitted(kind).save(tmp_path / kind)
    program = (
        "import sys, socpipe\n"
        "for folder in sys.argv[1:]: socpipe.load(folder).step(3.7, -1.0, 25.0, 1.0)\n"
        "assert not {'torch', 'prefect', 'great_expectations'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, *tmp_path.iterdir()], check=True)


def test_a_model_of_a_newer_format_is_refused(fitted, tmp_path):
    fitted("ekf").save(tmp_path)
    (tmp_path / "card.json").write_text(json.dumps({"format": 4, "all": "else has changed"}))
    with pytest.raises(socpipe.SocpipeError, match=r"format 4.*Upgrade"):
        socpipe.load(tmp_path)


def test_a_cut_weights_file_is_named(fitted, tmp_path):
    fitted("ekf").save(tmp_path)
    weights = tmp_path / "weights.safetensors"
    weights.write_bytes(weights.read_bytes()[:100])
    with pytest.raises(socpipe.SocpipeError, match="not a whole model"):
        socpipe.load(tmp_path)


def test_fused_learns_a_sensor_offset_that_leads_a_counter_astray(fitted):
    offset_a = 0.1 * fitted("fused").card.capacity_ah
    biased = log("urban").with_columns(pl.col(columns.CURRENT) + offset_a)
    assert rmse_pct(fitted("coulomb"), biased) > 8
    assert rmse_pct(fitted("fused"), biased) < 1.5


def test_fused_beats_its_base(fitted):
    assert rmse_pct(fitted("fused"), log()) < 0.7 * rmse_pct(fitted("gru"), log())


@pytest.mark.parametrize("kind", ["ukf", "pf"])
def test_the_filters_agree_where_the_model_is_nearly_linear(fitted, kind):
    apart = fitted(kind).estimate(log())[columns.SOC] - fitted("ekf").estimate(log())[columns.SOC]
    assert apart[1000:].abs().mean() < 0.005


def test_the_gp_finds_that_voltage_matters_most(fitted):
    importance = fitted("gpr").card.input_importance
    assert sum(importance.values()) == pytest.approx(1)
    assert max(importance, key=importance.get).startswith("voltage")
