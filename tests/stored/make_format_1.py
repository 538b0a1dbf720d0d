"""Write format_1.zip: small models of every kind, a hard log, and their estimates of it.

Run it with the release that wrote format 1 (commit 251ce6e), and never with a later one.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.estimators import fit_estimator
from socpipe.history import LabelledTest, TrainingData
from socpipe.runtime.inputs import STEP_INPUTS
from socpipe.settings import Settings
from socpipe.simulation import simulate

KEPT_ROWS = slice(None, None, 7)
SIGNALS = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE)
NETWORK = {"augment": False, "updates": 300, "batch_size": 16}
GP = {"augment": False, "max_points": 300, "inducing_points": 24, "iterations": 15}
# A folder's name -> the estimator and its options. Bases come before what builds on them.
RECIPES = {
    "coulomb": ("coulomb", {"coulombic_efficiency": 0.95}),
    "coulomb-stated": ("coulomb", {"start_soc": 0.9}),
    "ekf": ("ekf", {}),
    "ekf-stated": ("ekf", {"cell_model": "combined", "start_soc": 0.8, "voltage_variance": 1e-3}),
    "ukf": ("ukf", {"soc_variance": 1e-7}),
    "pf": ("pf", {"soc_variance": 1e-7, "particles": 20}),
    "fnn": ("fnn", NETWORK | {"units": 8, "inputs": STEP_INPUTS}),
    "gru-deep": ("gru", NETWORK | {"units": (6, 5), "dense_units": 4, "step_s": 4.0}),
    "gru": ("gru", NETWORK | {"units": (8,), "dense_units": 6}),
    **{
        f"gpr-{kernel}": ("gpr", GP | {"kernel": kernel, "method": "sparse"})
        for kernel in ("squared_exponential", "exponential", "matern32", "rational_quadratic")
    },
    "gpr-quasi_periodic": (
        "gpr",
        GP
        | {"kernel": "quasi_periodic", "max_points": 30, "directions": 0, "varying_noise": False},
    ),
    "gpr": ("gpr", GP | {"method": "sparse"}),
    "fused": ("fused", {}),
    "fused-fnn": ("fused", {"base": "fnn"}),
    "fused-gpr": ("fused", {"base": "gpr"}),
}


def hard_log():
    """Drives, charges, cold, sleeps, gaps, bad readings and an overdischarge, in one log."""
    random = np.random.default_rng(0)

    def drive(profile, celsius, seed, offset_a=0.0, gain=1.0):
        rows = simulate(profile, celsius, seed=seed).select(SIGNALS).to_numpy()
        rows[:, 2] = gain * rows[:, 2] + offset_a
        return rows[random.random(len(rows)) < 0.25]

    def rest(voltage_v, current_a=0.0):
        return np.array([[10.0 * row, voltage_v, current_a, 20.0] for row in range(12)])

    time_s = np.arange(0, 4000, 20.0)
    charge = np.c_[time_s, 3.4 + time_s / 4800, np.full((len(time_s), 2), (2.7, 22))]
    overdischarge = np.c_[time_s, 3.0 - time_s / 4000, np.full((len(time_s), 2), (-1.5, 15))]
    warm = drive("mixed", 25, 1, gain=1.06)
    warm[:3, 3], warm[200:220, 3], warm[300:320, 3], warm[400:420, 3] = np.nan, 125, -66, 135
    warm[500:505, 1], warm[510:515, 1], warm[600:603, 2] = 0.3, 4.9, -45.0
    warm[520:525, 1], warm[530:535, 1], warm[610:613, 2], warm[700, 1] = 0.9, 4.7, -29.0, np.nan
    warm[800:, 0] += 280
    warm[900:, 0] += 320
    pieces_and_pauses_s = [
        (warm, 5.0),
        (rest(3.300), 8 * 3600),
        (rest(3.328, 0.14), 3600),
        (rest(3.361), 3600),
        (rest(3.361, 0.16), 9.9997),
        (charge, 2 * 3600),
        (drive("aggressive", -10, 2), 200),
        (charge, 10),
        (drive("urban", 10, 3, offset_a=0.15), 10),
        (overdischarge, 10),
        (charge, 0),
    ]
    start_s = 0.0
    log = []
    for piece, pause_s in pieces_and_pauses_s:
        log.append(piece + np.array([start_s, 0, 0, 0]))
        start_s = log[-1][-1, 0] + pause_s
    return pl.DataFrame(np.vstack(log).round(4), schema=SIGNALS, orient="row")


def main(archive_path):
    tests = [
        LabelledTest.from_frame(profile, simulate(profile, celsius, seed=celsius), 3.0)
        for profile, celsius in (("aggressive", 5), ("mixed", 25), ("urban", 15), ("mixed", 16))
    ]
    data, log, fitted = TrainingData(tests[:3], tests[3:], 3.0), hard_log(), {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        log.write_parquet(folder / "log.parquet")
        for label, (name, options) in RECIPES.items():
            fitted[label] = fit_estimator(name, data, Settings(**{name: options}), fitted=fitted)
            fitted[label].save(folder / label)
            estimates = fitted[label].estimate(log).drop(columns.TIME).to_numpy()
            np.save(folder / label / "millionths.npy", np.int32(1e6 * estimates[KEPT_ROWS]))
        with zipfile.ZipFile(archive_path, "w", zipfile.ZIP_LZMA) as archive:
            for path in sorted(folder.rglob("*.*")):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    main(sys.argv[1])
