"""Random drive profiles, as C-rates once a second. Positive is regeneration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter1d

from socpipe.arrays import Array

Profile = Literal["urban", "highway", "aggressive", "pulses", "mixed"]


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
    piece = _PIECES[_UNMIXED[random.integers(len(_UNMIXED))]]
    return _join(piece, int(random.integers(300, 700)), random)


_UNMIXED: tuple[Profile, ...] = ("urban", "highway", "aggressive", "pulses")
_PIECES: dict[Profile, Callable[[np.random.Generator], Array]] = {
    "urban": _Driver((0.9, 1.8), (0.3, 0.8), (0.3, 0.8), (20, 90), (5, 35)),
    "highway": _Driver((1.1, 1.8), (0.6, 1.0), (0.3, 0.8), (150, 500), (1, 8)),
    "aggressive": _Driver((1.8, 2.8), (0.7, 1.4), (0.7, 1.2), (15, 80), (2, 15)),
    "pulses": _pulse_set,
    "mixed": _any_stretch,
}


def drive(profile: Profile, duration_s: int, random: np.random.Generator) -> Array:
    return _join(_PIECES[profile], duration_s, random)


def _join(
    piece: Callable[[np.random.Generator], Array], duration_s: int, random: np.random.Generator
) -> Array:
    pieces = [piece(random)]
    missing_s = duration_s - len(pieces[0])
    while missing_s > 0:
        pieces.append(piece(random))
        missing_s -= len(pieces[-1])
    return np.concatenate(pieces)[:duration_s]
