"""Write format_2.zip: a small `fused` and `ekf`, a hard log, and their outputs for it.

It was run at commit 7a6a4a9, and the archive must never be written again.
"""

import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.estimator import spec_of
from socpipe.settings import Settings
from socpipe.simulation import SimulatedCell, simulate
from socpipe.simulation.cell import respond
from socpipe.training import fit_estimator
from tests.stored.outputs import KEPT_ROWS, outputs_of

SIGNALS = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE)
YOUNG = SimulatedCell()


def charge(cell, every_s):
    """Constant current, then constant voltage."""
    found = respond(cell, np.full(9000, 2.0), 1.0, 25, 0.05)
    rows = np.c_[np.arange(9000.0), found.voltage_v, found.current_a, found.temperature_c]
    return rows[found.current_a > 0.05][::every_s]


def drive(cell, profile, celsius, seed, offset_a=0.0):
    demand_a = simulate(profile, celsius, seed=seed)[columns.CURRENT].to_numpy()
    found = respond(cell, demand_a, 1.0, celsius, 1.0)
    rows = np.c_[np.arange(len(demand_a)), found.voltage_v, found.current_a + offset_a]
    return np.c_[rows, found.temperature_c][: np.sum(found.soc > 0.03) : 4]


def hard_log():
    """A cell's life in brief, thinly logged in places, and then cells that the model never saw."""
    aged = replace(YOUNG, capacity_ah=2.5, series_resistance_ohm=0.03)
    held = np.array([[0, 4.197, 0.5, 25], [500, 4.2, 0.3, 25], [1900, 4.2, 0.1, 25]])
    asleep = np.array([[0, 4.17, 0, 25], [20_000, 4.165, 0, 25]])
    warm = drive(YOUNG, "mixed", 25, 1)
    warm[300:, 0] += 700
    warm[600:, 0] += 2000
    pieces_and_pauses_s = [
        (warm, 400),
        (charge(YOUNG, 60), 10),
        (held, 30),
        (asleep, 20),
        (drive(aged, "aggressive", -5, 2), 5000),
        (charge(aged, 10), 600),
        (drive(aged, "mixed", 25, 3, offset_a=0.1)[200:], 60),
        (drive(aged, "urban", 15, 4)[::10], 86_400),
        (drive(replace(YOUNG, series_resistance_ohm=0.002, capacity_ah=4.5), "mixed", 25, 5), 900),
        (drive(replace(YOUNG, capacity_ah=1.2), "mixed", 25, 6), 900),
        (drive(YOUNG, "urban", 25, 7) * (1, 0.8, 1, 1), 900),
        (drive(YOUNG, "aggressive", 25, 8), 0),
    ]
    start_s, log = 0.0, []
    for piece, pause_s in pieces_and_pauses_s:
        log.append(piece + np.array([start_s - piece[0, 0], 0, 0, 0]))
        start_s = log[-1][-1, 0] + pause_s
    return pl.DataFrame(np.vstack(log).round(4), schema=SIGNALS, orient="row")


def main(archive_path):
    drives = (("aggressive", 5), ("mixed", 25), ("urban", 15), ("mixed", 16))
    frames = [simulate(profile, celsius, seed=celsius) for profile, celsius in drives]
    tests = [LabelledTest.from_frame("", frame, YOUNG.capacity_ah) for frame in frames]
    data, log = TrainingData(tests[:3], tests[3:], YOUNG.capacity_ah), hard_log()
    small = {"augment": False, "updates": 300, "batch_size": 16, "units": (8,), "dense_units": 6}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        log.write_parquet(folder / "log.parquet")
        for name in ("fused", "ekf"):
            model = fit_estimator(name, data, Settings(gru=small))
            model.save(folder / name)
            outputs = outputs_of(spec_of(model), log)[KEPT_ROWS]
            np.save(folder / name / "millionths.npy", np.int32(1e6 * outputs))
        with zipfile.ZipFile(archive_path, "w", zipfile.ZIP_LZMA) as archive:
            for path in sorted(folder.rglob("*.*")):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    main(sys.argv[1])
