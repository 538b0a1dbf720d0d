"""What is known of a cell before any test: the prior of its chemistry.

`priors.json` holds the electrodes' curves, how real cells differ from them, and the usual
resistances, and names their sources. `python -m benchmarks.priors` writes it. The spreads around
them stand here.
"""

import json
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from socpipe.arrays import Array
from socpipe.cell.electrodes import ageing_shifts, open_circuit_curves
from socpipe.cell.model import OCV_SOC, SIGNED_TERMS, TABLE_SOC, TEMPERATURE_C, CellModel
from socpipe.runtime.ecm import (
    BUTLER_VOLMER,
    CHARGING,
    FIRST_PAIR,
    HEATED,
    HYSTERESIS_TERM,
    OHMIC,
    REFERENCE_C,
    TREND,
    Circuit,
)

Fitted = dict[str, Any]
"""As `priors.json` holds it."""


class Chemistry(NamedTuple):
    positive: tuple[str, ...]
    negative: tuple[str, ...]
    """The electrodes' materials. One that is named twice is twice as common."""
    empty_v: float
    charge_v: float
    """The usual charging voltage."""
    relaxation_v: float = 0.025
    """How far below that a full cell rests."""
    spread_v: float = 0.012
    """Of real cells around the electrodes' curves. It is larger where few cells were seen."""
    hysteresis_v: float = 0.008
    resistance: float = 1.0
    """As a multiple of the usual one."""


OTHER = "other"
"""A cell like none of the rest. Its prior is wide, and scaled to its charging voltage."""
_GRAPHITE = ("graphite", "graphite_ai", "graphite_ecker", "graphite_mohtat")
_WITH_SILICON = (*_GRAPHITE, "silicon_graphite", "silicon_graphite")
CHEMISTRIES = {
    "nmc": Chemistry(("nmc811", "nmc532", "nmc532", "nca"), _WITH_SILICON, 2.75, 4.2),
    "nca": Chemistry(("nca", "nca_p45b", "nca_kim"), _WITH_SILICON, 2.75, 4.2),
    "lco": Chemistry(("lco_ai", "lco_marquis"), _GRAPHITE, 2.75, 4.2, spread_v=0.02),
    "lmo": Chemistry(("lmo", "lmo", "lmo", "nca"), _GRAPHITE, 2.75, 4.2, spread_v=0.05),
    "lfp": Chemistry(("lfp",), _GRAPHITE, 2.5, 3.6, 0.1, 0.008, hysteresis_v=0.016),
    "lmfp": Chemistry(("lmfp",), _GRAPHITE, 2.5, 4.2, 0.15, 0.05, hysteresis_v=0.016),
    "lto": Chemistry(("lmo", "nmc532", "lco_ai"), ("lto",), 1.8, 2.8, 0.04, 0.08, 0.003),
    "sodium": Chemistry(("layered_oxide",), ("hard_carbon",), 1.6, 4.1, 0.04, 0.12),
    "lead-acid": Chemistry(("lead_acid",), ("none",), 1.9, 2.4, 0.26, 0.03, resistance=3.0),
    OTHER: Chemistry(("nmc532", "lco_ai", "lfp"), _GRAPHITE, 2.75, 4.2, 0.05, 0.5, 0.016),
}
_SURFACE_V = 0.1
"""A cell that relaxes so far is full well below its limit, wherever that is set."""
CAPACITY_SPREAD = 0.05
"""Of the logarithm of the true capacity over the stated one."""
# Of a resistance's logarithm: its level (shared by all terms, by its group, and its own), its shape
# over SoC, its slope for each degree, and what is left.
_LEVEL, _ALONG_SOC, _PER_C, _LEFT = (0.4, 0.22, 0.42), 0.35, 0.013, 0.3
_SIGNED_SHARE = 0.11
_COLDNESS_C = (REFERENCE_C - TEMPERATURE_C) * (REFERENCE_C + 273.15) / (TEMPERATURE_C + 273.15)
"""Degrees below 25 °C, as Arrhenius's law counts them."""


@cache
def shipped() -> Fitted:
    fitted: Fitted = json.loads((files(__package__) / "priors.json").read_bytes())
    return fitted


class Curves(NamedTuple):
    """A normal distribution over the open-circuit voltage at 25 °C."""

    mean_v: Array
    covariance: Array
    scale: float
    """Of all voltages, over those of its chemistry."""


def curves(chemistry: str, charge_v: float | None, fitted: Fitted) -> Curves:
    """Real curves differ from the electrodes' by some voltage, and by some SoC."""
    own = CHEMISTRIES[chemistry]
    scale = charge_v / own.charge_v if charge_v and chemistry == OTHER else 1.0
    top_v = own.charge_v
    if (
        charge_v
        and own.relaxation_v < _SURFACE_V
        and abs(charge_v / scale - top_v) > 2 * own.relaxation_v
    ):
        top_v = float(np.clip(charge_v, 0.95 * top_v, 1.07 * top_v))
    positive, negative = ([fitted["electrodes"][name] for name in side] for side in own[:2])
    curves_v = open_circuit_curves(positive, negative, own.empty_v, top_v - own.relaxation_v)
    mean_v = curves_v.mean(axis=0) + fitted["curves_v"][chemistry]
    by_soc_v, at_full_v = _doubts_v(own, mean_v)
    covariance = np.cov(curves_v.T) + own.spread_v**2 * _matern(OCV_SOC, 0.3)
    covariance += _scaled(0.015 * by_soc_v, _matern(OCV_SOC, 0.1) + _matern(OCV_SOC, 2))
    for rough_v in (0.7 * at_full_v, max(0.003, own.spread_v / 10) + 0.003 * by_soc_v):
        covariance += _scaled(rough_v, _matern(np.arange(len(OCV_SOC), dtype=float), 2))
    return Curves(scale * mean_v, scale**2 * covariance, scale)


@cache
def ageing(chemistry: str) -> Array:
    """(TABLE_SOC, 2), as `Ecm.ageing`."""
    own = CHEMISTRIES[chemistry]
    positive, negative = ([shipped()["electrodes"][name] for name in side] for side in own[:2])
    shifts = ageing_shifts(positive, negative, own.empty_v, own.charge_v - own.relaxation_v)
    return np.column_stack([np.interp(TABLE_SOC, OCV_SOC, column) for column in shifts.T])


def usual_tables(chemistry: str, circuit: Circuit, scale: float, fitted: Fitted) -> Array:
    """(term, soc, temperature): logarithms. The signed terms are zero."""
    fitted_part = np.tensordot(fitted["tables"][chemistry], table_basis(circuit), 1)
    return np.asarray(_neutral_tables(CHEMISTRIES[chemistry], circuit, scale) + fitted_part)


def prior(
    chemistry: str, circuit: Circuit, charge_v: float | None = None, fitted: Fitted | None = None
) -> CellModel:
    """For a cell that is charged to `charge_v`, or to what is usual for its chemistry."""
    fitted = fitted or shipped()
    ocv = curves(chemistry, charge_v, fitted)
    tables = usual_tables(chemistry, circuit, ocv.scale, fitted)
    mean = np.r_[ocv.mean_v.repeat(len(TEMPERATURE_C)), tables.ravel(), 0.0]
    covariance = scipy.linalg.block_diag(
        _ocv_covariance(CHEMISTRIES[chemistry], ocv),
        _table_covariance(circuit, tables),
        np.array([[CAPACITY_SPREAD**2]]),
    )
    mismatch = np.ones((2, len(TABLE_SOC), len(TEMPERATURE_C)))
    return CellModel(chemistry, circuit, mean, covariance, mismatch, np.zeros((0, 2)))


def _groups(circuit: Circuit) -> Array:
    """(group, term): the hysteresis, the ohmic resistance, charge transfer, and diffusion."""
    is_slow = np.repeat(circuit.time_constants_s > 100, 2)
    groups = np.zeros((4, FIRST_PAIR + len(is_slow)))
    groups[0, HYSTERESIS_TERM] = groups[1, OHMIC] = groups[2, BUTLER_VOLMER] = 1
    groups[2, FIRST_PAIR:], groups[3, FIRST_PAIR:] = ~is_slow, is_slow
    return groups


def _neutral_tables(own: Chemistry, circuit: Circuit, scale: float) -> Array:
    """(term, soc, temperature): round figures, from which the fit of the priors starts."""
    pairs = len(circuit.time_constants_s)
    volts = np.r_[own.hysteresis_v, 0.06, 0.02, 1, 1, 1, np.full(2 * pairs, 0.06 / pairs)]
    volts[OHMIC:] *= own.resistance
    volts *= scale
    volts[list(SIGNED_TERMS)] = 1.0
    tables = np.log(volts)[:, None, None] + np.zeros((len(TABLE_SOC), len(TEMPERATURE_C)))
    # The runtime's gain is an exponential, and this turns it into Arrhenius's law.
    curved = circuit.temperature_coefficient_per_c * (_COLDNESS_C + TEMPERATURE_C - REFERENCE_C)
    return np.asarray(tables + _groups(circuit)[1:].sum(axis=0)[:, None, None] * curved)


def table_basis(circuit: Circuit) -> Array:
    """(coefficient, term, soc, temperature): the few shapes in which the usual tables are fitted.

    Each group has a level, a rise towards empty and towards full, a slope, and an activation
    energy. The pairs also have a Butler-Volmer share, and a tilt towards the slow ones.
    """
    soc, coldness = np.meshgrid(TABLE_SOC, _COLDNESS_C / 30, indexing="ij")
    empty = np.exp(-soc / 0.1)
    shapes = np.array([1 + 0 * soc, empty, np.exp((soc - 1) / 0.1), 0.5 - soc, coldness])
    groups = _groups(circuit)
    term = np.arange(groups.shape[1])
    is_curved = groups[2:] * (term >= FIRST_PAIR) * (term % 2)
    tilt = np.r_[np.zeros(FIRST_PAIR), np.log(circuit.time_constants_s / 100).repeat(2) / 3]
    basis = [np.multiply.outer(group, shape) for group in groups for shape in shapes]
    basis += [np.multiply.outer(terms, shapes[0]) for terms in (*is_curved, *(groups[2:] * tilt))]
    return np.array(basis)


def _matern(position: Array, length: float) -> Array:
    distance = np.sqrt(3) * np.abs(position[:, None] - position) / length
    return np.asarray((1 + distance) * np.exp(-distance))


def _scaled(deviation: Array, correlation: Array) -> Array:
    return np.asarray(deviation[:, None] * correlation * deviation)


def _doubts_v(own: Chemistry, curve_v: Array) -> tuple[Array, Array]:
    """What an error of SoC makes of a curve, and what an unfinished relaxation does."""
    # Full is where the charge ends, so there no SoC is in doubt.
    by_soc_v = np.gradient(curve_v, OCV_SOC) * np.minimum((1 - OCV_SOC) / 0.1, 1)
    return by_soc_v, min(own.relaxation_v, _SURFACE_V) * np.exp((OCV_SOC - 1) / 0.01)


def _ocv_covariance(own: Chemistry, ocv: Curves) -> Array:
    (by_soc_v, at_full_v), knot = _doubts_v(own, ocv.mean_v), np.arange(len(OCV_SOC), dtype=float)
    # Besides entropy, a cold cell is less full when charged, and reaches its knee sooner.
    per_c = 0.0002**2 * _matern(OCV_SOC, 0.2) + _scaled(0.02 * at_full_v, _matern(knot, 2))
    per_c += _scaled(0.0005 * by_soc_v * (1.3 - OCV_SOC), _matern(OCV_SOC, 0.2))
    cold_c = _COLDNESS_C * np.where(_COLDNESS_C > 0, 1, 0.5)
    by_temperature = _scaled(cold_c, _matern(TEMPERATURE_C, 50))
    covariance = np.kron(ocv.covariance, np.ones_like(by_temperature)) + np.kron(
        per_c, by_temperature
    )
    return np.asarray(covariance + 0.0005**2 * np.eye(len(covariance)))


def _table_covariance(circuit: Circuit, tables: Array) -> Array:
    """A cell's resistances rise and fall together, those of one group more so."""
    groups = _groups(circuit)
    resistive = groups[1:].sum(axis=0)
    whole, group, own = np.square(_LEVEL)
    by_term = whole * np.outer(resistive, resistive) + group * groups.T @ groups
    by_term += own * np.eye(len(resistive))
    by_term[HYSTERESIS_TERM, HYSTERESIS_TERM] = 0.45**2
    # The ohmic resistance is mostly that of metal and electrolyte, and changes least.
    steadier = 1 - 0.6 * groups[1] - 0.4 * groups[0]
    varying = _scaled(steadier, by_term / (whole + group + own))
    flat_soc, flat_c = np.ones((len(TABLE_SOC),) * 2), np.ones((len(TEMPERATURE_C),) * 2)
    along_soc = _scaled(
        1 + np.exp(-TABLE_SOC / 0.15), _matern(np.arange(len(TABLE_SOC), dtype=float), 3)
    )
    along_c = _matern(TEMPERATURE_C, 30)
    shape = np.kron(_ALONG_SOC**2 * along_soc, flat_c)
    shape += np.kron(flat_soc, _PER_C**2 * _scaled(_COLDNESS_C, _matern(TEMPERATURE_C, 80)))
    shape += _LEFT**2 * np.kron(along_soc, along_c) + 0.03**2 * np.eye(len(shape))
    covariance = np.kron(by_term, np.kron(flat_soc, flat_c)) + np.kron(varying, shape)

    # The signed terms are in volts, and so are measured by the resistance that they correct.
    unit = np.ones_like(tables)
    slow_v = np.exp(tables)[groups[3] > 0].sum(axis=0)
    unit[HEATED] = _SIGNED_SHARE * slow_v
    unit[CHARGING] = 2 * _SIGNED_SHARE * np.exp(tables[FIRST_PAIR:]).sum(axis=0)
    unit[TREND] = _SIGNED_SHARE * np.exp(tables[OHMIC])
    return _scaled(unit.ravel(), covariance)
