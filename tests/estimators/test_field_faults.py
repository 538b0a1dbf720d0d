"""What a gauge meets in a product: it is right, or it says that it is not, and it recovers."""

import numpy as np
import polars as pl
import pytest

import socpipe
from benchmarks.datasets import LG_HG2, load
from socpipe import columns
from socpipe.history import TrainingData
from socpipe.settings import Settings
from socpipe.simulation import simulate
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import CAPACITY_AH, constant_load, log
from tests.estimators.test_whole_life import FADED, TRUTH, YOUNG, covered, days, errors, outing

TIME, VOLTAGE, CURRENT = columns.REQUIRED


@pytest.fixture(scope="module", params=["ekf", "fused-small"])
def model(fitted, request):
    return fitted(request.param)


@pytest.fixture(scope="module")
def sheet():
    stated = Settings(capacity_ah=CAPACITY_AH, chemistry="nmc")
    return fit_estimator("ekf", TrainingData([], [], CAPACITY_AH), stated)


def spoiled(frame, first_s, last_s, **readings):
    within = pl.col(TIME).is_between(first_s, last_s)
    return frame.with_columns(
        pl.when(within).then(value).otherwise(name).alias(name) for name, value in readings.items()
    )


def rmse(found, frame):
    return np.sqrt(np.mean(errors(found, frame) ** 2))


def sure_and_wrong(found, frame):
    """The share of rows that fit, and are over three points off and outside their interval."""
    truth = frame[TRUTH].clip(upper_bound=1)
    missed = (truth < found["soc_lower"]) | (truth > found["soc_upper"])
    return (found["model_fits"] & missed & ((found["soc"] - truth).abs() > 0.03)).mean()


@pytest.mark.parametrize("period_s", [200, 301, 900, 7200])
def test_a_steady_load_is_followed_at_any_period(model, period_s):
    frame = constant_load(-0.15)[25::period_s]
    found = model.estimate(frame, health=True)
    assert frame[TRUTH][-1] < 0.15 and np.abs(errors(found, frame)).max() < 0.02
    assert found["model_fits"].all()


@pytest.mark.parametrize("period_s", [60, 310])
def test_a_thinly_sampled_drive_is_covered_and_a_hardware_counter_makes_it_exact(model, period_s):
    frame = log()[::period_s]
    assert covered(model.estimate(frame), frame) > 0.85
    steps = frame.select(
        *(VOLTAGE, CURRENT, columns.SURFACE_TEMPERATURE),
        *(pl.col(TIME).diff().fill_null(0), pl.col(TRUTH).diff() * CAPACITY_AH),
    )
    model.reset()
    soc = [model.step(*row[:4], charge_ah=row[4]).soc for row in steps.rows()]
    model.reset()
    assert np.sqrt(np.mean((soc - frame[TRUTH].to_numpy()) ** 2)) < 0.005


@pytest.mark.parametrize(
    ("sensor", "reading"),
    [(VOLTAGE, np.nan), (VOLTAGE, 0.0), (VOLTAGE, 3.9), (CURRENT, np.nan), (CURRENT, 0.0)],
)
def test_it_goes_on_with_the_other_sensor_and_says_which_is_missing(model, sensor, reading):
    frame = spoiled(log(), 600, 3000, **{sensor: reading})
    found = model.estimate(frame, health=True)
    late, after = slice(1200, 3000), slice(3400, None)
    for name in (VOLTAGE, CURRENT):
        assert (found[late][f"{name[:7]}_missing"] == (name == sensor)).all()
    assert rmse(found[late], frame[late]) < 0.04 and covered(found[late], frame[late]) > 0.9
    assert found[after]["model_fits"].all() and rmse(found[after], frame[after]) < 0.02


def test_a_current_that_reads_zero_is_noticed_on_a_light_drive(model):
    demand_a = np.repeat(np.random.default_rng(0).choice([-0.3, -1.5], 100), 40)
    frame = spoiled(simulate(demand_a, start_soc=0.9), 600, 1e9, **{CURRENT: 0.0})
    found = model.estimate(frame, health=True)
    assert found["current_missing"][1200:].all() and sure_and_wrong(found, frame) < 0.1


def test_a_current_that_dies_under_a_steady_load_is_noticed_with_only_a_data_sheet(sheet):
    frame = spoiled(simulate(np.full(5000, -1.0), start_soc=0.9), 1500, 1e9, **{CURRENT: 0.0})
    found = sheet.estimate(frame, health=True)
    assert found["current_missing"][1600:].all() and not found["current_missing"][:1500].any()


@pytest.mark.parametrize(("period_s", "noise_c_rate"), [(10, 0.02), (60, 0.005), (600, 0.01)])
def test_weeks_of_standby_teach_nothing_from_the_sensors_noise(model, period_s, noise_c_rate):
    rested = simulate(np.zeros(10), start_soc=0.55, noise=0)
    time_s = np.arange(0.0, 14 * 86_400, period_s)
    noise = np.random.default_rng(0).standard_normal((2, len(time_s)))
    readings = {
        VOLTAGE: rested[VOLTAGE][-1] + 0.003 * noise[0],
        CURRENT: noise_c_rate * CAPACITY_AH * noise[1],
        columns.SURFACE_TEMPERATURE: 25.0,
    }
    found = model.estimate(pl.DataFrame({TIME: time_s} | readings), health=True)
    last = found.row(-1, named=True)
    assert found["model_fits"].all() and last["soc_lower"] < 0.55 < last["soc_upper"]
    assert last["capacity_ah"] == pytest.approx(CAPACITY_AH, rel=0.03)
    assert last["resistance_ratio"] == pytest.approx(1, abs=0.05)


def test_leads_are_learned_from_the_first_load_after_a_long_rest(model):
    frame = simulate(np.r_[np.zeros(9000), np.tile(np.repeat([-1.5, 0.0], 30), 10)], start_soc=0.6)
    found = model.estimate(frame.with_columns(pl.col(VOLTAGE) + 0.05 * pl.col(CURRENT)))
    assert np.abs(errors(found, frame)[-300:]).max() < 0.02


def test_a_load_between_thin_samples_is_not_taken_for_a_dead_current_sensor(model):
    demand_a = np.tile(np.repeat([-1.0, -9.0, 0.0], [65, 54, 61]), 8)
    found = model.estimate(simulate(demand_a, start_soc=0.9)[::60], health=True)
    assert not found["current_missing"].any()


def test_a_hardware_counter_is_not_counted_twice_while_the_current_is_missing(model):
    frame = simulate(np.r_[np.zeros(60), np.full(3000, -1.5)], start_soc=0.9)[::5]
    model.reset()
    for time_s, voltage_v, current_a in frame.select(columns.REQUIRED).rows():
        read_a = current_a if time_s < 600 else np.nan
        last = model.step(voltage_v, read_a, 25.0, 5.0, charge_ah=current_a * 5 / 3600)
    model.reset()
    assert last.soc == pytest.approx(frame[TRUTH][-1], abs=0.03)


def test_a_device_that_wakes_only_between_its_loads_follows_the_voltage(model):
    demand_a = np.tile(np.repeat([0.0, -3.0, 0.0], [100, 300, 800]), 9)
    frame = simulate(demand_a)[50::1200]
    found = model.estimate(frame, health=True)
    assert frame[TRUTH][-1] < 0.4 and (frame[CURRENT] == 0).all()
    assert sure_and_wrong(found[2:], frame[2:]) == 0 and rmse(found, frame) < 0.04


@pytest.mark.parametrize("current_a", [-1.5, 1.5])
def test_a_dip_of_half_a_minute_does_not_leave_it_at_empty(sheet, current_a):
    clean = simulate(np.full(2000, current_a), start_soc=0.55)
    dipped = spoiled(clean, 600, 628, **{VOLTAGE: 0.75 * pl.col(VOLTAGE)})
    found, after = sheet.estimate(dipped, health=True), slice(900, None)
    assert covered(found[after], clean[after]) > 0.95 and rmse(found[after], clean[after]) < 0.12


@pytest.mark.parametrize("soc", [0.5, 0.75, 0.92])
def test_a_cell_that_is_met_on_its_charger_is_not_taken_to_be_fuller(real_data, soc):
    """Against the cycler's own count, back from the end of a charge at 1C."""
    path = next((real_data / "panasonic_18650pf").rglob("*25degC*/*Charge*"))
    frame = socpipe.label(socpipe.read(path), 2.9)
    frame = frame.filter((pl.col(TRUTH) >= soc).cum_max(), pl.col(TRUTH) < 0.98)
    stated = Settings(capacity_ah=2.9, chemistry="nca")
    found = fit_estimator("ekf", TrainingData([], [], 2.9), stated).estimate(frame, health=True)
    assert frame[CURRENT][0] > 0.3 and sure_and_wrong(found, frame) == 0


@pytest.mark.parametrize("current_a", [-0.001, 0.001, 0.1])
def test_a_first_voltage_above_a_full_cells_is_never_taken_for_empty(model, current_a):
    model.reset()
    assert model.step(4.45, current_a, 25.0, 1.0).soc > 0.95
    model.reset()


def test_a_reversed_current_is_flagged_with_only_a_data_sheet_and_forgotten_once_mended(sheet):
    frame = spoiled(log(), 600, 2400, **{CURRENT: -pl.col(CURRENT)})
    found, after = sheet.estimate(frame, health=True), slice(3000, None)
    assert not found["model_fits"][1100:2400].any()
    assert found[after]["model_fits"].all() and covered(found[after], frame[after]) > 0.95


def test_a_charge_on_a_real_plateau_does_not_draw_soc_up_to_the_knee(real_data):
    folder = real_data / "berkeley_lfp"
    curve = np.loadtxt(folder / "ocv.csv", delimiter=",", skiprows=1)[:, :2]
    sheet = Settings(
        capacity_ah=1.2, chemistry="lfp", ocv_table=np.maximum.accumulate(curve).tolist()
    )
    frame = socpipe.label(socpipe.read(next(folder.glob("plateau*"))), 1.2, label_from="log")
    truth = frame[TRUTH].to_numpy()
    frame = frame[int(np.argmax((truth[:-1] > 0.6) & (truth[1:] <= 0.6))) + 1 :]
    found = fit_estimator("ekf", TrainingData([], [], 1.2), sheet).estimate(frame)
    assert rmse(found, frame) < 0.06 and covered(found, frame) > 0.9


def test_with_no_sensor_at_all_the_interval_grows_with_time(model):
    frame = spoiled(log(), 600, 1e9, **{VOLTAGE: np.nan, CURRENT: np.nan})[:3000]
    assert covered(model.estimate(frame), frame) > 0.95


def test_a_network_alone_knows_nothing_without_a_sensor(fitted):
    last = fitted("gru").estimate(spoiled(log()[:900], 600, 900, **{VOLTAGE: np.nan}))[-1]
    assert last["soc_upper"].item() - last["soc_lower"].item() > 0.99


def test_low_voltages_at_power_up_are_forgotten_in_two_minutes(model):
    frame = outing(YOUNG, 0.95, 0.4, 0)
    frame[[0, 1, 2], VOLTAGE] = pl.Series([2.2, 3.0, 3.6])
    assert np.abs(errors(model.estimate(frame), frame)[24:]).max() < 0.03


@pytest.mark.parametrize("period_s", [1, 10, 60])
def test_a_rising_reading_at_power_up_does_not_trap_a_data_sheets_model_at_empty(sheet, period_s):
    clean = constant_load(-0.3, start_soc=0.7)[25:3000:period_s]
    rising = np.take([0.55, 0.75, 0.9, 1], np.arange(len(clean)), mode="clip")
    found, expected = map(sheet.estimate, (clean.with_columns(pl.col(VOLTAGE) * rising), clean))
    assert (found["soc"] - expected["soc"]).filter(clean[TIME] > 300).abs().max() < 0.03


def test_leads_that_show_only_at_the_first_change_of_load_are_learned_or_flagged(model):
    demand_a = np.repeat([-0.6, 1.2, -0.6], [1800, 2400, 1800])
    frame = simulate(demand_a, start_soc=0.35)[::10]
    frame = frame.with_columns(pl.col(VOLTAGE) + 0.13 * pl.col(CURRENT))
    assert sure_and_wrong(model.estimate(frame, health=True)[190:], frame[190:]) < 0.05


def test_a_cell_that_is_swapped_with_the_power_on_starts_afresh(model):
    old = days(FADED, (1.0, 0.08, 1.0, 0.4))
    new = outing(YOUNG, 1.0, 0.5, 7).with_columns(pl.col(TIME) + old[TIME][-1] + 5)
    found = model.estimate(pl.concat([old, new]), health=True)
    assert found["capacity_ah"][len(old) - 1] < 2.7
    assert found["capacity_ah"][len(old) + 20 :].to_numpy() == pytest.approx(3.0, rel=0.02)
    assert np.abs(errors(found[len(old) :], new)[12:]).max() < 0.02


def test_nothing_is_learned_from_a_current_that_is_stuck_for_a_day(model):
    frame = spoiled(
        days(FADED, (1.0, *(0.08, 1.0) * 4)), 3.9 * 43_200, 5.9 * 43_200, **{CURRENT: -1.0}
    )
    found, later = model.estimate(frame, health=True), frame[TIME] > 3 * 43_200
    assert found["capacity_ah"].filter(later).to_numpy() == pytest.approx(2.55, rel=0.04)
    last = frame[TIME] > 6 * 43_200 + 600
    assert rmse(found.filter(last), frame.filter(last)) < 0.015


@pytest.mark.parametrize(
    "reading",
    [pl.col(VOLTAGE) + 0.01, pl.col(VOLTAGE) * 1.06, pl.col(VOLTAGE) + 0.15 * pl.col(CURRENT)],
)
def test_a_voltage_that_reads_high_or_through_leads_is_learned_or_flagged(model, reading):
    frame = log().with_columns(reading)
    assert sure_and_wrong(model.estimate(frame, health=True), frame) < 0.02


def test_a_network_is_not_heard_while_the_voltage_reads_high(fitted):
    frame = constant_load(-0.15)[25::60].with_columns(pl.col(VOLTAGE) * 1.06)
    assert sure_and_wrong(fitted("fused").estimate(frame, health=True), frame) < 0.02


@pytest.mark.parametrize("seed", range(12))
def test_after_any_mix_of_faults_it_is_seldom_sure_and_wrong_and_it_recovers(model, seed):
    random, frame = np.random.default_rng(seed), log(seed=seed % 3)
    length_s = frame[TIME][-1]
    faults = [
        *({name: reading} for name in (VOLTAGE, CURRENT) for reading in (np.nan, 0.0)),
        *({VOLTAGE: 3.8}, {CURRENT: -1.0}, {CURRENT: -pl.col(CURRENT)}),
        {columns.SURFACE_TEMPERATURE: np.nan},
    ]
    for fault in random.choice(faults, 3):
        frame = spoiled(frame, *np.sort(random.uniform(0, 0.6 * length_s, 2)), **fault)
    silent_s = random.uniform(0, 0.5 * length_s)
    frame = frame.filter(~pl.col(TIME).is_between(silent_s, silent_s + random.uniform(0, 500)))
    frame = frame[:: random.choice([1, 2, 7])]
    found, late = model.estimate(frame, health=True), frame[TIME] > 0.6 * length_s + 900
    assert sure_and_wrong(found, frame) < 0.1
    assert rmse(found.filter(late), frame.filter(late)) < 0.03


def test_a_cell_that_warms_up_after_a_cold_drive_is_not_taken_for_a_sensors_gain(real_data):
    """Its voltage rises by 85 mV in an hour's rest. The label counts back from the next charge."""
    drives = load(LG_HG2, "*Mixed*")
    model = fit_estimator("ekf", TrainingData(drives[1:], drives[:1], 3.0), Settings())
    for name in ("610_Charge4", "610_Charge6", "611_Charge14"):
        read = socpipe.read(real_data / f"lg_hg2/between_drives/n20degC/{name}.csv")
        rest = socpipe.label(read, 3.0).filter(~(pl.col(CURRENT) > 0.1).cum_max())
        assert abs(errors(model.estimate(rest), rest)[-1]) < 0.06


@pytest.mark.parametrize("gain", [0.98, 1.02])
def test_a_voltage_that_is_two_per_cent_off_is_learned_in_a_few_cycles(model, gain):
    frame = days(YOUNG, (1.0, *(0.08, 1.0) * 3, 0.3)).with_columns(pl.col(VOLTAGE) * gain)
    found, late = model.estimate(frame, health=True), frame[TIME] > 4 * 43_200
    assert rmse(found.filter(late), frame.filter(late)) < 0.02
