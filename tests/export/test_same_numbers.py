"""An export gives what `socpipe predict` gives."""

import subprocess
import sys
import zipfile
from copy import deepcopy
from functools import cache
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from benchmarks.datasets import as_test
from socpipe import columns
from socpipe.export import Options, export_model
from socpipe.export.c.program import Program
from socpipe.history import TrainingData
from socpipe.logs import read_log
from socpipe.runtime.chain import Runtime
from socpipe.runtime.estimator import Estimator, Health, spec_of
from socpipe.runtime.gaussian_process import KERNELS
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import CAPACITY_AH, constant_load, log
from tests.export.models import LEARNED, RECIPES, fitted, with_values
from tests.export.running import (
    POINT,
    compile_example,
    origin,
    predicted,
    run_c,
    run_driver,
    run_onnx,
    samples_of,
)

SIGNALS = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE)
PROMISED = 0.05 * POINT
# Far below the promise, so that a term that is lost in translation cannot hide.
CLOSE = 0.003 * POINT
SINGLE = Options(precision="single")
# LG's mixed cycle with a gap of 416 s, and its hardest one.
REAL_CYCLES = ("n10degC/602_Mixed4", "n20degC/610_US06")


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    @cache
    def build(estimator, precision="mixed"):
        folder = tmp_path_factory.mktemp("c")
        export_model(estimator, origin(), "c", folder, Options(precision=precision))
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


@pytest.mark.parametrize("label", [*RECIPES, "fused-small"])
def test_c_follows_a_log_with_bad_readings_gaps_and_uneven_sampling(program, label):
    assert_follows(run_c, program(fitted(label)), fitted(label), troubled_log(), CLOSE)


@pytest.mark.parametrize("label", [*LEARNED, "fused-small"])
def test_onnx_follows_a_log_with_bad_readings_gaps_and_uneven_sampling(graph, label):
    assert_follows(run_onnx, graph(fitted(label)), fitted(label), troubled_log(), CLOSE)


@pytest.mark.parametrize("label", ["coulomb", "ekf", "fnn", "gpr", "gru", "fused"])
def test_c_follows_whole_real_drive_cycles(program, real_data, label):
    estimator = fitted(label, real_data)
    for name in REAL_CYCLES:
        example = program(estimator, "single")
        assert_follows(run_c, example, estimator, real_cycle(real_data, name), PROMISED)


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

    tests = [as_test("", blind(log(seed=k)), CAPACITY_AH, None) for k in (1, 2)]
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
    assert_follows(run_c, program(fitted("fused"), "single"), fitted("fused"), frame, PROMISED)


def test_c_does_not_drift_over_a_week_of_cycles(program):
    drive = log("aggressive", 15, seed=3).gather_every(10)
    charge = drive.reverse().with_columns(-pl.col(columns.CURRENT))
    frame = pl.concat([drive, charge] * (7 * 8640 // (2 * drive.height)))
    frame = frame.with_columns((10.0 * pl.int_range(frame.height)).alias(columns.TIME))
    assert_follows(run_c, program(fitted("fused")), fitted("fused"), frame, PROMISED)


def a_year():
    """Each day a drive, a rest, a charge and a night's sleep, with a standby current between."""
    drive = samples_of(log("aggressive", 25).gather_every(10))[1:]
    charge = samples_of(
        constant_load(3.0, start_soc=log("aggressive")[columns.REFERENCE_SOC][-1]).gather_every(10)
    )[1:]
    rest = np.tile([charge[0, 0] - 0.05, -0.002, 25.0, 290.0], (2, 1))
    night = [[4.17, 0.0, 25.0, 10.0], [4.17, 0.0, 25.0, 0.0]]
    day = np.vstack([drive, rest, charge, night])
    day[-1, 3] = 86_400 - day[:, 3].sum()
    return np.tile(day, (365, 1))


def test_single_precision_stays_within_a_tenth_of_a_point_for_a_year(program):
    label, year = "fused on fnn", a_year()
    frame = pl.DataFrame(np.c_[year[:, 3].cumsum(), year[:, :3]], SIGNALS, orient="row")
    example = program(fitted(label), "single")
    assert_follows(run_c, example, fitted(label), frame, 0.1 * POINT)


def test_the_default_takes_every_decision_as_predict_does_on_readings_that_do_not_fit(program):
    """A drive played backwards is no charge, so the filter starts afresh again and again."""
    model, drive = fitted("fused"), log("aggressive", 25).gather_every(10)
    frame = pl.concat([drive, drive.reverse().with_columns(-pl.col(columns.CURRENT))] * 40)
    noise_v = np.random.default_rng(0).normal(0, 0.002, frame.height)
    frame = frame.with_columns(
        (10.0 * pl.int_range(frame.height)).alias(columns.TIME), pl.col(columns.VOLTAGE) + noise_v
    )
    assert model.estimate(frame, health=True)["model_fits"].mean() < 0.9
    assert_follows(run_c, program(model, Options().precision), model, frame, CLOSE)


def test_single_precision_sees_a_rest_in_a_drift_that_is_just_at_its_limit(program):
    """Readings in whole millivolts are often just 30 apart."""
    voltage_v = np.round(3.5 + 0.03 * np.arange(20), 3).repeat(30)
    time_s = np.arange(600) * 10.0 + 3600 * (np.arange(600) // 30)
    frame = pl.DataFrame([time_s, voltage_v, 0 * time_s, 25 + 0 * time_s], SIGNALS, orient="col")
    assert_follows(run_c, program(fitted("coulomb"), "single"), fitted("coulomb"), frame, PROMISED)


def test_single_precision_counts_a_current_too_small_for_one_steps_rounding(program):
    """20 µA for a month: each step adds a third of the spacing of floats near 1."""
    time_s = np.arange(0, 30 * 86_400, 300.0)
    frame = pl.DataFrame({columns.TIME: time_s}).with_columns(
        voltage_volt=4.1, current_ampere=-2e-5, surface_temperature_celsius=25.0
    )
    soc = run_c(program(fitted("coulomb"), precision="single"), samples_of(frame))[:, 0]
    assert soc[0] - soc[-1] == pytest.approx(2e-5 * time_s[-1] / 3600 / CAPACITY_AH, abs=2e-6)


ESTIMATE = [f"now.{name}" for name in ("soc", "soc_lower", "soc_upper")]


def test_c_takes_a_hardware_counters_charge_as_python_does(tmp_path):
    model, frame = fitted("fused alone"), log()[::60]
    charge_ah = frame[columns.REFERENCE_SOC].diff().to_numpy(writable=True) * CAPACITY_AH
    charge_ah[[20, 30]] = np.nan, 1e6
    samples = np.c_[samples_of(frame), charge_ah]
    export_model(model, origin(), "c", tmp_path)
    call = "socpipe_step_counted(&state, row[0], row[1]"
    found = run_driver(tmp_path, "state", call, ESTIMATE, samples)
    model.reset()
    expected = [model.step(*sample[:4], charge_ah=sample[4]) for sample in samples]
    np.testing.assert_allclose(found, expected, atol=CLOSE)
    assert np.abs(found - predicted(model, frame)).max() > POINT


def test_the_integer_call_is_the_float_call_in_thousandths(tmp_path):
    samples = np.round(1000 * samples_of(log()[:900:3]))
    samples[50, 0] = samples[60, 1] = samples[70, 2] = np.nan
    export_model(fitted("fused-small"), origin(), "c", tmp_path, SINGLE)
    assert "#define SOCPIPE_NO_READING INT32_MIN" in (tmp_path / "socpipe.h").read_text()
    whole = np.nan_to_num(samples, nan=-(2**31))
    found = run_driver(tmp_path, "state", "socpipe_step_milli(&state, row[0]", ESTIMATE, whole)
    expected = run_driver(
        tmp_path, "state", "socpipe_step(&state, row[0]", ESTIMATE, samples / 1000
    )
    assert np.ptp(expected[:, 0]) > POINT
    np.testing.assert_array_equal(found, expected)


@cache
def from_data_sheet(name, chemistry):
    settings = Settings(capacity_ah=1.1, chemistry=chemistry, fused={"base": "none"})
    return fit_estimator(name, TrainingData([], [], 1.1), settings)


@pytest.mark.parametrize("name", ["fused", "fused-small"])
def test_an_unsure_filter_takes_more_bits_and_stays_within_a_tenth_of_a_point(
    program, real_data, name
):
    sure, unsure = fitted("fused"), from_data_sheet(name, "lfp")
    tables = [program(each, "single").with_name("socpipe_model.h") for each in (sure, unsure)]
    assert ["TABLES_V_STEPS" in each.read_text() for each in tables] == [True, False]
    frames = [read_log(path).frame for path in sorted(real_data.glob("calce_a123/*/*FUDS*"))[:3]]
    for frame in (each[len(each) * third // 3 :] for each in frames for third in range(3)):
        assert_follows(run_c, program(unsure, "single"), unsure, frame, 0.1 * POINT)


def test_single_precision_follows_a_month_of_standby_on_a_flat_curve(tmp_path):
    model = from_data_sheet("fused-small", "lfp")
    frame = pl.DataFrame({columns.TIME: np.arange(0, 30 * 86_400, 20.0)}).with_columns(
        voltage_volt=3.29, current_ampere=-1e-5, surface_temperature_celsius=25.0
    )
    # Without the export's check, which may give this model double precision.
    for name, text in (
        Program(spec_of(model), model.card, "standby", "socpipe", "single").files().items()
    ):
        (tmp_path / name).write_text(text)
    example = compile_example(tmp_path, "-O1")
    expected = predicted(model, frame)
    apart = np.abs(run_c(example, samples_of(frame)) - expected)
    assert apart[:, 0].max() < 0.1 * POINT
    assert (apart.max(axis=1) < 0.02 * np.ptp(expected, axis=1)).all()


def test_the_fmu_follows_a_load_that_is_sampled_every_15_minutes(tmp_path):
    fmpy = pytest.importorskip("fmpy")
    frame = constant_load(-0.15)[25::900].with_columns(pl.col(columns.TIME) - 25)
    export_model(fitted("fused alone"), origin(), "fmu", tmp_path)
    unit, last_s = str(tmp_path / "socpipe.fmu"), frame[columns.TIME][-1]
    found = fmpy.simulate_fmu(unit, input=fmu_inputs(frame), stop_time=last_s, output_interval=900)
    truth = frame[columns.REFERENCE_SOC].to_numpy()
    assert truth[-1] < 0.15
    np.testing.assert_allclose(found["soc"], truth, atol=3 * POINT)


def in_series(cells, model, frame):
    """The same cell, had its logs been of a pack."""
    card = model.card.model_copy(update={"cells_in_series": cells})
    return Estimator(card, spec_of(model)), frame.with_columns(pl.col(columns.VOLTAGE) * cells)


def test_every_export_of_a_packs_model_takes_the_packs_voltage_as_step_does(
    program, graph, tmp_path
):
    fmpy = pytest.importorskip("fmpy")
    cell, of_cell = fitted("fnn"), log()[:300]
    model, frame = in_series(96, cell, of_cell)
    samples, expected = samples_of(frame), predicted(cell, of_cell)
    example = program(model)
    for found in (
        [model.step(*sample) for sample in samples],
        run_c(example, samples),
        run_onnx(graph(model), samples),
    ):
        np.testing.assert_allclose(found, expected, atol=CLOSE)
    assert check_vectors(example, example.with_name("test_vectors.csv").read_text()).returncode == 0
    lowest_v = 96 * cell.card.valid_range.voltage_v[0]
    assert f"| Voltage (V) | {lowest_v:.2f} to" in example.with_name("model_card.md").read_text()

    export_model(model, origin(), "fmu", tmp_path)
    unit = str(tmp_path / "socpipe.fmu")
    found = fmpy.simulate_fmu(unit, input=fmu_inputs(frame), stop_time=299, output_interval=1)
    assert found["soc"][-1] == pytest.approx(expected[-1, 0], abs=0.1 * POINT)


def fmu_inputs(frame):
    names = "time,voltage_v,current_a,temperature_c"
    return np.rec.fromarrays(frame.select(SIGNALS).to_numpy().T, names=names)


def test_the_gauge_and_the_health_are_the_same_in_c_and_onnx(tmp_path):
    pytest.importorskip("onnxruntime")
    model, frame = in_series(4, fitted("fused"), troubled_log())
    wanted = {"gauge": True, "health": spec_of(model).tracks_health}
    expected = model.estimate(frame, **wanted).drop(columns.TIME).cast(float).fill_null(np.inf)
    for format, precision in (("c", "single"), ("onnx", "mixed")):
        export_model(model, origin(), format, tmp_path, Options(precision=precision, **wanted))
    gauge = "displayed_soc time_to_empty_s discharge_limit_w charge_limit_w"
    shown = ESTIMATE + [f"socpipe_read_health(&state).{name}" for name in Health._fields]
    shown += [f"socpipe_read_gauge(&state).{name}" for name in gauge.split()]
    by_c = run_driver(tmp_path, "state", "socpipe_step(&state, row[0]", shown, samples_of(frame))
    # The time to empty is compared in hours, so that the same tolerance suits its last seconds.
    units = np.where(np.array(expected.columns) == "time_to_empty_second", 3600, 1)
    for found in (by_c, run_onnx(tmp_path, samples_of(frame))):
        np.testing.assert_allclose(found / units, expected.to_numpy() / units, 2e-3, PROMISED)


def test_a_pack_is_the_same_in_c(tmp_path):
    model, frame, names = fitted("fused"), troubled_log(), [*map(columns.cell_voltage, (1, 2, 3))]
    voltage_v = pl.col(columns.VOLTAGE)
    cells = [voltage_v + 0.02, voltage_v + 0.002 * pl.col(columns.CURRENT).clip(-9, 9).fill_nan(0)]
    cells.append(pl.when(pl.row_index() % 100 < 80).then(voltage_v - 0.03))
    frame = frame.with_columns(**dict(zip(names, cells, strict=True)))
    export_model(model, origin(), "c", tmp_path, Options(cells=3, gauge=True))
    gauge = "displayed_soc time_to_empty_s discharge_limit_w charge_limit_w"
    shown = ESTIMATE + [f"socpipe_pack_read_gauge(&state).{name}" for name in gauge.split()]
    shown += [f"socpipe_pack_cell(&state, {cell}).soc" for cell in range(3)]
    samples = np.c_[frame.select(names).to_numpy(), samples_of(frame)[:, 1:]]
    call = "socpipe_pack_step(&state, (float[]){row[0], row[1], row[2]}"
    expected = model.estimate(frame, pack=True, gauge=True).drop(columns.TIME).fill_null(np.inf)
    found = run_driver(tmp_path, "pack", call, shown, samples)
    np.testing.assert_allclose(found[:, 3:7], expected[:, 3:7], rtol=2e-3, atol=PROMISED)
    np.testing.assert_allclose(
        found[:, [0, 1, 2, 7, 8, 9]], expected[:, [0, 1, 2, 7, 8, 9]], atol=PROMISED
    )


def test_fmpy_finds_the_fmu_valid_and_runs_it_to_the_same_numbers(tmp_path):
    fmpy = pytest.importorskip("fmpy")
    from fmpy.validation import validate_fmu

    model, frame = fitted("fused"), log()[:600]
    export_model(model, origin(), "fmu", tmp_path)
    (unit,) = map(str, tmp_path.glob("*.fmu"))
    assert validate_fmu(unit) == []
    assert [each.dependencies for each in fmpy.read_model_description(unit).outputs] == [[]] * 3
    found = fmpy.simulate_fmu(unit, input=fmu_inputs(frame), stop_time=599, output_interval=1)
    found = np.c_[found["soc"], found["soc_lower"], found["soc_upper"]]
    # FMPy sets, steps and then reads, as the standard asks, so the latest sample is a held one.
    held, stream = samples_of(frame), Runtime(spec_of(model))
    expected = [stream.step(*held[0])]
    for earlier, sample in pairwise(held):
        expected.append(deepcopy(stream).step(*earlier[:3], sample[3]))
        stream.step(*sample)
    np.testing.assert_allclose(found, expected, atol=CLOSE)
    np.testing.assert_allclose(found[30:], predicted(model, frame)[30:], atol=0.1 * POINT)


@pytest.mark.parametrize(
    ("macros", "binaries"),
    [
        ("__linux__ __aarch64__", ["binaries/aarch64-linux/socpipe.so"]),
        ("__APPLE__ __aarch64__", ["binaries/aarch64-darwin/socpipe.dylib"]),
        ("__linux__ __riscv", []),
    ],
)
def test_an_fmus_binary_is_filed_under_the_compilers_target(
    tmp_path, monkeypatch, macros, binaries
):
    pytest.importorskip("fmpy")
    monkeypatch.setenv("CC", f"sh -c 'echo {macros} | tee unit.bin'")
    export_model(fitted("fnn"), origin(), "fmu", tmp_path)
    members = zipfile.ZipFile(tmp_path / "socpipe.fmu").namelist()
    assert [member for member in members if member.startswith("binaries")] == binaries


def test_without_a_compiler_the_fmu_has_its_sources_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    (warning,) = export_model(fitted("fnn"), origin(), "fmu", tmp_path).warnings
    assert "no binary" in warning
    assert "sources/socpipe_fmi.c" in zipfile.ZipFile(tmp_path / "socpipe.fmu").namelist()


def check_vectors(example, vectors):
    return subprocess.run([example], input=vectors, capture_output=True, text=True)


@pytest.mark.parametrize("label", [*RECIPES, "fused-small"])
def test_the_c_example_passes_its_own_test_vectors(program, label):
    example = program(fitted(label), "single")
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
