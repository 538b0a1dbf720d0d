"""The exported C on a Cortex-M under QEMU, and on this machine against ONNX Runtime.

    python -m benchmarks.export [target] [host] [year] [small]

Models have their default sizes and are fitted briefly to LG tests: longer training costs a step
nothing. `target` needs Debian's gcc-arm-none-eabi and qemu-system-arm.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper

from benchmarks import cortex_m
from benchmarks.datasets import LG_HG2, load, split
from benchmarks.left_out import left_out
from socpipe.evaluation.scoring import evaluate
from socpipe.export import Options, Origin, export_model
from socpipe.export.vectors import TOLERANCE
from socpipe.history import TrainingData
from socpipe.runtime.estimator import Estimator, estimate_signals
from socpipe.settings import Settings
from socpipe.signals import Signals
from socpipe.training.fitting import fit_estimator

SINGLE = Options(precision="single")
BUILDS = [
    ("fused", "mixed", Options(), "M4F"),
    ("ekf", "mixed", Options(), "M4F"),
    ("fused", "", SINGLE, "M4F"),
    ("fused", "gauge", replace(SINGLE, gauge=True), "M4F"),
    ("fused", "96 cells", replace(SINGLE, cells=96), "M4F"),
    *((name, "", SINGLE, "M4F") for name in ("ekf", "gru", "fnn", "coulomb")),
    ("fused-small", "gauge, mixed", Options(gauge=True), "M0+"),
    ("fused-small", "gauge", replace(SINGLE, gauge=True), "M0+"),
    *((name, "", SINGLE, "M0+") for name in ("fused-small", "gru-small")),
]
REPEATS = 5
RUN_ALL = """
#include "socpipe.h"
void run_all(const double (*sample)[4], socpipe_estimate *now, long count) {
    socpipe_state state;
    socpipe_init(&state);
    for (long k = 0; k < count; k++)
        now[k] = socpipe_step(&state, sample[k][0], sample[k][1], sample[k][2], sample[k][3]);
}
"""
Runner = Callable[[np.ndarray], np.ndarray]


def shell(folder: Path, *command: str) -> str:
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def in_c(folder: Path) -> Runner:
    (folder / "run_all.c").write_text(RUN_ALL)
    sources = ("socpipe.c", "run_all.c")
    shell(folder, "gcc", "-std=c99", "-O2", "-shared", "-fPIC", *sources, "-lm", "-o", "step.so")
    library = ctypes.CDLL(str(folder / "step.so"))

    def run(samples: np.ndarray) -> np.ndarray:
        estimates = np.empty((len(samples), 3), np.float32)
        library.run_all(samples.ctypes, estimates.ctypes, ctypes.c_long(len(samples)))
        return estimates

    return run


def doubles(name: str) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, None)


def in_onnx_runtime(folder: Path) -> Runner:
    """The step graph within a Scan, so that no call from Python is counted against it."""
    model = onnx.load(folder / "model.onnx")
    step = model.graph
    size = step.input[1].type.tensor_type.shape.dim[0].dim_value
    body = helper.make_graph(step.node, "step", step.input[::-1], step.output[::-1])
    scan = helper.make_node(
        "Scan", ["first", "samples"], ["last", "estimates"], body=body, num_scan_inputs=1
    )
    inputs, outputs = [doubles("first"), doubles("samples")], [doubles("estimates")]
    model.graph.CopyFrom(helper.make_graph([scan], "log", inputs, outputs, step.initializer))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return lambda samples: session.run(None, {"first": np.zeros(size), "samples": samples})[0]


def microseconds_a_call(run: Runner, samples: np.ndarray) -> float:
    spent_s = []
    for _ in range(REPEATS):
        started = time.process_time()
        run(samples)
        spent_s.append(time.process_time() - started)
    return 1e6 * min(spent_s) / len(samples)


def samples_of(signals: Signals) -> np.ndarray:
    dt_s = np.diff(signals.time_s, prepend=signals.time_s[0])
    return np.c_[signals.voltage_v, signals.current_a, signals.temperature_c, dt_s]


def print_speed(folder: Path, step_s: float) -> None:
    logged = samples_of(load(LG_HG2, "25degC/*US06*")[0].signals)
    whole_steps = logged[:: round(step_s / np.median(logged[:, 3]))].copy()
    whole_steps[:, 3] = step_s
    cases = {"Each call runs the model": whole_steps, "Samples at 10 Hz": logged[:6000]}
    c, runtime = in_c(folder), in_onnx_runtime(folder)
    print("| `fused` | C, µs a call | ONNX Runtime, µs a call | Ratio |\n|---|---|---|---|")
    for case, samples in cases.items():
        assert np.abs(c(samples) - runtime(samples)).max() < TOLERANCE
        ours, theirs = (microseconds_a_call(run, samples) for run in (c, runtime))
        print(f"| {case} | {ours:.2f} | {theirs:.1f} | {theirs / ours:.0f}× |")


@cache
def fitted(name: str) -> Estimator:
    tests = load(LG_HG2, "*Mixed1*", "*Mixed2*")
    data = TrainingData(tests[1:], tests[:1], LG_HG2.capacity_ah)
    bases = {"gru": fitted("gru")} if name == "fused" else None
    return fit_estimator(name, data, Settings(effort=0.1, fused={"keep_base": True}), fitted=bases)


def export(name: str, format: str, folder: Path, options: Options | None = None):
    lineage = {"trained_at": datetime.now(UTC), "training": [], "validation": []}
    origin = Origin(model_id=name, name=name, **lineage)
    return export_model(fitted(name), origin, format, folder, options)


def print_target(folder: Path) -> None:
    """A US06 cycle at 10 Hz, with a gap of 299 s in it."""
    signals = load(LG_HG2, "25degC/*US06*")[0].signals[:12_000]
    signals = replace(signals, time_s=signals.time_s + 299 * (np.arange(len(signals)) >= 6000))
    samples = samples_of(signals)
    print("| Model | Core | Linked, KB | State, bytes | Stack ", end="")
    print("| Sample | Step | First | After a gap | From `predict`, points |")
    print("|---" * 10 + "|")
    for name, title, options, core in BUILDS:
        stated = export(name, "c", folder, options).footprint
        built = cortex_m.build(folder, core)
        ran = cortex_m.run(folder, core, samples[:, [0] * (options.cells or 1) + [1, 2, 3]])
        apart = np.abs(ran.estimates[:, 0] - estimate_signals(fitted(name), signals)[0]).max()
        first, *usual = ran.instructions[:6000]
        counts = (np.median(usual), np.sort(usual)[-30], first, ran.instructions[6000])
        print(
            f"| `{name}`{title and ', '}{title} | {core} "
            f"| {built.flash_bytes / 1024:.1f} | {built.state_bytes:,} | {ran.stack_bytes:,} | "
            + " | ".join(f"{float(f'{count:.2g}'):,.0f}" for count in counts)
            + f" | {100 * apart:.3f} |"
        )
        print(f"  stated: {stated.flash_bytes:,} and {stated.stack_bytes}", file=sys.stderr)


def print_year(folder: Path) -> None:
    """A real drive each day, the same backwards as a charge, and a gap until the next day."""
    drive = samples_of(load(LG_HG2, "25degC/*Mixed3*")[0].signals[::50])
    day = np.vstack([drive, drive[::-1] * (1, -1, 1, 1)])
    day[0, 3] = 86_400 - day[:, 3].sum()
    year = np.tile(day, (365, 1))
    expected, _, _ = estimate_signals(fitted("fused"), Signals(year[:, 3].cumsum(), *year.T[:3]))
    for precision in ("single", "mixed"):
        export("fused", "c", folder / precision, Options(precision=precision))
        soc, lower, upper = in_c(folder / precision)(year).T
        apart = 100 * np.abs(soc - expected)
        is_outside = (apart > 0.1) & ((expected < lower) | (expected > upper))
        print(
            f"{precision}: median {np.median(apart):.1g} points, at most {apart.max():.2g}; "
            f"{np.mean(apart > 0.1):.2%} over 0.1, and {is_outside.mean():.3%} beyond the interval"
        )


def print_host(folder: Path) -> None:
    for format in ("c", "onnx"):
        export("fused", format, folder)
    print_speed(folder, Settings().gru.step_s)


def print_small(folder: Path) -> None:
    """What the small variant loses, on LG's held-out tests."""
    data, held_out = split(load(LG_HG2), "*UDDS*", "*US06*")
    for name in ("fused-small", "ekf"):
        with left_out(LG_HG2.cell_type):
            scores = evaluate(fit_estimator(name, data, Settings()), held_out)
        from_60 = next(case for case in scores.stress if case.case == "start at 60%")
        print(
            f"{name}: RMSE {scores.overall.rmse_pct:.2f}, from 60% {from_60.metrics.rmse_pct:.2f}, "
            f"stressed {scores.stressed_rmse_pct:.2f}"
        )


def main() -> None:
    parts = {"target": print_target, "host": print_host, "year": print_year, "small": print_small}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
        print()


if __name__ == "__main__":
    main()
