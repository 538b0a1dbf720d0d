"""A chemistry's family of open-circuit curves, from its electrodes and their balance.

A cell's voltage is the positive electrode's potential less the negative one's. Makers blend
materials, and choose how far the negative electrode is filled and how much lithium the cell holds.
Drawing those at random spans the cells that are on sale.
"""

from collections.abc import Sequence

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


def open_circuit_curves(
    positive: Sequence[Curve], negative: Sequence[Curve], empty_v: float, full_v: float
) -> Array:
    """(curves, OCV_SOC)"""
    random, curves = np.random.default_rng(0), []
    for _ in range(_CURVES):
        share, positive_v = _blend(positive, random)
        anode_share, negative_v = _blend(negative, random)
        filled, lost = random.uniform(*_FULL_NEGATIVE), random.uniform(*_LOST_LITHIUM)
        top = np.interp(full_v + np.interp(filled, anode_share, negative_v), positive_v, share)
        charge = np.r_[np.linspace(-0.05, 0.95, 400, endpoint=False), np.linspace(0.95, 1, 200)]
        voltage_v = np.interp(lost + charge * (top - lost), share, positive_v)
        voltage_v -= np.interp(charge * filled, anode_share, negative_v)
        empty = np.interp(empty_v, voltage_v, charge)
        curve_v = np.interp(empty + OCV_SOC * (1 - empty), charge, voltage_v)
        # Below empty only the slope matters, and some electrodes' tables end there.
        curves.append(np.where(OCV_SOC < 0, empty_v * (1 + 4 * OCV_SOC), curve_v))
    return np.array(curves)


def _blend(materials: Sequence[Curve], random: np.random.Generator) -> tuple[Array, Array]:
    """Materials in one electrode are at one potential, and their charges add up."""
    weights = random.dirichlet(np.full(len(materials), _BLEND))
    sign = np.sign(materials[0][1][-1] - materials[0][1][0])
    rising_v = np.unique(np.concatenate([sign * np.array(volts) for _, volts in materials]))
    shares = [np.interp(rising_v, sign * np.array(volts), share) for share, volts in materials]
    return weights @ shares, sign * rising_v
