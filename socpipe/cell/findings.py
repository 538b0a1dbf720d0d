"""What a cell model tells its owner: how the tested cells compare, and which test to run next."""

from collections.abc import Sequence

import numpy as np

from socpipe.arrays import Array
from socpipe.cell.identification import usual_mismatch_v
from socpipe.cell.model import TABLE_SOC, TEMPERATURE_C, CellModel, temperature_gains
from socpipe.cell.observations import cell_names, run_circuit
from socpipe.cell.tables import knot_derivatives, service_steps
from socpipe.history import LabelledTest
from socpipe.runtime.card import Findings, Sister
from socpipe.runtime.ecm import CHARGING, HYSTERESIS_TERM, OHMIC, REFERENCE_C
from socpipe.runtime.resample import CURRENT_SPREAD

_SERVICE_C = {-5.0: 0.5, 5.0: 1.0, 15.0: 2.0, 25.0: 3.0, 35.0: 2.0}
"""How much of its life a product is taken to spend at each temperature."""
_LOADS_A_KNOT = 6


def findings(cell: CellModel, tests: Sequence[LabelledTest], has_temperature: bool) -> Findings:
    sisters = []
    for name, (capacity, resistance) in zip(cell_names(tests), np.exp(cell.sisters), strict=False):
        counted_ah = max(test.capacity_ah for test in tests if (test.cell or "") == name)
        capacity_ah = counted_ah * cell.capacity_share * capacity
        sisters.append(Sister(name=name, capacity_ah=capacity_ah, resistance_ratio=resistance))
    narrowed, test = _best_test(cell, _SERVICE_C if has_temperature else {REFERENCE_C: 1.0})
    return Findings(
        chemistry=cell.chemistry,
        next_test=test,
        next_test_narrows=narrowed,
        sisters=sisters if len(sisters) > 1 else [],
    )


def _best_test(cell: CellModel, service_c: dict[float, float]) -> tuple[float, str]:
    """The one that would most shrink the error of the SoC that a voltage in service implies."""
    steps = service_steps(cell.circuit)
    terms, _, load = run_circuit(cell.circuit, steps, np.zeros(len(steps)))
    terms, by_parameter, by_soc = np.c_[load, terms], *knot_derivatives(cell)
    is_charge = (terms[:, 1 + CHARGING] > 0.1) & (terms[:, 1 + OHMIC] > 0)
    slow = np.outer([-0.05, 0.05], terms[is_charge][-1] / terms[is_charge][-1, 0])
    slow[:, 1 + HYSTERESIS_TERM], slow[0, 1 + CHARGING] = (-1, 1), 0
    at_rest_v, per_load_v = (cell.mismatch * usual_mismatch_v(cell)).reshape(2, -1, 1)

    def voltages(loads: Array, temperature_c: float) -> tuple[Array, Array, Array]:
        """At each knot and load: the derivatives, the mismatch's variance, and the slope."""
        loads = loads[np.linspace(0, len(loads) - 1, _LOADS_A_KNOT).astype(int)]
        knots = np.flatnonzero(np.tile(temperature_c == TEMPERATURE_C, len(TABLE_SOC)))[2:-1]
        gain = temperature_gains(cell.circuit, np.array(temperature_c))
        own = np.c_[np.ones(len(loads)), loads[:, 1], gain * loads[:, 2:]]
        variance = at_rest_v[knots] ** 2 + (per_load_v[knots] * loads[:, 0]) ** 2
        slope_v = by_soc[knots, :1].clip(0.2 * by_soc[knots, 0].mean()).repeat(len(loads))
        return np.vstack(own @ by_parameter[knots]), variance.ravel(), slope_v

    drive = terms[steps[:, CURRENT_SPREAD] > 0]
    tests = {("a discharge and a charge at C/20", REFERENCE_C): voltages(slow, REFERENCE_C)}
    for c in service_c:
        tests["a drive cycle to train on, from full to empty", c] = voltages(drive, c)
        tests["a charge from empty to full", c] = voltages(terms[is_charge], c)
    in_service = zip(*(voltages(terms, c) for c in service_c), strict=True)
    used, mismatch, slope_v = map(np.concatenate, in_service)
    weight = np.repeat(list(service_c.values()), len(used) // len(service_c)) / slope_v
    spread = used @ cell.covariance
    variance = (spread * used).sum(axis=1) + mismatch

    def narrowed(jacobian: Array, noise: Array, _: Array) -> float:
        shared = spread @ jacobian.T
        own = jacobian @ cell.covariance @ jacobian.T + np.diag(2 * noise)
        left = variance - (shared * np.linalg.solve(own, shared.T).T).sum(axis=1)
        return float(1 - weight @ np.sqrt(left) / (weight @ np.sqrt(variance)))

    # A test at room temperature needs no chamber, so another must be clearly better.
    gains = {test: narrowed(*measured) for test, measured in tests.items()}
    what, c = max(gains, key=lambda test: gains[test] * (1.1 if test[1] == REFERENCE_C else 1))
    return gains[what, c], f"{what}, at {c:g} °C"
