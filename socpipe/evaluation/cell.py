"""The cell that a model has identified, measured as a lab would measure the real one.

Every table comes from a simulated rest or pulse, so it holds for any form of the ECM.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from socpipe.arrays import Array
from socpipe.evaluation.results import C_RATE_EDGES, ROOM_C, SOC_BANDS, CellTables, Condition
from socpipe.history import LabelledTest
from socpipe.runtime.card import ValidRange
from socpipe.runtime.ecm import Ecm
from socpipe.runtime.estimator import Estimator, estimate_signals, spec_of
from socpipe.runtime.resample import CURRENT, ELAPSED, STEP_WIDTH, TEMPERATURE
from socpipe.training.replay import respond

PULSE_S = 10.0
_LONG_PULSE_S = 600.0
_SOC_STEP = 0.025
_USUAL_C = (-40.0, -30.0, -20.0, -10.0, 0.0, 10.0, ROOM_C, 40.0, 50.0, 60.0)
_NEAR_C, _LIGHT_C_RATE = 5.0, 0.1


def ecm_of(estimator: Estimator) -> Ecm | None:
    """None for an estimator that only learns, such as gru."""
    return next((stage.ecm for stage in spec_of(estimator).core if hasattr(stage, "ecm")), None)


def as_estimated(estimator: Estimator, tests: Iterable[LabelledTest]) -> Iterator[LabelledTest]:
    """Tests without labels get the model's own SoC, to say where they lie. It scores nothing."""
    for test in tests:
        if not test.labelled.any():
            soc, lower, upper = estimate_signals(estimator, test.signals)
            # While the filter is still searching, it passes through SoC that the cell never had.
            test = replace(test, reference_soc=np.where(upper - lower < 2 / SOC_BANDS, soc, np.nan))
        yield test


def cell_tables(ecm: Ecm, valid: ValidRange, training: Sequence[Condition]) -> CellTables:
    """Over the temperatures of training. Pulses are 1C, or training's strongest."""
    soc = np.arange(0, 1 + _SOC_STEP / 2, _SOC_STEP).round(3)
    soc = soc[(soc > ecm.soc_axis[0] - _SOC_STEP) & (soc < ecm.soc_axis[-1] + _SOC_STEP)]
    temperatures_c = _temperatures_c(valid)
    grid = list(product(temperatures_c, soc))

    def table(values: ArrayLike) -> list[list[float]]:
        rows: list[list[float]] = np.reshape(values, (-1, len(soc))).round(6).tolist()
        return rows

    def resistance_ohm(current_a: float, duration_s: float) -> list[list[float]] | None:
        if abs(current_a) < 0.04 * capacity_ah:
            return None
        return table([pulse_ohm(ecm, at, c, current_a, [duration_s])[0] for c, at in grid])

    capacity_ah = ecm.circuit.capacity_ah
    discharge_a, charge_a = np.clip([-capacity_ah, capacity_ah], *valid.current_a)
    discharge_a, charge_a = min(discharge_a, 0.0), max(charge_a, 0.0)
    rests = np.vstack([constant_steps(0.0, [PULSE_S], celsius) for celsius, _ in grid])
    at_rest = np.tile(soc, len(temperatures_c))
    charged_v, discharged_v = (respond(ecm, side, rests, at_rest)[0] for side in (1.0, -1.0))
    shown = [[_shown(at, c, training) for at in soc.tolist()] for c in temperatures_c]
    tested = {name: [[each[name] for each in row] for row in shown] for name in shown[0][0]}
    return CellTables(
        soc=soc.tolist(),
        temperatures_c=temperatures_c if valid.temperature_c else [None],
        tested=tested.pop("ocv_v"),
        tested_by_table=tested,
        ocv_v=table((charged_v + discharged_v) / 2),
        hysteresis_v=table((charged_v - discharged_v) / 2),
        discharge_a=discharge_a,
        charge_a=charge_a,
        discharge_10s_ohm=resistance_ohm(discharge_a, PULSE_S),
        discharge_600s_ohm=resistance_ohm(discharge_a, _LONG_PULSE_S),
        charge_10s_ohm=resistance_ohm(charge_a, PULSE_S),
    )


def _temperatures_c(valid: ValidRange) -> list[float]:
    """The usual ones within the range of training, and its ends where they are far from those."""
    lowest_c, highest_c = valid.temperature_c or (ROOM_C, ROOM_C)
    chosen_c = [c for c in _USUAL_C if lowest_c - _NEAR_C / 2 <= c <= highest_c + _NEAR_C / 2]
    for end_c in (lowest_c, highest_c):
        if all(abs(end_c - c) > _NEAR_C for c in chosen_c):
            chosen_c.append(float(round(end_c)))
    return sorted(chosen_c)


def _shown(soc: float, temperature_c: float, training: Sequence[Condition]) -> dict[str, bool]:
    """For each table: whether training had, near this point, a load that can measure it."""
    near = [
        each
        for each in training
        if abs(soc * SOC_BANDS - each.soc_band - 0.5) <= 0.501
        and (each.temperature_c is None or abs(each.temperature_c - temperature_c) <= _NEAR_C)
    ]
    given = [each for each in near if C_RATE_EDGES[each.c_rate_band + 1] <= -_LIGHT_C_RATE]
    taken = [each for each in near if C_RATE_EDGES[each.c_rate_band] >= _LIGHT_C_RATE]

    def met(conditions: Iterable[Condition], least_s: float = 60.0) -> bool:
        return sum(each.duration_s for each in conditions) >= least_s

    # A steady load cannot tell the open-circuit voltage from the drop that it causes.
    ocv = met(set(near) - {each for each in given + taken if not each.follows_a_step})
    both_ways = (met(e for e in near if e.phase == phase) for phase in ("driving", "charging"))
    return {
        "ocv_v": ocv,
        "hysteresis_v": ocv and all(both_ways),
        "discharge_10s_ohm": met((each for each in given if each.follows_a_step), PULSE_S / 2),
        "charge_10s_ohm": met((each for each in taken if each.follows_a_step), PULSE_S / 2),
        "discharge_600s_ohm": ocv and met(given),
    }


def pulse_ohm(
    ecm: Ecm, soc: float, temperature_c: float, current_a: float, times_s: Sequence[float]
) -> Array:
    """Overpotential over current at each time after a step from rest, with the SoC held."""
    # A step without length gives the voltage at that moment.
    lengths_s = np.c_[np.diff(times_s, prepend=0), np.zeros(len(times_s))].ravel().tolist()
    steps = constant_steps(current_a, lengths_s, temperature_c)
    loaded_v, open_v, _ = respond(ecm, 0.0, steps, np.full(len(steps), soc))
    return np.asarray((loaded_v - open_v)[1::2] / current_a)


def constant_steps(current_a: float, lengths_s: Sequence[float], temperature_c: float) -> Array:
    steps = np.zeros((len(lengths_s), STEP_WIDTH))
    steps[:, ELAPSED], steps[:, [CURRENT, TEMPERATURE]] = lengths_s, (current_a, temperature_c)
    return steps
