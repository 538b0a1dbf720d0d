"""From whatever a cell's owner has to a cell model: a data sheet, and any number of logs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socpipe.cell import priors
from socpipe.cell.identification import identify
from socpipe.cell.matching import Match, matches, placed
from socpipe.cell.model import (
    CAPACITY,
    OCV_KNOTS,
    OCV_SOC,
    TABLE_KNOTS,
    TABLE_SOC,
    CellModel,
    bilinear,
)
from socpipe.cell.observations import Observations
from socpipe.errors import UsageError
from socpipe.runtime.ecm import BUTLER_VOLMER, HYSTERESIS_TERM, OHMIC, REFERENCE_C, Circuit

_STATED_POINTS, _STATED_WEIGHT = 200, 0.5
_RATING_DROP_V = 0.1
"""How far a nearly empty cell's voltage sags, under the load that it is rated at."""
_STATED_RESISTANCE = 0.3
"""The deviation of its logarithm. Some sheets state it at 1 kHz, and some after 10 s."""
_OF_ONE_CELL = (0.85, 1.2)
"""The charging voltage, over the usual one."""
_CLEAR_LOG_ODDS = 150.0


class DataSheet(NamedTuple):
    """What the user states of one cell, besides its capacity."""

    chemistry: str | None = None
    voltage_min_v: float | None = None
    voltage_max_v: float | None = None
    resistance_ohm: float | None = None
    ocv_table: tuple[tuple[float, float], ...] = ()


def learn(
    sheet: DataSheet, circuit: Circuit, seen: Observations, fitted: priors.Fitted | None = None
) -> CellModel:
    """`seen` may be empty, and may have stretches without a label."""
    fitted = fitted or priors.shipped()
    if sheet.ocv_table:
        socs, volts = np.transpose(sheet.ocv_table)
        soc = np.linspace(socs[0], socs[-1], _STATED_POINTS)
        stated = Observations.at_rest(circuit, soc, np.interp(soc, socs, volts), _STATED_WEIGHT)
        stretch = stated.stretch + seen.stretch.max(initial=-1) + 1
        seen = Observations.joined([seen, replace(stated, stretch=stretch)])
    match = _match(sheet, circuit, seen, fitted)
    prior = priors.prior(match.chemistry, circuit, match.charge_v, fitted)
    prior.mean[CAPACITY] = np.log(match.capacity_share)
    if sheet.voltage_min_v and match.capacity_share == 1:
        # The rating ends at the cut-off, which may leave charge in the cell.
        hysteresis_v = np.interp(OCV_SOC, TABLE_SOC, prior.tables_v[HYSTERESIS_TERM].mean(axis=1))
        falling_v = prior.room_ocv_v - hysteresis_v
        left = np.interp(sheet.voltage_min_v + _RATING_DROP_V, falling_v, OCV_SOC)
        prior.mean[CAPACITY] = -np.log1p(-np.clip(left, 0, 0.05))
    if sheet.resistance_ohm:
        prior = _with_resistance(prior, sheet.resistance_ohm)
    cell = identify(prior, seen[seen.is_labelled]) if seen.is_labelled.any() else prior
    if seen.is_labelled.all():
        return cell
    return identify(prior, placed(seen, cell))


def _match(sheet: DataSheet, circuit: Circuit, seen: Observations, fitted: priors.Fitted) -> Match:
    chemistry, charge_v = sheet.chemistry, sheet.voltage_max_v
    if chemistry and charge_v:
        usual_v = priors.CHEMISTRIES[chemistry].charge_v
        if not _OF_ONE_CELL[0] < charge_v / usual_v < _OF_ONE_CELL[1]:
            raise UsageError(
                f"voltage_max_v is {charge_v:g}, and one {chemistry} cell is full near "
                f"{usual_v:g} V. State the limits of one cell, and --cells-in-series for a pack."
            )
    if not seen.is_level.any():
        if not chemistry:
            raise UsageError(
                "There is no log to tell the cell's chemistry from. Give it, as in --chemistry nmc."
            )
        return Match(0.0, chemistry, charge_v, 1.0)
    found = matches(seen, circuit, charge_v, fitted)
    stated = next(match for match in found if chemistry in (None, match.chemistry))
    if stated.log_evidence < found[0].log_evidence - _CLEAR_LOG_ODDS:
        like = "no usual cell" if found[0].chemistry == priors.OTHER else found[0].chemistry
        raise UsageError(
            f"The voltages are not those of one {chemistry} cell: they look like {like}. "
            "Correct --chemistry, or give --cells-in-series for a pack."
        )
    return stated


def _with_resistance(prior: CellModel, resistance_ohm: float) -> CellModel:
    """It is taken as the instant resistance of a half-full cell at 25 °C."""
    at, slopes = bilinear(TABLE_SOC, np.array([0.5]), np.array([REFERENCE_C])), 0 * prior.mean
    for term in (OHMIC, BUTLER_VOLMER):
        slopes[OCV_KNOTS + term * TABLE_KNOTS :][:TABLE_KNOTS] = at.toarray()
    slopes *= prior.values
    cross = prior.covariance @ slopes / (usual_v := slopes.sum())
    gain = cross / (slopes @ cross / usual_v + _STATED_RESISTANCE**2)
    surprise = np.log(resistance_ohm * prior.circuit.capacity_ah / usual_v)
    mean, covariance = prior.mean + gain * surprise, prior.covariance - np.outer(gain, cross)
    return replace(prior, mean=mean, covariance=covariance)
