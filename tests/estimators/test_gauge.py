"""The gauge, against a simulated cell that is run until its voltage ends the discharge."""

import numpy as np
import polars as pl
import pytest

from socpipe import SocpipeError, columns
from socpipe.simulation import SimulatedCell
from socpipe.simulation.cell import respond
from tests.estimators.simulated import constant_load, log
from tests.estimators.test_field_faults import TRUTH, spoiled

# Well above the simulator's own cut-off, so that load and cold decide where the cell is empty.
LIMITS_V = (3.2, 4.2)


def gauged(fitted, frame):
    reached = (frame[columns.VOLTAGE] <= LIMITS_V[0]).arg_true()
    frame = frame[: reached[0] + 1] if len(reached) else frame
    return frame.hstack(
        fitted("fused").estimate(frame, gauge=True, voltage_limits_v=LIMITS_V)[:, 1:]
    )


@pytest.mark.parametrize(("current_a", "celsius"), [(-1.0, 25), (-3.0, 25), (-4.5, 10)])
def test_it_foretells_the_cut_off_from_half_way_and_shows_0_there(fitted, current_a, celsius):
    found = gauged(fitted, constant_load(current_a, celsius))
    half = found.height // 2
    assert found["time_to_empty_second"][half] == pytest.approx(found.height - half, rel=0.05)
    assert found["displayed_soc"][0] > 0.95
    assert found["displayed_soc"][half] == pytest.approx(0.5, abs=0.05)
    assert found["displayed_soc"][-1] == 0 < found[columns.SOC][-1] - 0.05


def test_on_a_sound_drive_the_display_moves_only_with_the_current(fitted):
    found = gauged(fitted, log())
    current_a = found[columns.CURRENT].to_numpy()
    charge = (current_a[1:] + current_a[:-1]) / 2 / (3600 * 3.0)
    moved = np.diff(found["displayed_soc"])
    assert moved[charge <= 0].max() < 1e-9 and np.abs(moved).max() < 0.01


def test_the_display_does_not_jump_with_the_estimate(fitted):
    step_v = pl.when(pl.row_index() > 300).then(0.1).otherwise(0.0)
    found = gauged(fitted, log()[500:2500].with_columns(pl.col(columns.VOLTAGE) + step_v))
    soc, shown = (found[name].diff().abs().max() for name in (columns.SOC, "displayed_soc"))
    assert shown < min(0.02, soc / 2)


def standby(true_a, read_a, days, start_soc=0.9):
    demand_a = np.full(days * 360, true_a)
    cell = respond(SimulatedCell(), demand_a, 240.0, 25, start_soc)
    signals = np.c_[240 * np.arange(len(demand_a)), cell.voltage_v, 0 * demand_a + read_a]
    frame = pl.DataFrame(signals, columns.REQUIRED, orient="row")
    return frame.with_columns(**{columns.SURFACE_TEMPERATURE: 25.0, TRUTH: cell.soc})


FAULTS = {
    "an offset in standby": lambda: standby(0.0, -0.003, 28, 0.6),
    "an offset when full": lambda: standby(0.0, -0.02, 5, 1.0),
    "an unseen drain": lambda: standby(-0.012, 0.0, 6),
    "samples hours apart": lambda: constant_load(-0.15)[25:55_000:7200],
    "a dead current sensor": lambda: spoiled(log()[:3000], 600, 1e9, **{columns.CURRENT: np.nan}),
    "a swapped cell": lambda: pl.concat(
        [
            one := standby(0.0, 0.0, 1, 0.3),
            standby(0.0, 0.0, 1)[:4].with_columns(
                pl.col(columns.TIME) + one[columns.TIME][-1] + 10
            ),
        ]
    ),
    "a dip to the cut-off": lambda: spoiled(
        constant_load(-1.0)[:5000], 4000, 4006, **{columns.CURRENT: -30.0, columns.VOLTAGE: 2.4}
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_display_follows_the_estimate(fitted, fault):
    frame = FAULTS[fault]()
    last = fitted("ekf").estimate(frame, gauge=True).row(-1, named=True)
    assert last["displayed_soc"] == pytest.approx(last["soc"], abs=0.08)
    assert last["displayed_soc"] == pytest.approx(frame[TRUTH][-1], abs=0.1)


def test_a_load_of_a_thousand_hours_has_a_time_to_empty(fitted):
    found = fitted("ekf").estimate(standby(-0.003, -0.003, 1), gauge=True)
    assert found["time_to_empty_second"].to_numpy() / 3600 == pytest.approx(890, rel=0.1)


def test_a_charge_brings_the_display_to_full_and_has_no_time_to_empty(fitted):
    found = gauged(fitted, constant_load(1.5, start_soc=0.3))
    assert found["displayed_soc"].is_sorted()
    assert found["displayed_soc"][-1] > 0.99
    assert found["time_to_empty_second"].is_null().all()


def test_a_new_steady_load_replaces_the_old_one_within_minutes(fitted):
    demand_a = np.repeat([-0.6, -3.0], 3000)
    cell = respond(SimulatedCell(), demand_a, 1.0, 25, 0.99)
    signals = np.c_[np.arange(6000), cell.voltage_v, demand_a, cell.temperature_c]
    frame = pl.DataFrame(signals, (*columns.REQUIRED, columns.SURFACE_TEMPERATURE), orient="row")
    found = gauged(fitted, frame)
    assert found["time_to_empty_second"][3300] == pytest.approx(found.height - 3300, rel=0.05)


@pytest.mark.parametrize(
    ("soc", "celsius", "column", "limit_v"),
    [(0.4, 25, "discharge", 3.2), (0.4, 12, "discharge", 3.2), (0.8, 25, "charge", 4.2)],
)
def test_a_pulse_at_the_power_limit_ends_at_the_voltage_limit(
    fitted, soc, celsius, column, limit_v
):
    rested = constant_load(-1.0, celsius, start_soc=soc)[:20]
    current_a = gauged(fitted, rested)[f"{column}_limit_watt"][-1] / limit_v
    pulse_a = np.full(101, current_a if column == "charge" else -current_a)
    ended_v = respond(SimulatedCell(voltage_max_v=9), pulse_a, 0.1, celsius, soc).voltage_v[-1]
    assert ended_v == pytest.approx(limit_v, abs=0.05)


def test_it_changes_no_estimate_and_needs_a_circuit(fitted):
    plain = fitted("fused").estimate(log())
    assert plain.width == 4
    assert fitted("fused").estimate(log(), gauge=True).select(plain.columns).equals(plain)
    with pytest.raises(SocpipeError, match="gru has none"):
        fitted("gru").estimate(log(), gauge=True)
