import numpy as np
import pytest

from socpipe.features.episodes import to_episodes
from socpipe.features.resample import AGE, VOLTAGE
from socpipe.model.cell.model import STATES, CellModel, advance_state, expected_voltage
from socpipe.model.fused import filter
from socpipe.model.fused.trust import Trust
from tests.estimators.simulated import labelled


@pytest.mark.parametrize("share", [-0.05, 0.0, 0.05])
def test_the_filter_finds_a_resistance_that_differs_from_the_models(fitted, share):
    cell = CellModel.from_weights(fitted("fused")._weights)
    steps = to_episodes([labelled()], fitted("fused")._sampling).steps[:300]
    truth, soc = np.zeros(STATES), []
    truth[0] = 0.95
    for step in steps:
        if step[AGE] > 0:
            advance_state(cell.capacity_ah, truth, step)
        expected = expected_voltage(cell, truth, step, np.empty(STATES))
        polarisation_v = expected.terminal_v - expected.open_circuit_v
        step[VOLTAGE] = expected.terminal_v + share * polarisation_v
        soc.append(truth[0])
    state, covariance = filter.new_belief()
    trust = Trust(resistance=0.1, resistance_lasts_s=1e6)
    filter.run(cell, trust, state, covariance, steps, np.array(soc), np.full(len(soc), 0.01))
    assert state[filter.RESISTANCE] == pytest.approx(share, abs=0.01)


def test_a_shorter_stored_trust_keeps_its_values_and_has_no_resistance_state():
    stored = np.arange(1.0, 16.0)
    trust = Trust.from_weights({"trust": stored})
    assert list(trust[:15]) == stored.tolist()
    assert (trust.resistance, trust.rc_doubt) == (0, 1)
