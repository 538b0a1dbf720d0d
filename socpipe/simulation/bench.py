"""A test bench: a cell in a chamber, a load, and sensors that are not perfect."""

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.simulation.cell import SimulatedCell
from socpipe.simulation.circuit import respond
from socpipe.simulation.profiles import Profile, drive

_DEFAULT_CELL = SimulatedCell()
_FIRST_REST_S = 20
_LONGEST_TEST_S = 4 * 3600
_LOWEST_SOC = 0.04
_VOLTAGE_NOISE_V = 0.001
_CURRENT_NOISE_C_RATE = 0.001
_TEMPERATURE_NOISE_C = 0.05


def simulate(
    profile: Profile | Array = "mixed",
    temperature_c: float = 25.0,
    *,
    seed: int = 0,
    cell: SimulatedCell = _DEFAULT_CELL,
    start_soc: float = 1.0,
    duration_s: int = _LONGEST_TEST_S,
    noise: float = 1.0,
) -> pl.DataFrame:
    """One test at 1 Hz, with the true state of charge as `reference_soc`.

    `profile` is a kind of driving, which follows a short rest, or a current in amperes for each
    second. The test ends at the lower voltage limit, near empty, or after `duration_s`.
    `noise` scales the sensors' noise; the charge counter has none.
    """
    load_random, sensor_random = np.random.default_rng(seed).spawn(2)
    if isinstance(profile, str):
        c_rate = np.concatenate([np.zeros(_FIRST_REST_S), drive(profile, duration_s, load_random)])
        profile = c_rate * cell.capacity_ah
    demand_a = np.asarray(profile, dtype=np.float64)[: duration_s + 1]
    true = respond(cell, demand_a, 1.0, temperature_c, start_soc)

    spent = (true.voltage_v < cell.voltage_min_v) | (true.soc < _LOWEST_SOC)
    spent &= demand_a < 0
    rows = int(np.argmax(spent)) if spent.any() else len(spent)
    jitter = noise * sensor_random.normal(size=(len(spent), 3))
    # A cycler opens its relay during a rest, and logs exactly no current.
    current_noise_a = _CURRENT_NOISE_C_RATE * cell.capacity_ah * jitter[:, 1] * (demand_a != 0)
    return pl.DataFrame(
        {
            columns.TIME: np.arange(len(spent), dtype=np.float64),
            columns.VOLTAGE: true.voltage_v + _VOLTAGE_NOISE_V * jitter[:, 0],
            columns.CURRENT: true.current_a + current_noise_a,
            columns.SURFACE_TEMPERATURE: true.temperature_c + _TEMPERATURE_NOISE_C * jitter[:, 2],
            columns.AMBIENT_TEMPERATURE: np.full(len(spent), float(temperature_c)),
            columns.NET_CAPACITY: (true.soc - start_soc) * cell.capacity_ah,
            columns.REFERENCE_SOC: true.soc,
        }
    ).head(rows)
