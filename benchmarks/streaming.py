"""One `step` a sample from Python, against eager torch's GRU cell and head on ready inputs.

    python -m benchmarks.streaming

With a sample every 10 s, each call runs the network, as each of torch's does.
"""

import time
from dataclasses import replace

import numpy as np
import torch

from benchmarks import datasets
from socpipe.runtime.inputs import Inputs
from socpipe.settings import Settings
from socpipe.settings.estimators import GruSettings
from socpipe.training.fitting import fit_estimator


def main() -> None:
    torch.set_num_threads(1)
    data, held_out = datasets.split(datasets.load(datasets.LG_HG2), "*UDDS*", "*US06*")
    data = replace(data, training=data.training[::4])
    fitted = {"gru": fit_estimator("gru", data, Settings(effort=0.02))}
    fitted["fused"] = fit_estimator(
        "fused", data, Settings(fused={"keep_base": True}), fitted=fitted
    )
    options, signals = GruSettings(), held_out[0].signals[:20_000]
    samples = np.c_[signals.voltage_v, signals.current_a, signals.temperature_c].tolist()

    width = len(Inputs.unscaled(options, data.capacity_ah, has_temperature=True).chosen)
    cell = torch.nn.GRUCell(width, options.units[0])
    dense = torch.nn.Linear(options.units[0], options.dense_units)
    head = torch.nn.Sequential(dense, torch.nn.ReLU(), torch.nn.Linear(options.dense_units, 2))
    inputs, state = np.zeros(width, np.float32), torch.zeros(options.units[0])
    started = time.process_time()
    with torch.inference_mode():
        for _ in samples:
            state = cell(torch.from_numpy(inputs), state)
            head(state).tolist()
    torch_us = 1e6 * (time.process_time() - started) / len(samples)
    print(f"eager torch: {torch_us:.1f} µs")

    for name, estimator in fitted.items():
        for dt_s in (options.step_s, 1.0):
            for _ in range(2):  # The first round loads compiled code.
                started = time.process_time()
                for voltage_v, current_a, temperature_c in samples:
                    estimator.step(voltage_v, current_a, temperature_c, dt_s)
                ours_us = 1e6 * (time.process_time() - started) / len(samples)
            print(f"{name}, dt {dt_s:g} s: {ours_us:.1f} µs, {torch_us / ours_us:.1f} times faster")


if __name__ == "__main__":
    main()
