import numpy as np
import pytest

from socpipe.runtime.ecm import STATES, advance_state, expected_voltage
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.fused_1 import FUSED_1, RESISTANCE, Fused1, Noise
from socpipe.runtime.resample import AGE, VOLTAGE
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, OUTPUTS
from socpipe.training.episodes import to_episodes
from tests.estimators.simulated import labelled


@pytest.mark.parametrize("share", [-0.05, 0.0, 0.05])
def test_the_filter_finds_a_resistance_that_differs_from_the_models(fitted, share):
    cell = spec_of(fitted("ekf")).core[0].ecm
    steps = to_episodes([labelled()], spec_of(fitted("ekf")).sampling).steps[:300]
    truth, soc = np.zeros(STATES), []
    truth[0] = 0.95
    for step in steps:
        if step[AGE] > 0:
            advance_state(cell.circuit, truth, step)
        expected = expected_voltage(cell, truth, step, np.empty(STATES))
        polarisation_v = expected.terminal_v - expected.open_circuit_v
        step[VOLTAGE] = expected.terminal_v + share * polarisation_v
        soc.append(truth[0])
    fused = Fused1(cell, Noise(resistance=0.1, resistance_time_constant_s=1e6))
    state, outputs = FUSED_1.new_state(fused), np.zeros((len(soc), len(OUTPUTS)))
    outputs[:, OUT_SOC], outputs[:, OUT_DEVIATION] = soc, 0.01
    FUSED_1.run(fused, state, steps, outputs)
    assert state.mean[RESISTANCE] == pytest.approx(share, abs=0.01)
