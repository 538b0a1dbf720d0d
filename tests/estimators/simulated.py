from functools import cache

import numpy as np
import polars as pl

from benchmarks.datasets import as_test
from socpipe import columns
from socpipe.history import TrainingData
from socpipe.simulation import SimulatedCell, simulate
from socpipe.simulation.cell import respond

CAPACITY_AH = SimulatedCell().capacity_ah
QUICK = {
    "effort": 0.12,
    "gpr": {"method": "sparse", "inducing_points": 96, "likelihood_points": 1000},
    "fused": {"keep_base": True},
    "pf": {"particles": 40},
}


@cache
def log(profile="mixed", temperature_c=25, seed=99):
    return simulate(profile, temperature_c, seed=seed)


def constant_load(current_a, temperature_c=25, start_soc=0.99, cell=None):
    """Until the cut-off voltage, or until the cell is full."""
    cell = cell or SimulatedCell()
    demand_a = np.r_[np.zeros(20), np.full(round(4500 * CAPACITY_AH / abs(current_a)), current_a)]
    found = respond(cell, demand_a, 1.0, temperature_c, start_soc)
    ended = (found.voltage_v <= cell.voltage_min_v) | (found.soc > 0.995) | (found.soc < 0)
    names = (*columns.REQUIRED, columns.SURFACE_TEMPERATURE, columns.REFERENCE_SOC)
    signals = (
        np.arange(len(demand_a)) + 0.0,
        found.voltage_v,
        found.current_a,
        found.temperature_c,
        found.soc,
    )
    return pl.DataFrame(dict(zip(names, signals, strict=True)))[
        : ended.argmax() + 1 if ended.any() else None
    ]


def labelled(profile="mixed", temperature_c=25, seed=99):
    frame = log(profile, temperature_c, seed)
    return as_test(f"{profile} {seed}", frame, CAPACITY_AH, temperature_c)


@cache
def training_data():
    profiles = ("urban", "aggressive", "mixed")
    training = [labelled(p, c, seed=c + k) for c in (10, 25) for k, p in enumerate(profiles)]
    return TrainingData(training, [labelled("mixed", c, 50 + c) for c in (10, 25)], CAPACITY_AH)
