"""A test bench: a cell in a chamber, a load, and sensors that are not perfect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d

from socpipe import columns
from socpipe.arrays import Array
from socpipe.simulation.cell import SimulatedCell, respond

Profile = Literal["urban", "highway", "aggressive", "pulses", "mixed"]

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


@dataclass(frozen=True)
class _Driver:
    """A trip is: speed up, cruise, brake, stand. Each pair is the range of a uniform draw."""

    speeding_up_c_rate: tuple[float, float]
    cruising_c_rate: tuple[float, float]
    braking_c_rate: tuple[float, float]
    cruising_s: tuple[int, int]
    standing_s: tuple[int, int]

    def __call__(self, random: np.random.Generator) -> Array:
        phases = [
            np.full(random.integers(6, 20), -random.uniform(*self.speeding_up_c_rate)),
            np.full(random.integers(*self.cruising_s), -random.uniform(*self.cruising_c_rate)),
            np.full(random.integers(5, 14), random.uniform(*self.braking_c_rate)),
        ]
        moving = np.concatenate(phases)
        traffic = gaussian_filter1d(random.normal(0, 1.3, len(moving)), 3)
        trip = gaussian_filter1d(moving * (1 + traffic), 1, mode="constant")
        return np.concatenate([trip, np.zeros(random.integers(*self.standing_s))])


def _pulse_set(random: np.random.Generator) -> Array:
    """A discharge pulse and a charge pulse, then a steady step down in charge, with rests."""
    c_rate = random.choice([1.0, 1.5, 2.0])
    return np.repeat([-c_rate, 0, c_rate / 2, 0, -1.0, 0], [10, 40, 10, 40, 300, 180])


def _any_stretch(random: np.random.Generator) -> Array:
    profile = _UNMIXED[random.integers(len(_UNMIXED))]
    return drive(profile, int(random.integers(300, 700)), random)


_UNMIXED: tuple[Profile, ...] = ("urban", "highway", "aggressive", "pulses")
_PIECES: dict[Profile, Callable[[np.random.Generator], Array]] = {
    "urban": _Driver((0.9, 1.8), (0.3, 0.8), (0.3, 0.8), (20, 90), (5, 35)),
    "highway": _Driver((1.1, 1.8), (0.6, 1.0), (0.3, 0.8), (150, 500), (1, 8)),
    "aggressive": _Driver((1.8, 2.8), (0.7, 1.4), (0.7, 1.2), (15, 80), (2, 15)),
    "pulses": _pulse_set,
    "mixed": _any_stretch,
}


def drive(profile: Profile, duration_s: int, random: np.random.Generator) -> Array:
    """C-rates once a second. Positive is regeneration."""
    c_rate = np.empty(0)
    while len(c_rate) < duration_s:
        c_rate = np.append(c_rate, _PIECES[profile](random))
    return c_rate[:duration_s]
