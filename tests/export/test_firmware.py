"""What the C asks of the machine that it runs on, and of the team that ships it."""

import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from benchmarks import cortex_m
from socpipe import columns
from socpipe.export import Options, export_model
from socpipe.export.rendering import render
from socpipe.history import TrainingData
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator
from tests.estimators import simulated
from tests.export.models import fitted
from tests.export.running import POINT, STRICT, origin, predicted, samples_of

LIBM = "asinh|cos|exp|expm1|fabs|log|log1p|pow|sin|sincos|sqrt|tanh"
SINGLE, MIXED = Options(precision="single"), Options()
SIGNALS = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE)
MANUAL = Path(__file__).parents[2] / "docs" / "export.md"
on_target = pytest.mark.skipif(
    not cortex_m.is_installed(), reason="needs gcc-arm-none-eabi and qemu-system-arm"
)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(folder, *command):
    ran = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout + ran.stderr


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def export(label, options=None, real_data=None):
        folder = tmp_path_factory.mktemp("firmware")
        return folder, export_model(fitted(label, real_data), origin(), "c", folder, options)

    return export


@pytest.mark.parametrize(
    ("label", "options"),
    [("fused", MIXED), ("fused on gpr", None), ("ekf", Options(cells=5)), ("fnn", SINGLE)],
)
def test_it_needs_only_libm_has_no_global_state_and_states_its_own_size(exported, label, options):
    folder, export = exported(label, options)
    kind = "socpipe_pack" if options and options.cells else "socpipe_state"
    (folder / "cell.c").write_text(f'#include "socpipe.h"\n{kind} cell;\n')
    run(folder, "gcc", *STRICT, "-Os", "-fno-stack-protector", "-c", "socpipe.c", "cell.c")
    declared = re.findall(r"^\w+ (socpipe_\w+)\(", (folder / "socpipe.h").read_text(), re.M)
    symbols = [line.split()[-2:] for line in run(folder, "nm", "-g", "socpipe.o").splitlines()]
    assert {"socpipe_init", "socpipe_step"} < set(declared)
    assert {name for kind, name in symbols if kind != "U"} == set(declared)
    for name in (name for kind, name in symbols if kind == "U"):
        assert re.fullmatch(rf"({LIBM})f?|memset|memcpy|_GLOBAL_OFFSET_TABLE_", name)
    code, cell = (
        line.split() for line in run(folder, "size", "socpipe.o", "cell.o").splitlines()[1:]
    )
    assert (code[1:3], int(cell[2])) == (["0", "0"], export.footprint.state_bytes)


def test_fast_math_is_refused_because_it_would_let_a_nan_in(exported):
    with pytest.raises(AssertionError, match="Compile without -ffast-math"):
        run(exported("fnn", SINGLE)[0], "gcc", "-ffast-math", "-fsyntax-only", "socpipe.c")


def test_single_precision_has_no_double_in_any_file(exported):
    folder, _ = exported("fused", replace(SINGLE, gauge=True))
    for path in folder.glob("[se]*.[ch]"):
        assert "double" not in path.read_text(), path
    run(
        folder,
        "gcc",
        *STRICT,
        "-Wunsuffixed-float-constants",
        "-fsyntax-only",
        "socpipe.c",
        "example.c",
    )


@needs("cmake")
def test_two_models_with_their_own_prefixes_link_into_one_cmake_project(tmp_path):
    for label, prefix in (("fnn", "front"), ("coulomb", "gauge")):
        options = Options(prefix, gauge=prefix == "gauge")
        export = export_model(fitted(label), origin(label), "c", tmp_path / prefix, options)
        assert not any("socpipe" in path.name for path in export.files)
        card = (tmp_path / prefix / "model_card.md").read_text("utf-8")
        (tmp_path / prefix / "card.c").write_text(re.search(r"```c\n(.*?)```", card, re.S)[1])
        run(tmp_path / prefix, "gcc", *STRICT, "-fsyntax-only", "card.c")
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(both C)\nadd_executable(both both.c)\n"
        "add_subdirectory(front)\nadd_subdirectory(gauge)\ntarget_link_libraries(both front gauge)"
    )
    (tmp_path / "both.c").write_text(
        '#include <stdio.h>\n#include "front.h"\n#include "gauge.h"\n'
        "int main(void) { front_state a; gauge_state b; front_init(&a); gauge_init(&b);"
        'printf("%f %f", front_step(&a, 3.7f, -1, 20, 0).soc, '
        "gauge_step(&b, 3.7f, -1, 20, 0).soc); }"
    )
    run(tmp_path, "cmake", "-S.", "-Bbuild")
    run(tmp_path, "cmake", "--build", "build")
    first = pl.DataFrame([[0.0, 3.7, -1.0, 20.0]], SIGNALS, orient="row")
    expected = [predicted(fitted(label), first)[0, 0] for label in ("fnn", "coulomb")]
    found = list(map(float, run(tmp_path, "build/both").split()))
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("fused", Options(precision="mixed", gauge=True)),
        ("fused", replace(SINGLE, cells=7)),
        ("fused-small", replace(SINGLE, gauge=True, cells=3)),
    ],
)
def test_random_input_trips_no_sanitizer_and_leaves_the_estimate_in_order(exported, label, options):
    folder, _ = exported(label, options)
    checks = "-fsanitize=address,undefined,float-cast-overflow,bounds-strict"
    driver = Path(__file__).with_name("random_input.c")
    run(
        folder, "gcc", "-O1", checks, "-fno-sanitize-recover=all", "-I.", driver, "socpipe.c", "-lm"
    )
    assert run(folder, "./a.out") == "in order\n"


@needs("cppcheck")
def test_misra_finds_only_the_deviations_that_the_manual_lists(exported):
    found = set()
    for options in (Options(precision="mixed", gauge=True), replace(SINGLE, cells=7)):
        folder, _ = exported("fused on fnn" if options.gauge else "fused", options)
        # The add-on takes minutes over the numbers in the tables. A first row of each will do.
        tables = folder / "socpipe_model.h"
        short = folder / "misra"
        short.mkdir()
        (short / tables.name).write_text(
            re.sub(r"= \{\n.*?\n\};", "= {0};", tables.read_text(), flags=re.S)
        )
        for name in ("socpipe.c", "socpipe.h"):
            shutil.copy(folder / name, short)
        flags = ["--addon=misra", "--std=c99", "--platform=unix32", "--template={id}", "-q"]
        found |= set(run(short, "cppcheck", *flags, "--enable=style", "socpipe.c").split())
    listed = re.findall(r"^\| Rule (\d+\.\d+)", MANUAL.read_text("utf-8"), re.M)
    rules = {name.removeprefix("misra-c2012-") for name in found if name.startswith("misra")}
    assert rules and rules <= set(listed)


@on_target
@pytest.mark.parametrize(
    ("core", "label", "options", "tolerance"),
    [
        ("M4F", "fused", MIXED, 0.05),
        ("M4F", "fused", SINGLE, 0.1),
        ("M0+", "gru-small", SINGLE, 0.1),
    ],
)
def test_a_real_drive_cycle_runs_on_the_target(
    exported, real_data, core, label, options, tolerance
):
    folder, export = exported(label, options, real_data)
    log = pl.read_parquet(real_data / "lg_hg2/drive_cycles/n20degC/610_US06.bdf.parquet")
    built, ran = cortex_m.build(folder, core), cortex_m.run(folder, core, samples_of(log))
    expected, stated = predicted(fitted(label, real_data), log), export.footprint
    assert np.abs(ran.estimates - expected).max() <= tolerance * POINT
    if options is SINGLE:
        assert not [name for name in built.needs if re.match(r"__aeabi_(d|\w+2d)", name)]
        assert built.flash_bytes <= (48 if core == "M4F" else 11.6) * 1024
        assert built.state_bytes + ran.stack_bytes <= 3072
    if core == "M4F":
        assert stated.code_bytes == pytest.approx(built.flash_bytes - stated.table_bytes, rel=0.3)
        assert ran.stack_bytes <= stated.stack_bytes < 2 * ran.stack_bytes


@on_target
@pytest.mark.parametrize(
    ("gauge", "flash_kb", "state_bytes", "step", "cold_start"),
    [(True, 20, 768, 5e5, 2.25e6), (False, 17.4, 636, 3.5e5, 1.91e6)],
)
def test_fused_small_keeps_its_size_and_speed_on_a_cortex_m0(
    exported, real_data, gauge, flash_kb, state_bytes, step, cold_start
):
    folder, _ = exported("fused-small", replace(SINGLE, gauge=gauge), real_data)
    log = pl.read_parquet(real_data / "lg_hg2/drive_cycles/n20degC/610_US06.bdf.parquet")[:6000]
    row = pl.row_index()
    log = log.with_columns(pl.col(columns.TIME) + 299 * (row >= 2000) + 9000 * (row >= 4000))
    built, ran = cortex_m.build(folder, "M0+"), cortex_m.run(folder, "M0+", samples_of(log))
    expected = predicted(fitted("fused-small", real_data), log)
    assert np.abs(ran.estimates - expected).max() <= 0.1 * POINT
    assert built.flash_bytes <= flash_kb * 1024 and built.state_bytes <= state_bytes
    assert np.sort(ran.instructions)[-10] <= step and ran.instructions[2000] <= 2 * step
    assert ran.instructions.max() <= cold_start


@on_target
@pytest.mark.parametrize(("chemistry", "capacity_ah"), [("nmc", 2.6), ("lfp", 100.0)])
def test_fused_small_from_a_data_sheet_also_fits_in_20_kb(tmp_path, chemistry, capacity_ah):
    stated = Settings(capacity_ah=capacity_ah, chemistry=chemistry)
    model = fit_estimator("fused-small", TrainingData([], [], capacity_ah), stated)
    export_model(model, origin(), "c", tmp_path, replace(SINGLE, gauge=True))
    built = cortex_m.build(tmp_path, "M0+")
    assert built.flash_bytes <= 20 * 1024 and built.state_bytes <= 768


@on_target
def test_comparing_by_rank_gives_the_bits_of_libgccs_floats_whatever_the_readings(exported):
    folder, _ = exported("fused-small", replace(SINGLE, gauge=True))
    random, samples = np.random.default_rng(0), samples_of(simulated.log()[:1500:5])
    odd = random.choice([np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, -999.0, 400.0], samples.shape)
    samples = np.where(random.random(samples.shape) < 0.1, odd, samples)
    samples[100:130, 0], samples[200:230, 1] = np.nan, -np.nan
    found = []
    for flags in ([], ["-DSOCPIPE_LIBGCC_FLOAT"]):
        cortex_m.build(folder, "M0+", flags)
        found.append(cortex_m.run(folder, "M0+", samples).estimates)
    assert "RANK(dt_s)" in (folder / "socpipe.c").read_text() and np.isfinite(found).all()
    np.testing.assert_array_equal(*found)


@on_target
def test_the_arithmetic_for_a_cortex_m0_gives_the_bits_of_ieee_754(tmp_path):
    """In an export's place, under QEMU: the sample's third number picks the operations."""
    (tmp_path / "socpipe.h").write_text("""
        #include <stdint.h>
        typedef int socpipe_state;
        typedef struct { float soc, soc_lower, soc_upper; } socpipe_estimate;
        void socpipe_init(socpipe_state *);
        socpipe_estimate socpipe_step(socpipe_state *, float, float, float, float);""")
    (tmp_path / "socpipe.c").write_text(f"""
        #include <math.h>
        #include <stdbool.h>
        #include <string.h>
        #include "socpipe.h"
        #define ROUTINE static
        {render("soft_float.c", P="SOCPIPE")}
        void socpipe_init(socpipe_state *state) {{}}
        socpipe_estimate socpipe_step(socpipe_state *state, float a, float b, float k, float c) {{
            int32_t whole;
            memcpy(&whole, &a, 4);
            const int order = (a < b) + 2 * (a <= b) + 4 * (a > b) + 8 * (a >= b) + 16 * (a == b);
            return k > 1 ? (socpipe_estimate){{order, whole, 0}}
                 : k > 0 ? (socpipe_estimate){{a / b, sqrtf(a), 0}}
                         : (socpipe_estimate){{a + b, a - b, a * b}};
        }}""")
    random = np.random.default_rng(0)
    edges = np.float32([0, 1e-45, 1.1754942e-38, 1.1754944e-38, 1, 3, 3.4028235e38, np.inf, np.nan])
    edges = np.array(np.meshgrid(*[np.r_[edges, -edges]] * 2)).reshape(2, -1).view(np.uint32)
    a, b = random.integers(2**32, size=(2, 9000), dtype=np.uint32)
    # Near each other in size, and with few digits: these cancel, and make ties.
    b[3000:] = a[3000:] ^ (b[3000:] & np.uint32(0x87FFFFFF))
    a[6000:], b[6000:] = (one[6000:] & np.uint32(0xFFFFF801) for one in (a, b))
    a, b = np.hstack([edges, [a, b]]).view(np.float32)
    with np.errstate(all="ignore"):
        order = np.c_[a < b, a <= b, a > b, a >= b, a == b] @ 2 ** np.arange(5)
        results = [(a + b, a - b, a * b), (a / b, np.sqrt(a)), (order, a.view(np.int32))]
    assert "__clzsi2" not in cortex_m.build(tmp_path, "M0+").needs
    # Two models link into one program.
    second = "-Dsocpipe_init=second_init", "-Dsocpipe_step=second_step", "socpipe.c"
    run(tmp_path, "arm-none-eabi-gcc", "-mcpu=cortex-m0plus", "-r", "socpipe.o", *second)
    for k, expected in enumerate(results):
        samples = np.c_[a, b, np.full_like(a, k), a]
        found = cortex_m.run(tmp_path, "M0+", samples).estimates[:, : len(expected)]
        expected = np.float32(expected).T
        np.testing.assert_array_equal(found, expected)
        assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


@on_target
def test_a_bounded_call_after_a_gap_does_one_steps_work_and_drops_what_it_must(exported):
    folder, _ = exported("fused", SINGLE)
    samples = np.tile([3.7, -1.0, 20.0, 0.1], (300, 1))
    samples[150, 3] = 290.0
    cortex_m.build(folder, "M4F", ["-DMOST_STEPS=1"])
    bounded = cortex_m.run(folder, "M4F", samples)
    samples[151:179, 0] = np.nan
    cortex_m.build(folder, "M4F")
    at_once = cortex_m.run(folder, "M4F", samples)
    assert bounded.instructions[1:].max() < at_once.instructions.max() / 25
    np.testing.assert_array_equal(bounded.estimates[179:], at_once.estimates[179:])


@on_target
def test_96_cells_fit_16_kb_of_ram_at_under_five_times_one_cells_work(exported):
    samples, costs = np.tile([3.7, -1.0, 20.0, 0.1], (1000, 1)), []
    for cells in (None, 96):
        folder, _ = exported("fused", replace(SINGLE, cells=cells))
        built = cortex_m.build(folder, "M4F")
        ran = cortex_m.run(folder, "M4F", samples[:, [0] * (cells or 1) + [1, 2, 3]])
        costs.append(ran.instructions[1:].sum())
    assert built.state_bytes + ran.stack_bytes <= 16 * 1024
    assert costs[0] < costs[1] < 5 * costs[0]
