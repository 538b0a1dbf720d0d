"""A stream that is cut by a reboot."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socpipe import columns
from socpipe.export import export_model
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.simulation import SimulatedCell, simulate
from tests.estimators.simulated import log
from tests.export.running import origin, run_driver, samples_of

UNKNOWN = (0.5, 0.0, 1.0)


def fresh(estimator, **changed):
    return Estimator(estimator.card, spec_of(estimator).with_values(changed))


def stream(estimator, samples):
    return [estimator.step(*sample) for sample in samples]


def is_cold(estimator):
    return estimator.step(float("nan"), 0.0, 25.0, 0.0) == UNKNOWN


@pytest.fixture(scope="module")
def saved(fitted):
    running = fresh(fitted("fused"))
    stream(running, samples_of(log())[:505])
    return running.save_state()


@pytest.mark.parametrize("kind", ["fused", "pf"])
def test_a_restored_state_goes_on_as_if_nothing_had_happened(fitted, kind):
    before, after, samples = fresh(fitted(kind)), fresh(fitted(kind)), samples_of(log())
    stream(before, samples[:205])
    assert after.restore_state(before.save_state() + b"\xff" * 100)
    assert stream(after, samples[205:400]) == stream(before, samples[205:400])


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7))
def test_a_torn_state_is_refused_and_leaves_a_cold_start(fitted, saved, where, bit):
    place, model = int(where**4 * len(saved)), fresh(fitted("fused"))
    flipped = saved[:place] + bytes([saved[place] ^ 1 << bit]) + saved[place + 1 :]
    for torn in (saved[:place], flipped):
        assert model.restore_state(saved) and not is_cold(model)
        assert not model.restore_state(torn) and is_cold(model)
        assert not model.inherit_capacity(torn)


def test_a_model_that_differs_in_one_constant_refuses_it(fitted, saved):
    other = fresh(fitted("fused"), **{"interval.scale": 1.234})
    assert not other.restore_state(saved) and is_cold(other)


def test_a_newer_model_inherits_the_capacity_in_python_and_in_c(fitted, tmp_path):
    old, new = fresh(fitted("fused")), fresh(fitted("fused"), **{"interval.scale": 1.234})
    faded = simulate("mixed", 25, seed=1, cell=SimulatedCell(capacity_ah=2.5))
    faded = pl.concat([faded, faded.with_columns(pl.col(columns.TIME) + 40_000)])
    stream(old, samples_of(faded))
    learned_ah = old.estimate(faded, health=True)["capacity_ah"][-1]
    assert learned_ah == pytest.approx(2.5, abs=0.15)
    assert new.inherit_capacity(old.save_state()) and is_cold(new)
    assert not fresh(fitted("gru")).inherit_capacity(old.save_state())

    drive = simulate("urban", 25, seed=2, cell=SimulatedCell(capacity_ah=2.5))[:1500]
    heir = np.array(stream(new, samples_of(drive)))[:, 0]
    truth = drive["reference_soc"].to_numpy()
    assert np.abs(heir - truth).mean() < np.abs(new.estimate(drive)["soc"] - truth).mean()

    export_model(new, origin(), "c", tmp_path)
    saved = f"(uint8_t[]){{{str(list(old.save_state()))[1:-1]}}}, {len(old.save_state())}"
    first = f"state.resampler[0] || socpipe_inherit_capacity(&state, {saved})"
    call = f"socpipe_step(({first}) ? &state : 0, row[0]"
    by_c = run_driver(tmp_path, "state", call, ["now.soc"], samples_of(drive))
    np.testing.assert_allclose(by_c[:, 0], heir, atol=5e-4)
