"""The exported C: its step against ONNX Runtime's on one thread, and its flash and RAM.

    python benchmarks/export.py

Models have their default sizes and are fitted briefly to LG tests: longer training costs a step
nothing. Sizes are for a Cortex-M4F if arm-none-eabi-gcc is installed, and else for this machine.
"""

import ctypes
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from datasets import LG_HG2, load
from onnx import helper

from socpipe.export import Origin, export_model
from socpipe.export.onnx.graph import tensor
from socpipe.export.vectors import TOLERANCE
from socpipe.features import TrainingData
from socpipe.settings import Settings
from socpipe.training import fit_estimator

KINDS = ("coulomb", "ekf", "fnn", "gru", "gpr", "fused")
REPEATS = 5
CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
LINK_ALONE = ["--specs=nano.specs", "-nostartfiles", "-Wl,-e,socpipe_step,-u,socpipe_init"]
RUN_ALL = """
#include "socpipe.h"
void run_all(const double (*sample)[4], double *soc, long count) {
    socpipe_state state;
    socpipe_init(&state);
    for (long k = 0; k < count; k++)
        soc[k] = socpipe_step(&state, sample[k][0], sample[k][1], sample[k][2], sample[k][3]).soc;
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
        soc = np.empty(len(samples))
        library.run_all(samples.ctypes, soc.ctypes, ctypes.c_long(len(samples)))
        return soc

    return run


def in_onnx_runtime(folder: Path) -> Runner:
    """The step graph within a Scan, so that no call from Python is counted against it."""
    model = onnx.load(folder / "model.onnx")
    step = model.graph
    size = step.input[1].type.tensor_type.shape.dim[0].dim_value
    body = helper.make_graph(step.node, "step", step.input[::-1], step.output[::-1])
    scan = helper.make_node(
        "Scan", ["first", "samples"], ["last", "estimates"], body=body, num_scan_inputs=1
    )
    inputs, outputs = [tensor("first"), tensor("samples")], [tensor("estimates")]
    model.graph.CopyFrom(helper.make_graph([scan], "log", inputs, outputs, step.initializer))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return lambda samples: session.run(None, {"first": np.zeros(size), "samples": samples})[0][:, 0]


def microseconds_a_call(run: Runner, samples: np.ndarray) -> float:
    spent_s = []
    for _ in range(REPEATS):
        started = time.process_time()
        run(samples)
        spent_s.append(time.process_time() - started)
    return 1e6 * min(spent_s) / len(samples)


def print_speed(folder: Path, step_s: float) -> None:
    signals = load(LG_HG2, "25degC/*US06*")[0].signals
    dt_s = np.diff(signals.time_s, prepend=signals.time_s[0])
    logged = np.c_[signals.voltage_v, signals.current_a, signals.temperature_c, dt_s]
    whole_steps = logged[:: round(step_s / np.median(dt_s))].copy()
    whole_steps[:, 3] = step_s
    cases = {"Each call runs the model": whole_steps, "Samples at 10 Hz": logged[:6000]}
    c, runtime = in_c(folder), in_onnx_runtime(folder)
    print("| `fused` | C, µs a call | ONNX Runtime, µs a call | Ratio |\n|---|---|---|---|")
    for case, samples in cases.items():
        assert np.abs(c(samples) - runtime(samples)).max() < TOLERANCE
        ours, theirs = (microseconds_a_call(run, samples) for run in (c, runtime))
        print(f"| {case} | {ours:.2f} | {theirs:.1f} | {theirs / ours:.0f}× |")


def measured_bytes(folder: Path, prefix: str) -> tuple[int, int, int]:
    """Flash, static RAM with one state, and the sum of the stack frames in socpipe.c."""
    (folder / "cell.c").write_text('#include "socpipe.h"\nsocpipe_state cell;\n')
    gcc = [f"{prefix}gcc", *(CORTEX_M4F if prefix else []), "-std=c99", "-Os"]
    shell(folder, *gcc, "-fstack-usage", "-c", "socpipe.c", "cell.c")
    link = [*LINK_ALONE, "-Wl,--gc-sections,-u,cell", "-lm"] if prefix else ["-r"]
    shell(folder, *gcc, "socpipe.o", "cell.o", *link, "-o", "linked")
    text, data, bss = map(int, shell(folder, f"{prefix}size", "linked").split("\n")[1].split()[:3])
    frames = re.findall(r"\t(\d+)\t", (folder / "socpipe.su").read_text())
    return text + data, data + bss, sum(map(int, frames))


def main() -> None:
    tests = load(LG_HG2, "*Mixed1*", "*Mixed2*")
    data = TrainingData(tests[1:], tests[:1], LG_HG2.capacity_ah)
    prefix = "arm-none-eabi-" if shutil.which("arm-none-eabi-gcc") else ""
    print("Cortex-M4F, with newlib's libm" if prefix else "This machine, without libm", end="\n\n")
    print("| Model | Flash, KB | Static RAM, bytes | Stack, bytes | Export states flash, RAM |")
    print("|---|---|---|---|---|")
    fitted = {}
    with tempfile.TemporaryDirectory() as scratch:
        for kind in KINDS:
            fitted[kind] = fit_estimator(kind, data, Settings(effort=0.01), fitted=fitted)
            origin = Origin(model_id=kind, trained_at=datetime.now(UTC), training=[], validation=[])
            folder = Path(scratch, kind)
            stated = export_model(fitted[kind], origin, "c", folder).footprint
            flash, static, stack = measured_bytes(folder, prefix)
            print(
                f"| `{kind}` | {flash / 1024:.1f} | {static:,} | {stack:,} "
                f"| {stated.flash_bytes / 1024:.1f} KB, {stated.ram_bytes:,} bytes |"
            )
        export_model(fitted["fused"], origin, "onnx", folder)
        print()
        print_speed(folder, Settings().gru.step_s)


if __name__ == "__main__":
    main()
