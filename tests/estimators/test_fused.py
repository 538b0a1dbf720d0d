"""The filter's parts, against closed forms and finite differences."""

import numpy as np
import pytest
from scipy import stats

from socpipe.cell.priors import prior
from socpipe.cell.reduction import reduced
from socpipe.cell.tables import to_ecm
from socpipe.errors import SocpipeError
from socpipe.runtime import kalman
from socpipe.runtime.belief import (
    FADE,
    IMPLAUSIBLE,
    LAST_V,
    LEADS,
    OFFSET,
    RESISTANCE,
    Fused,
    Noise,
    Sensors,
    states_without_variance,
)
from socpipe.runtime.cold_start import ColdStart, first_guess
from socpipe.runtime.ecm import (
    HYSTERESIS,
    OHMIC,
    SOC,
    Circuit,
    advance_state,
    expected_voltage,
    locate,
    polarisation_v,
    rested_state,
    terminal_v,
    write_slopes,
)
from socpipe.runtime.estimator import spec_of
from socpipe.runtime.fused import FUSED
from socpipe.runtime.monitor import watch_fit
from socpipe.runtime.resample import (
    AGE,
    COUNT_VARIANCE,
    CURRENT,
    CURRENT_TREND,
    ELAPSED,
    GAP,
    STEP_WIDTH,
    UNWATCHED,
    VOLTAGE,
)
from socpipe.runtime.stage import OUT_DEVIATION, OUT_SOC, OUTPUTS

CIRCUIT = Circuit(1.0)


@pytest.fixture(scope="module")
def known():
    """The usual NMC cell, known to a millivolt."""
    ecm = to_ecm(prior("nmc", CIRCUIT))
    errors = np.zeros_like(ecm.errors)
    errors[:, :, 0] = 0.001
    return ecm._replace(errors=errors, warp_covariance=0 * ecm.warp_covariance, spreads=np.zeros(3))


def step_of(current=0.0, elapsed_s=10.0, voltage_v=3.7, trend=0.0):
    step = np.zeros(STEP_WIDTH)
    step[AGE : CURRENT_TREND + 1] = elapsed_s, elapsed_s, voltage_v, current, 17.0, 0.0, trend
    return step


def driven(ecm, soc=0.9, ratio=1.0, fade=0.0, offset=0.0, count=600):
    """The steps of a cell that obeys the circuit, and its SoC after each."""
    currents = np.repeat(np.random.default_rng(0).normal(-0.4, 0.5, count // 4), 4)
    steps = np.array([step_of(current) for current in currents])
    steps[0, [ELAPSED, CURRENT]], steps[:, AGE] = 0, 10 * np.arange(count)
    state, socs = rested_state(ecm.circuit), []
    state[[SOC, HYSTERESIS]] = soc, ecm.usual_hysteresis
    for step in steps:
        expected = expected_voltage(ecm, state, step)
        step[VOLTAGE] = expected.open_circuit_v + ratio * polarisation_v(expected)
        advance_state(ecm.circuit, state, step)
        state[SOC] += fade * step[CURRENT] * step[ELAPSED] / 3600
        socs.append(state[SOC])
    steps[:, CURRENT] += offset
    return steps, np.array(socs)


def run(fused, steps):
    state, outputs = FUSED.new_state(fused), np.zeros((len(steps), len(OUTPUTS)))
    FUSED.run(fused, state, steps, outputs)
    return state, outputs


def test_the_filter_has_at_most_40_constants():
    assert sum(len(kind._fields) for kind in (Noise, ColdStart)) <= 40


def test_rc_currents_follow_a_ramp_as_the_closed_form_says():
    state, lag_s = rested_state(CIRCUIT), CIRCUIT.time_constants_s
    for first_s in range(0, 100, 10):  # 0.01 A more each second
        advance_state(CIRCUIT, state, step_of(0.01 * (first_s + 5), trend=0.1))
    np.testing.assert_allclose(state[-4:], 0.01 * (100 - lag_s * (1 - np.exp(-100 / lag_s))))


def test_a_steps_voltage_is_the_mean_of_its_moments(known):
    state = np.array([0.513, -0.5, 0.8, -1, -0.6, -0.3, -0.2])
    whole_v = terminal_v(expected_voltage(known, state, step_of(-1.5)))
    moments_v = []
    for _ in range(100):
        moments_v.append(terminal_v(expected_voltage(known, state, step_of(-1.5, 0.1))))
        advance_state(CIRCUIT, state, step_of(-1.5, 0.1))
    assert whole_v == pytest.approx(np.mean(moments_v), abs=5e-4)


def test_the_voltages_slopes_equal_finite_differences(known):
    state, step = np.array([0.513, -0.5, 0.8, -1, -0.6, 0.3, -0.2]), step_of(0.0, 1e-3)
    at, slopes = locate(known.soc_axis, known.temperature_axis, 0.513, 17.0), np.zeros(7)
    by_current_v = write_slopes(known, at, state, step, slopes)

    def rise(by_state, by_current=0.0):
        moved = expected_voltage(known, state + 1e-6 * by_state, step_of(1e-6 * by_current, 1e-3))
        return (terminal_v(moved) - terminal_v(expected_voltage(known, state, step))) / 1e-6

    for index in (HYSTERESIS, 3, 4, 5, 6):
        assert slopes[index] == pytest.approx(rise(np.eye(7)[index]), rel=1e-3)
    assert by_current_v == pytest.approx(rise(np.arange(7) > 2, 1.0), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_kalman_steps_equal_their_matrix_forms(seed):
    random = np.random.default_rng(seed)
    mean, h, root = random.normal(size=5), random.normal(size=5), random.normal(size=(5, 5))
    covariance, cross, kept = root @ root.T, np.empty(5), np.exp(-0.3)
    f = np.diag([1, 1, 1, 1, kept])
    f[0, 2] = 0.7
    x, p = f @ mean, f @ covariance @ f.T + np.diag([0, 0, 0, 0, 2 * (1 - kept**2)])
    gain = p @ h / (h @ p @ h + 0.5)

    kalman.couple(mean, covariance, 0, 2, 0.7)
    kalman.gauss_markov(mean, covariance, 4, 0.3, 2.0)
    kalman.correct(mean, covariance, cross, 1.5, kalman.project(covariance, h, cross) + 0.5)
    np.testing.assert_allclose(mean, x + 1.5 * gain)
    np.testing.assert_allclose(covariance, (np.eye(5) - np.outer(gain, h)) @ p)


def test_one_open_hypothesis_gives_the_mixture_of_its_two_cases(known):
    """With a flat curve and no error, a step measures nothing, and only averages the belief."""
    flat = known._replace(ocv_v=0 * known.ocv_v + 3.7)
    fused = Fused(flat, noise=Noise(least_chance=1e-9), sensors=Sensors(current_offset_c_rate=0.0))
    state = FUSED.new_state(fused)
    state.mean[[SOC, OFFSET]] = state.averaged[[SOC, OFFSET]] = 0.5, 0.03
    state.summary[LAST_V] = 3.7
    joint = np.array([[4e-4, -1.5e-4], [-1.5e-4, 1e-4]])
    state.covariance[np.ix_([SOC, OFFSET], [SOC, OFFSET])] = joint
    outputs = np.zeros(len(OUTPUTS))
    FUSED.advance(fused, state, step_of(0.01, 1e-9), outputs)

    noise, t = fused.noise, stats.t(fused.noise.freedom)
    evidence = t.pdf(0.03 / 0.01) / t.pdf(0) * noise.offset_c_rate / 0.01
    weights = np.array([evidence, noise.offset_odds]) / (evidence + noise.offset_odds)
    means, variances = np.array([0.5 + 1.5 * 0.03, 0.5]), np.array([4e-4 - 2.25e-4, 4e-4])
    assert 0.05 < weights[0] < 0.95
    assert outputs[OUT_SOC] == pytest.approx(weights @ means)
    mixed = weights @ (variances + (means - weights @ means) ** 2)
    assert outputs[OUT_DEVIATION] ** 2 == pytest.approx(mixed)


def test_the_first_guess_on_a_straight_curve_is_the_normal_posterior(known):
    tables_v, errors = np.zeros_like(known.tables_v), np.zeros_like(known.errors)
    tables_v[:, :, OHMIC], errors[:, :, 0] = 0.1, 0.03
    ocv_v = 3 + known.ocv_soc_axis[:, None] + 0 * known.ocv_v
    line = known._replace(ocv_v=ocv_v, tables_v=tables_v, errors=errors)
    step = step_of(-1.0, 0.0, voltage_v=3.45 - 0.1 * np.exp(0.02 * 8))
    guess = first_guess(line, ColdStart(), step, step[VOLTAGE])
    assert guess.soc == pytest.approx(0.45, abs=0.002)
    assert guess.variance**0.5 == pytest.approx(0.03, rel=0.35)
    assert guess.full < 1e-6


@pytest.mark.parametrize(
    ("fault", "index", "value"),
    [
        *(({"ratio": 1 + more}, RESISTANCE, more) for more in (0.15, 0.3)),
        ({"offset": 0.06}, OFFSET, 0.06),
        ({}, FADE, 0.0),
    ],
)
def test_it_finds_the_fault_that_there_is_and_invents_no_other(known, fault, index, value):
    steps, soc = driven(known, **fault)
    state, outputs = run(Fused(known), steps)
    expected = np.zeros(len(state.mean))
    expected[index] = value
    np.testing.assert_allclose(
        state.averaged[FADE : OFFSET + 1], expected[FADE : OFFSET + 1], atol=0.03
    )
    assert state.averaged[OFFSET] == pytest.approx(expected[OFFSET], abs=0.015)
    assert abs(outputs[-1, OUT_SOC] - soc[-1]) < 2 * outputs[-1, OUT_DEVIATION] < 0.03


@pytest.mark.parametrize("soc", [1.0, 0.97, 0.8])
def test_a_start_is_taken_for_full_only_if_it_is(known, soc):
    steps, truth = driven(known, soc, count=200)
    assert run(Fused(known), steps)[1][-1, OUT_SOC] == pytest.approx(truth[-1], abs=0.004)


def test_an_empty_lfp_cell_that_wakes_above_its_plateau_is_not_taken_to_be_where_it_was():
    fused = Fused(to_ecm(prior("lfp", CIRCUIT)))
    steps = driven(fused.ecm, 0.5, count=500)[0]
    woken = step_of(elapsed_s=0.0, voltage_v=3.38)
    woken[[GAP, UNWATCHED]] = 7200, 1
    outputs = run(fused, np.vstack([steps, woken]))[1]
    assert outputs[-2, OUT_SOC] < 0.1
    assert outputs[-1, OUT_SOC] == pytest.approx(
        run(fused, np.array([step_of(0, 0, 3.38)]))[1][0, 0], abs=0.05
    )


def test_a_wrong_first_voltage_is_forgotten_within_a_minute(known):
    steps, soc = driven(known, count=100)
    steps[0, VOLTAGE] -= 0.3
    state, outputs = run(Fused(known), steps)
    assert np.abs(outputs[6:, OUT_SOC] - soc[6:]).max() < 0.02
    assert np.abs(state.averaged[FADE : OFFSET + 1]).max() < 0.03


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_stays_positive_through_gaps_and_nonsense(known, seed):
    random, (steps, _) = np.random.default_rng(seed), driven(known, count=300)
    steps[random.integers(300, size=20), VOLTAGE] += random.normal(0, 0.3, 20)
    for row in random.integers(1, 300, size=5):
        steps[row, [AGE, ELAPSED, GAP]] = 0, 0, 10 ** random.uniform(2.5, 7)
    state, outputs = run(Fused(known), steps)
    assert np.isfinite(outputs).all()
    assert np.linalg.eigvalsh(state.covariance).min() > -1e-9


def test_a_circuit_of_five_pairs_is_refused(fitted):
    with pytest.raises(SocpipeError, match="has 5 RC pairs"):
        spec_of(fitted("ekf")).with_values({"fused.ecm.circuit.time_constants_s": np.ones(5)})


def test_a_reduced_circuit_knows_how_far_it_is_from_the_full_one():
    full = to_ecm(prior("nmc", CIRCUIT))
    steps, soc = driven(full)
    _, outputs = run(Fused(reduced(full)), steps)
    assert abs(outputs[-1, OUT_SOC] - soc[-1]) < min(0.02, 2 * outputs[-1, OUT_DEVIATION])


def test_a_reduced_filter_keeps_no_variance_where_its_c_has_no_room_for_any():
    full = to_ecm(prior("nmc", CIRCUIT))
    small, steps = Fused(reduced(full)), driven(full)[0]
    steps[5:, COUNT_VARIANCE] = 1.0
    for last in (1, 10, len(steps)):
        has_variance = run(small, steps[:last])[0].covariance.any(axis=0)
        assert tuple(np.flatnonzero(~has_variance)) == states_without_variance(small)


def test_a_circuit_of_two_pairs_runs_in_the_same_filter():
    small = to_ecm(prior("nmc", Circuit(1.0, np.array([20.0, 400.0]))))
    steps, soc = driven(small)
    state, outputs = run(Fused(small), steps)
    assert len(state.mean) == len(FUSED.new_state(Fused(to_ecm(prior("nmc", CIRCUIT)))).mean) - 2
    assert outputs[-1, OUT_SOC] == pytest.approx(soc[-1], abs=0.02)


@pytest.mark.parametrize(("leads_v", "is_plausible"), [(-0.05, True), (0.05, False)])
def test_more_resistance_and_leads_below_zero_are_not_two_faults(known, leads_v, is_plausible):
    belief = FUSED.new_state(fused := Fused(known))
    belief.averaged[[FADE, RESISTANCE, LEADS]] = 0.53, 0.3, leads_v
    watch_fit(fused, belief, step_of(-0.5), 0.0)
    assert (belief.summary[IMPLAUSIBLE] == 0) == is_plausible
