"""Build and run an export as its user would."""

import io
import subprocess
from datetime import UTC, datetime

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.export import Origin
from socpipe.signals import Signals

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
STRICT += ["-Wconversion", "-Wdouble-promotion", "-Wshadow", "-Wvla"]
POINT = 0.01


def origin(model_id="model-0123abcd", **facts):
    known = {"trained_at": datetime(2025, 1, 2, tzinfo=UTC), "training": [], "validation": []}
    return Origin(model_id=model_id, name="model", **known | facts)


def samples_of(log):
    signals = Signals.from_frame(log)
    dt_s = np.diff(signals.time_s, prepend=signals.time_s[0])
    return np.c_[signals.voltage_v, signals.current_a, signals.temperature_c, dt_s]


def predicted(estimator, log):
    return estimator.estimate(log).drop(columns.TIME).to_numpy()


def compile_example(folder, *flags):
    command = ["gcc", *STRICT, *flags, "socpipe.c", "example.c", "-lm", "-o", "example"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder / "example"


def run_c(program, samples):
    rows = pl.DataFrame(samples, orient="row").write_csv(include_header=False)
    ran = subprocess.run([program], input=rows, capture_output=True, text=True, check=True)
    return pl.read_csv(io.StringIO(ran.stdout)).to_numpy()


def run_driver(folder, kind, call_with_voltage, shown, samples):
    """What the C expressions in `shown` come to, after each sample."""
    last = samples.shape[1] - 1
    (folder / "driver.c").write_text(f"""
        #include <stdio.h>
        #include "socpipe.h"
        static socpipe_{kind} state;
        int main(void) {{
            for (double row[{last + 1}]; fread(row, sizeof row, 1, stdin);) {{
                socpipe_estimate now = {call_with_voltage},
                    row[{last - 2}], row[{last - 1}], row[{last}]);
                double shown[] = {{{", ".join(shown)}}};
                fwrite(shown, sizeof shown, 1, stdout);
            }}
        }}""")
    subprocess.run(["gcc", "driver.c", "socpipe.c", "-lm", "-o", "driver"], cwd=folder, check=True)
    ran = subprocess.run(
        [folder / "driver"], input=samples.tobytes(), capture_output=True, check=True
    )
    return np.frombuffer(ran.stdout).reshape(len(samples), -1)


def run_onnx(folder, samples):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    state, estimates = np.zeros(session.get_inputs()[1].shape), []
    for sample in samples:
        estimate, state, *further = session.run(None, {"sample": sample, "state": state})
        estimates.append(np.concatenate([estimate, *further]))
    assert not np.isnan(state).any()
    return np.array(estimates)
