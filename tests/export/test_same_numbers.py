"""An export gives what `socpipe predict` gives."""

import subprocess
import sys
from functools import cache

import numpy as np
import polars as pl
import pytest

from socpipe import columns
from socpipe.export import export_model
from socpipe.features import LabelledTest, TrainingData
from socpipe.model.estimator import spec_of
from socpipe.model.gaussian_process import KERNELS
from socpipe.settings import Settings
from socpipe.training import fit_estimator
from tests.estimators.simulated import CAPACITY_AH, log
from tests.export.models import LEARNED, RECIPES, fitted, with_values
from tests.export.running import (
    POINT,
    compile_example,
    origin,
    predicted,
    run_c,
    run_onnx,
    samples_of,
)

PROMISED = 0.05 * POINT
# Far below the promise, so that a term that is lost in translation cannot hide.
CLOSE = 0.003 * POINT
# LG's mixed cycle with a gap of 416 s, and its hardest one.
REAL_CYCLES = ("n10degC/602_Mixed4", "n20degC/610_US06")


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    @cache
    def build(estimator):
        folder = tmp_path_factory.mktemp("c")
        export_model(estimator, origin(), "c", folder)
        return compile_example(folder, "-O1")

    return build


@pytest.fixture
def graph(tmp_path):
    pytest.importorskip("onnxruntime")

    def build(estimator):
        export_model(estimator, origin(), "onnx", tmp_path)
        return tmp_path

    return build


@cache
def troubled_log():
    """A discharge, unevenly sampled, with bad readings, a short gap, a rest and a long gap."""
    random = np.random.default_rng(0)
    frame = log("aggressive", 15, seed=3)
    frame = frame[np.sort(random.choice(frame.height, 700, replace=False))]
    time_s, voltage_v, current_a, temperature_c = (
        frame[name].to_numpy(writable=True)
        for name in (*columns.REQUIRED, columns.SURFACE_TEMPERATURE)
    )
    time_s += random.uniform(0, 0.9, len(time_s))
    for signal in (voltage_v, current_a, temperature_c):
        signal[random.choice(len(signal), 30)] = random.choice([np.nan, np.inf, -999.0, 1e40], 30)
    voltage_v[:2] = temperature_c[:5] = np.nan
    time_s[150] = time_s[149]
    time_s[200:] += 250
    voltage_v[395:405], current_a[395:405] = 3.7, 0.0
    time_s[400:] += 7200
    voltage_v[550], current_a[550] = 3.5, -3.0
    time_s[550:] += 900
    names = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE)
    return pl.DataFrame([time_s, voltage_v, current_a, temperature_c], names, orient="col")


def real_cycle(real_data, name):
    return pl.read_parquet(real_data / f"lg_hg2/drive_cycles/{name}.bdf.parquet")


def assert_follows(run, exported, estimator, frame, tolerance):
    found = run(exported, samples_of(frame))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, predicted(estimator, frame), rtol=0, atol=tolerance)


@pytest.mark.parametrize("label", RECIPES)
def test_c_follows_a_log_with_bad_readings_gaps_and_uneven_sampling(program, label):
    assert_follows(run_c, program(fitted(label)), fitted(label), troubled_log(), CLOSE)


@pytest.mark.parametrize("label", LEARNED)
def test_onnx_follows_a_log_with_bad_readings_gaps_and_uneven_sampling(graph, label):
    assert_follows(run_onnx, graph(fitted(label)), fitted(label), troubled_log(), CLOSE)


@pytest.mark.parametrize("label", ["coulomb", "ekf", "fnn", "gpr", "gru", "fused"])
def test_c_follows_whole_real_drive_cycles(program, real_data, label):
    estimator = fitted(label, real_data)
    for name in REAL_CYCLES:
        assert_follows(run_c, program(estimator), estimator, real_cycle(real_data, name), PROMISED)


def test_onnx_follows_a_whole_real_drive_cycle(graph, real_data):
    estimator, frame = fitted("fused", real_data), real_cycle(real_data, REAL_CYCLES[1])
    assert_follows(run_onnx, graph(estimator), estimator, frame, PROMISED)


@pytest.mark.parametrize("kernel", sorted(set(KERNELS) - {"matern52", "quasi_periodic"}))
def test_the_other_kernels_are_exported_too(program, graph, kernel):
    model = fitted("gpr")
    changed = {"gpr.posterior.kernel.shape": KERNELS.index(kernel)}
    # Coefficients that were fitted for another kernel would put every estimate at 0 or 1.
    for name in ("gpr.posterior.coefficients", "gpr.posterior.explained"):
        changed[name] = 0.02 * np.sign(spec_of(model).values[name])
    estimator, frame = with_values(model, changed), troubled_log().head(150)
    assert np.ptp(predicted(estimator, frame)[10:, 0]) > 100 * CLOSE
    assert_follows(run_c, program(estimator), estimator, frame, CLOSE)
    assert_follows(run_onnx, graph(estimator), estimator, frame, CLOSE)


def test_a_model_without_temperature_takes_nan_for_it(program, graph):
    def blind(frame):
        return frame.select(*columns.REQUIRED, columns.REFERENCE_SOC)

    tests = [LabelledTest.from_frame("", blind(log(seed=k)), CAPACITY_AH, None) for k in (1, 2)]
    settings = Settings(fused={"base": "fnn"}, fnn={"updates": 20, "augment": False})
    estimator = fit_estimator("fused", TrainingData(tests[:1], tests[1:], CAPACITY_AH), settings)
    assert estimator.card.valid_range.temperature_c is None
    frame = troubled_log().select(columns.REQUIRED)
    assert_follows(run_c, program(estimator), estimator, frame, CLOSE)
    assert_follows(run_onnx, graph(estimator), estimator, frame, CLOSE)


def test_c_keeps_its_digits_over_minutes_at_a_kilohertz(program):
    second = log("aggressive", 15, seed=3).head(120)
    time_s = np.arange(0, 119, 0.001)
    frame = pl.DataFrame(
        {name: np.interp(time_s, second[columns.TIME], second[name]) for name in second.columns}
    )
    assert_follows(run_c, program(fitted("fused")), fitted("fused"), frame, CLOSE)


def test_c_does_not_drift_over_a_week_of_cycles(program):
    drive = log("aggressive", 15, seed=3).gather_every(10)
    charge = drive.reverse().with_columns(-pl.col(columns.CURRENT))
    frame = pl.concat([drive, charge] * (7 * 8640 // (2 * drive.height)))
    frame = frame.with_columns((10.0 * pl.int_range(frame.height)).alias(columns.TIME))
    assert_follows(run_c, program(fitted("fused")), fitted("fused"), frame, PROMISED)


def check_vectors(example, vectors):
    return subprocess.run([example], input=vectors, capture_output=True, text=True)


@pytest.mark.parametrize("label", RECIPES)
def test_the_c_example_passes_its_own_test_vectors(program, label):
    example = program(fitted(label))
    ran = check_vectors(example, example.with_name("test_vectors.csv").read_text())
    assert (ran.returncode, ran.stderr) == (0, "model-0123abcd: 1200 of 1200 rows match.\n")


def test_an_iterated_ekf_passes_its_vectors_though_it_magnifies_rounding(program, real_data):
    example = program(fitted("ekf", real_data))
    assert check_vectors(example, example.with_name("test_vectors.csv").read_text()).returncode == 0


def test_the_c_example_fails_on_another_models_vectors_and_refuses_other_tables(program):
    example, other = program(fitted("fused")), program(fitted("gru"))
    assert check_vectors(example, other.with_name("test_vectors.csv").read_text()).returncode == 1
    refused = check_vectors(example, "3.7,-1,25,0\n3.7;-1;25;1\n")
    assert (refused.returncode, refused.stderr[:13]) == (2, "line 2 is not")


def test_the_onnx_model_is_valid_and_its_example_passes_its_own_test_vectors(graph):
    import onnx

    folder = graph(fitted("fused"))
    onnx.checker.check_model(folder / "model.onnx", full_check=True)
    ran = subprocess.run([sys.executable, folder / "example.py"], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout) == (0, "model-0123abcd: 1200 of 1200 rows match.\n")
