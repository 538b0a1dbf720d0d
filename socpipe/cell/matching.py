"""Where identification starts: a chemistry, a true capacity, and the SoC of unlabelled stretches.

All are found in a linear model, of a chemistry's curves and a few factors on its resistances.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from socpipe.arrays import Array
from socpipe.cell import priors
from socpipe.cell.model import OCV_SOC, SIGNED_TERMS, TABLE_SOC, TEMPERATURE_C, CellModel, bilinear
from socpipe.cell.observations import FULL_SOC, Observations
from socpipe.runtime.ecm import OHMIC, REFERENCE_C, Circuit

_MOST_EVIDENCE, _MOST_ROWS = 25.0, 300
_CAPACITY_SHARES = 1.05 ** np.arange(-12, 13)
_STARTS = np.linspace(-0.1, 1, 111)
# The linear model's error: a voltage, a share of the polarisation, and an error of SoC.
_ERROR_V, _ERROR_SHARE, _ERROR_SOC = 0.015, 0.3, 0.02


class Match(NamedTuple):
    log_evidence: float
    chemistry: str
    charge_v: float | None
    capacity_share: float


def matches(
    seen: Observations, circuit: Circuit, charge_v: float | None, fitted: priors.Fitted
) -> list[Match]:
    """Each chemistry with its likeliest true capacity, the likeliest chemistry first."""
    is_full = seen.is_level & seen.is_labelled & (seen.soc > FULL_SOC) & (abs(seen.current) < 0.15)
    charge_v = charge_v or (float(seen.voltage_v[is_full].max()) if is_full.any() else None)
    if seen.weight @ (seen.is_level & seen.is_labelled) > _MOST_EVIDENCE / 2:
        seen = seen[seen.is_labelled]
    changes, seen, found = seen[~seen.is_level], seen[seen.is_level].sample(_MOST_ROWS), []
    # So simple a model is wrong in the same way in every test, and more tests show no more.
    seen.weight[:] *= min(_MOST_EVIDENCE / seen.weight.sum(), 1.0)
    for chemistry in priors.CHEMISTRIES:
        top_v = charge_v or (seen.voltage_v.max() if chemistry == priors.OTHER else None)
        ocv = priors.curves(chemistry, top_v, fitted)
        tables_v = np.exp(priors.usual_tables(chemistry, circuit, ocv.scale, fitted))
        tables_v[list(SIGNED_TERMS)] = 0.0
        loaded_v, own = _loaded_v(seen, tables_v, changes), []
        for share in _CAPACITY_SHARES:
            # Data sheets are mostly right, and now and then far off.
            surprise = 1.5 * np.log1p((np.log(share) / priors.CAPACITY_SPREAD) ** 2 / 2)
            soc = 1 - (1 - _placed_soc(seen, ocv.mean_v, loaded_v, share)) / share
            own.append(
                Match(_log_evidence(seen, soc, ocv, loaded_v) - surprise, chemistry, top_v, share)
            )
        found.append(max(own))
    return sorted(found, reverse=True)


def placed(seen: Observations, cell: CellModel) -> Observations:
    """Each unlabelled stretch at the SoC that its voltages suggest, on a cell model's tables."""
    loaded_v = _loaded_v(seen, cell.tables_v, seen[~seen.is_level])
    return replace(seen, soc=_placed_soc(seen, cell.room_ocv_v, loaded_v, cell.capacity_share))


def _loaded_v(seen: Observations, tables_v: Array, changes: Observations) -> Array:
    """The hysteresis and the polarisation. Changes of load show any leads, whatever the SoC."""

    def of(part: Observations) -> Array:
        at = bilinear(TABLE_SOC, np.where(part.is_labelled, part.soc, 0.5), part.temperature_c)
        return np.asarray((at @ tables_v.reshape(len(tables_v), -1).T * part.terms).sum(axis=1))

    weighted = changes.weight * changes.terms[:, OHMIC]
    leads_v = weighted @ (changes.voltage_v - of(changes))
    leads_v /= weighted @ changes.terms[:, OHMIC] + 0.01
    return np.asarray(of(seen) + leads_v * seen.terms[:, OHMIC])


def _placed_soc(seen: Observations, curve_v: Array, loaded_v: Array, share: float) -> Array:
    if seen.is_labelled.all():
        return seen.soc
    soc = 1 - (1 - seen.soc[:, None] - _STARTS) / share
    error_v = (seen.voltage_v - loaded_v)[:, None] - np.interp(soc, OCV_SOC, curve_v)
    squares = error_v**2 / (_ERROR_V**2 + (_ERROR_SHARE * loaded_v[:, None]) ** 2)
    squares += ((soc - soc.clip(0, 1)) / _ERROR_SOC) ** 2
    cost = np.zeros((seen.stretch.max() + 1, len(_STARTS)))
    np.add.at(cost, seen.stretch, (seen.weight * seen.is_level)[:, None] * np.log1p(squares))
    cost *= 1 + 5 / (1e-9 + np.bincount(seen.stretch, seen.weight * seen.is_level))[:, None]
    chance = np.exp(cost.min(axis=1, keepdims=True) - cost)
    return np.asarray(
        seen.soc + ~seen.is_labelled * (chance @ _STARTS / chance.sum(axis=1))[seen.stretch]
    )


def _log_evidence(seen: Observations, soc: Array, ocv: priors.Curves, loaded_v: Array) -> float:
    on_curve = bilinear(OCV_SOC, soc, 0 * soc + REFERENCE_C)
    on_curve = on_curve[:, np.tile(TEMPERATURE_C == REFERENCE_C, len(OCV_SOC))]
    warmth, emptiness = (seen.temperature_c - REFERENCE_C) / 30, np.exp(-soc.clip(0) / 0.1)
    design = np.c_[on_curve.toarray(), loaded_v, loaded_v * warmth, loaded_v * emptiness]
    slope_v = np.interp(soc, OCV_SOC, np.gradient(ocv.mean_v, OCV_SOC))
    variance = (_ERROR_V * ocv.scale) ** 2 + (_ERROR_SHARE * loaded_v) ** 2
    variance += (_ERROR_SOC * slope_v) ** 2
    residual_v = seen.voltage_v - design @ np.r_[ocv.mean_v, 1, 0, 0]
    covariance = scipy.linalg.block_diag(ocv.covariance, 0.7**2 * np.eye(3))
    weighted = design.T * (seen.weight / variance)
    spread = np.eye(len(covariance)) + covariance @ weighted @ design
    right = weighted @ residual_v
    squares = seen.weight @ (residual_v**2 / variance + np.log(variance))
    squares -= right @ np.linalg.solve(spread, covariance @ right)
    return -float(squares + np.linalg.slogdet(spread)[1]) / 2
