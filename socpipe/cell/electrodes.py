"""A chemistry's family of open-circuit curves, from its electrodes and their balance.

A cell's voltage is the positive electrode's potential less the negative one's. Makers blend
materials, and choose how far the negative electrode is filled and how much lithium the cell holds.
Drawing those at random spans the cells that are on sale.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from socpipe.arrays import Array
from socpipe.cell.model import OCV_SOC

Curve = tuple[Sequence[float], Sequence[float]]
"""An electrode's share of its charge, rising as the cell is charged, and its potential in volts."""

_CURVES = 256
_FULL_NEGATIVE = (0.7, 0.97)
"""The share of the negative electrode that a full cell uses."""
_LOST_LITHIUM = (-0.02, 0.16)
"""The share of the positive electrode that is left when the negative one is empty."""
_BLEND = 0.25
"""Of a Dirichlet distribution: below 1, one material mostly dominates."""
_AGED, _MOST_LOST_MATERIAL = 0.12, (1.0, 1.2)
"""An aged cell has lost this share of its lithium, and up to so many times it of each electrode.
Mostly an electrode ages either hardly at all, or as fast as that."""
_FLAT_V = 0.1
"""For each unit of SoC. On a flatter curve, a change of voltage is not put down to a shift."""


class _Cell(NamedTuple):
    """Charges are in units of the young negative electrode's capacity."""

    positive: tuple[Array, Array]
    negative: tuple[Array, Array]
    positive_charge: float
    lithium: float
    negative_charge: float = 1.0

    def curve(self, empty_v: float, full_v: float) -> tuple[Array, float]:
        """Its voltage at OCV_SOC, and its capacity."""
        stored = np.linspace(-0.05, 1.1, 1000)
        voltage_v = np.interp(1 - (self.lithium - stored) / self.positive_charge, *self.positive)
        voltage_v -= np.interp(stored / self.negative_charge, *self.negative)
        empty, full = np.interp([empty_v, min(full_v, voltage_v[-1] - 1e-6)], voltage_v, stored)
        curve_v = np.interp(empty + OCV_SOC * (full - empty), stored, voltage_v)
        # Below empty only the slope matters, and some electrodes' tables end there.
        curve_v = np.where(OCV_SOC < 0, empty_v * (1 + 4 * OCV_SOC), curve_v)
        return curve_v, float(full - empty)


def open_circuit_curves(
    positive: Sequence[Curve], negative: Sequence[Curve], empty_v: float, full_v: float
) -> Array:
    """(curves, OCV_SOC)"""
    return np.array([cell.curve(empty_v, full_v)[0] for cell in _cells(positive, negative, full_v)])


def ageing_shifts(
    positive: Sequence[Curve], negative: Sequence[Curve], empty_v: float, full_v: float
) -> Array:
    """(OCV_SOC, 2): the mean and the deviation of the young cell's SoC at an aged cell's voltage,
    less the aged cell's own, for each unit of fade."""
    random, shifts = np.random.default_rng(1), []
    for young in _cells(positive, negative, full_v):
        young_v, capacity = young.curve(empty_v, full_v)
        kept = 1 - _AGED * random.beta(0.4, 0.4, 2) * _MOST_LOST_MATERIAL
        aged_v, left = young._replace(
            positive_charge=young.positive_charge * kept[0],
            negative_charge=kept[1],
            lithium=young.lithium * (1 - _AGED),
        ).curve(empty_v, full_v)
        slope_v = np.gradient(young_v, OCV_SOC)
        shift = (np.interp(aged_v, young_v, OCV_SOC) - OCV_SOC) / max(
            capacity / left - 1, _AGED / 2
        )
        shifts.append(shift.clip(-1, 1) * slope_v**2 / (slope_v**2 + _FLAT_V**2))
    return np.column_stack([np.mean(shifts, axis=0), np.std(shifts, axis=0)])


def _cells(positive: Sequence[Curve], negative: Sequence[Curve], full_v: float) -> Iterator[_Cell]:
    random = np.random.default_rng(0)
    for _ in range(_CURVES):
        cathode, anode = _blend(positive, random), _blend(negative, random)
        filled, lost = random.uniform(*_FULL_NEGATIVE), random.uniform(*_LOST_LITHIUM)
        top = np.interp(full_v + np.interp(filled, *anode), cathode[1], cathode[0])
        yield _Cell(cathode, anode, filled / (top - lost), filled * (1 - lost) / (top - lost))


def _blend(materials: Sequence[Curve], random: np.random.Generator) -> tuple[Array, Array]:
    """Materials in one electrode are at one potential, and their charges add up."""
    weights = random.dirichlet(np.full(len(materials), _BLEND))
    sign = np.sign(materials[0][1][-1] - materials[0][1][0])
    rising_v = np.unique(np.concatenate([sign * np.array(volts) for _, volts in materials]))
    shares = [np.interp(rising_v, sign * np.array(volts), share) for share, volts in materials]
    return weights @ shares, sign * rising_v
