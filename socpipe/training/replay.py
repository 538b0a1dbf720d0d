"""The circuit's voltage under a given current, temperature and SoC."""

import numpy as np

from socpipe.arrays import Array
from socpipe.runtime import ecm as circuit
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import HYSTERESIS, Ecm
from socpipe.runtime.resample import CURRENT, ELAPSED, TEMPERATURE
from socpipe.training.episodes import Episodes

_CHARGED_SOC = 0.95


def replay(ecm: Ecm, episodes: Episodes) -> Array:
    """As `respond`, along the labels. Each episode begins rested, after a charge if nearly full."""
    voltages_v = []
    for each in episodes.each():
        soc = soc_within(each, ecm.circuit.read_at, ecm.circuit.capacity_ah)
        voltages_v.append(respond(ecm, 1.0 if soc[0] > _CHARGED_SOC else -1.0, each.steps, soc))
    return np.hstack(voltages_v)


def soc_within(episodes: Episodes, share: float, capacity_ah: float) -> Array:
    """When this share of each step has passed. Without a label, the cell is taken as half full."""
    rise = episodes.steps[:, CURRENT] * episodes.steps[:, ELAPSED] / (3600 * capacity_ah)
    return np.asarray(np.nan_to_num(episodes.soc, nan=0.5) - (1 - share) * rise)


@compiled
def respond(ecm: Ecm, hysteresis: float, steps: Array, soc: Array) -> Array:
    """(3, steps): the terminal voltage, the open-circuit voltage, and the former's deviation.

    `soc` is that in mid-step. The cell has rested, with `hysteresis` 1 after a whole charge.
    """
    state = np.zeros(circuit.FIRST_OWN + len(ecm.circuit.time_constants_s))
    voltages_v, terms = np.empty((3, len(steps))), np.empty(ecm.tables_v.shape[2])
    state[HYSTERESIS] = hysteresis
    for row in range(len(steps)):
        circuit.write_terms(ecm.circuit, state, steps[row], terms)
        expected = circuit.voltage_of(ecm, soc[row], steps[row, TEMPERATURE], terms)
        variance = circuit.error_variance_at(ecm, soc[row], state, steps[row], terms)
        voltages_v[0, row], voltages_v[2, row] = circuit.terminal_v(expected), variance**0.5
        voltages_v[1, row] = expected.open_circuit_v
        circuit.advance_state(ecm.circuit, state, steps[row])
    return voltages_v
