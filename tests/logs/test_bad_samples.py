"""A bad sample costs that sample, and a real event is not taken for one."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy.signal import lfilter

from benchmarks.datasets import label_log
from socpipe.errors import LogError
from socpipe.logs import read_log
from socpipe.settings import load_settings
from tests.logs.known import BASIC, assert_reads_as, date, known_log, said, text

col = pl.col
TIME, SURFACE = "test_time_second", "surface_temperature_celsius"
CELL = load_settings(capacity_ah=3.0)
COLUMNS = {**BASIC, "Temperature (C)": "celsius"}


@pytest.fixture(scope="module")
def drive():
    """An hour of changing load on a full 3 Ah cell with one RC pair, at 1 Hz."""
    rng = np.random.default_rng(0)
    loads_a = np.repeat(rng.uniform(-4.5, 1, 300).round(2), rng.integers(4, 20, 300))[:3400]
    amps = np.concatenate([np.zeros(60), np.full(80, -3.0), loads_a, np.zeros(60)])
    ah = np.append(0, np.cumsum(amps[1:] + amps[:-1])) / 7200
    volts = 4.19 + 0.28 * ah + 0.025 * amps + lfilter([0.015 / 40], [1, -39 / 40], amps)
    return pl.DataFrame(
        {
            "seconds": np.arange(len(amps), dtype=float),
            "volts": (volts + rng.normal(0, 3e-4, len(amps))).round(4),
            "amps": amps,
            "ah": ah.round(6),
            "celsius": (25 - 3 * ah + rng.normal(0, 0.04, len(amps))).round(2),
            "step": np.searchsorted([60, 3540], np.arange(len(amps)), "right") + 1.0,
        }
    )


def corrupted(log, name, rows, values):
    column = log[name].cast(pl.Float64).to_numpy().copy()
    column[rows] = values
    return log.with_columns(pl.Series(name, column, nan_to_null=True))


def without(log, rows):
    return log.filter(~pl.int_range(pl.len()).is_in(rows))


WRONG = st.sampled_from([np.nan, 0, -1, 9999, -999, 65.535, 655.35, 1e30]) | st.floats(-50, 50)
FAULTS = st.tuples(
    st.sampled_from(["seconds", "volts", "amps", "ah", "celsius", "step"]),
    st.integers(0, 3597),
    st.integers(1, 3),
    WRONG,
)


@settings(max_examples=100)
@given(
    faults=st.lists(FAULTS, min_size=1, max_size=6),
    resent=st.integers(20, 3599) | st.none(),
    has_counter=st.booleans(),
    sign=st.sampled_from([1, -1]),
)
def test_corrupting_half_a_percent_of_the_samples_moves_no_label(
    folder, drive, faults, resent, has_counter, sign
):
    log, bad = drive.with_columns(col("amps") * sign), []
    for name, first, count, value in faults:
        bad += range(first, first + count)
        log = corrupted(log, name, bad[-count:], value)
    if resent:
        log = pl.concat([log[:resent], log[resent - 18 :]])
    columns = COLUMNS | {"Step": "step"} | ({"Ah": "ah"} if has_counter else {})
    labelled = label_log(folder.read(text(log, columns)).frame, CELL)

    good = without(drive, bad).join(labelled, left_on="seconds", right_on=TIME)
    assert len(good) > 0.99 * len(drive)
    assert_allclose(good["reference_soc"], 1 + good["ah"] / 3, atol=0.002)


@pytest.mark.parametrize("name", ["volts", "amps", "seconds"])
@pytest.mark.parametrize("value", [np.nan, 9999, -999])
@pytest.mark.parametrize("rows", [[0], [700, 701, 2000], list(range(900, 918)), [3599]])
def test_a_bad_value_costs_its_row_and_is_reported(folder, drive, name, value, rows):
    if name == "seconds" and rows == [3599] and value == 9999:
        value = 999_999  # A last row after a rest of two hours is no fault.
    log = folder.read(text(corrupted(drive, name, rows, value), BASIC))
    kept = without(drive, rows)
    assert_allclose(log.frame[:, :3], kept.select("seconds", "volts", "amps"))
    assert f"{len(rows)} " in said(log, "repair")
    assert not said(log, "warning")


@pytest.mark.parametrize("volts", [3.0, 4.15, 4.3])
@pytest.mark.parametrize("rows", [[0, 1], [0, 1, 2]])
def test_plausible_but_wrong_first_voltages_are_dropped(folder, drive, rows, volts):
    log = folder.read(text(corrupted(drive, "volts", rows, volts), BASIC))
    assert_allclose(log.frame["voltage_volt"], without(drive, rows)["volts"])


def test_a_sound_first_voltage_is_kept_beside_wrong_ones(folder, drive):
    log = folder.read(text(corrupted(drive, "volts", [1, 2, 3], 3.0), BASIC))
    assert_allclose(log.frame["voltage_volt"], without(drive, [1, 2, 3])["volts"])


def test_the_times_of_dropped_samples_stay_with_the_log(folder, drive):
    log = corrupted(corrupted(drive, "volts", [700, 701], 0), "celsius", [2000], -127)
    assert folder.read(text(log, COLUMNS)).dropped_times_s.tolist() == [699, 2000]
    assert not len(folder.read(text(drive, COLUMNS)).dropped_times_s)


def test_the_charge_of_rows_with_no_voltage_is_still_counted(folder, drive):
    log = folder.read(text(corrupted(drive, "volts", range(1000, 1100), np.nan), BASIC))
    assert log.frame["net_capacity_ah"][-1] == pytest.approx(drive["ah"][-1], abs=1e-5)


def test_no_charge_is_made_up_for_a_long_run_with_no_current(folder, drive):
    log = folder.read(text(corrupted(drive, "amps", range(1000, 1100), np.nan), BASIC))
    soc = label_log(log.frame, CELL)["reference_soc"]
    assert (soc[:1000].null_count(), soc[1000:].count()) == (0, 0)


def test_a_log_with_too_many_bad_samples_is_refused_until_the_limit_is_raised(folder, drive):
    content = text(corrupted(drive, "volts", np.arange(5, 3600, 12), 65.535), BASIC)
    with pytest.raises(LogError, match=r"300 of its 3,600 .* limit is 5%.*\n.*max_bad_share"):
        folder.read(content)
    assert folder.read(content, max_bad_share=0.1).rows == 3300


@pytest.mark.parametrize("rows", [[1000], list(range(1000, 1010))])
def test_a_short_circuit_is_kept_and_reported(folder, drive, rows):
    shorted = corrupted(corrupted(drive, "volts", rows, 0.3), "amps", rows, -2500)
    log = folder.read(text(shorted, BASIC))
    assert_reads_as(log, shorted)
    assert "short circuit" in said(log, "warning")


@pytest.mark.parametrize("volts", [np.full(20, 4.9), np.linspace(4, 9, 20)], ids=["step", "climb"])
def test_an_over_voltage_that_lasts_is_kept(folder, drive, volts):
    over = corrupted(drive, "volts", range(1000, 1020), volts)
    assert_reads_as(folder.read(text(over, BASIC)), over)


@pytest.mark.parametrize("late_rows", [0, 1])
def test_a_pulse_of_one_row_that_the_voltage_answers_is_no_spike(folder, late_rows):
    known = known_log([(1, -0.1, 150), (2, -9.0, 1)] * 3 + [(3, -0.1, 9)], pace_s=1.0)
    known = known.with_columns(col("volts").shift(late_rows).backward_fill())
    assert_reads_as(folder.read(text(known, BASIC)), known)


def test_spikes_in_a_constant_current_do_not_hide_its_sign(folder):
    known = known_log([(1, -1.0, 600)], cycles=1)
    log = corrupted(known.with_columns(-col("amps")), "amps", [100, 300, 500], [0, 2.5, -1])
    assert_reads_as(folder.read(text(log, BASIC)), without(known, [100, 300, 500]))


@pytest.mark.parametrize(
    ("rows", "reading"),
    [([400, 401], -127), ([400], 85), ([400], 60), (range(300), -4000), (range(900, 990), 0)],
)
def test_a_false_temperature_is_blanked_and_its_row_is_kept(folder, drive, rows, reading):
    log = folder.read(text(corrupted(drive, "celsius", rows, reading), COLUMNS))
    assert log.frame[SURFACE].is_null().arg_true().to_list() == list(rows)


def test_a_thermal_runaway_is_believed(folder, drive):
    burning = corrupted(drive, "celsius", range(3500, 3600), np.geomspace(31, 800, 100))
    assert_reads_as(folder.read(text(burning, COLUMNS)), burning, SURFACE)


@pytest.mark.parametrize("first", [0, 400, 449])
def test_rows_that_are_sent_twice_count_once(folder, drive, first):
    log = folder.read(text(pl.concat([drive[:451], drive[first:]]), COLUMNS))
    assert_reads_as(log, drive)
    assert f"Dropped {451 - first} rows that had been sent" in said(log, "repair")


@pytest.mark.parametrize(
    "figures", [["sum"], ["mean"], ["max"], ["count", "mean", "std", "min", "median", "max"]]
)
def test_summary_rows_under_the_table_are_no_samples(folder, drive, figures):
    log = drive.with_columns(label=pl.int_range(pl.len()).cast(str))
    summary = [
        drive.select(getattr(pl.all(), name)().cast(float), label=pl.lit(name.title()))
        for name in figures
    ]
    read = folder.read(text(pl.concat([log, *summary]), {"Record": "label", **COLUMNS}))
    assert_reads_as(read, drive)
    assert said(read, "repair")


def test_the_rows_of_an_auxiliary_channel_are_left_out(folder, known):
    both = pl.concat([known, known.with_columns(volts=0.0007)]).sort("seconds", maintain_order=True)
    assert_reads_as(folder.read(text(both, BASIC)), known)


def test_a_stray_time_within_a_step_does_not_start_another(folder, known):
    log = corrupted(corrupted(known, "step_s", [20], 9999), "step_s", [90], 0)
    columns = {"Step Time (s)": "step_s", "Step": "step", "U (V)": "volts", "I (A)": "amps"}
    assert_reads_as(folder.read(text(log, columns)), without(known, [20, 90]))


def test_a_stray_date_moves_neither_the_clock_nor_the_unit_of_time(folder, known):
    dates = pl.when(col("record") == 50).then(pl.lit("2000-01-01 00:00:00")).otherwise(date())
    log = folder.read(text(known, {**BASIC, "Date": dates}))
    assert_reads_as(log, known, "unix_time_second")
    assert not said(log, "warning")


@pytest.mark.parametrize("word", ["#REF!", '"', "NaN", "inf"])
def test_a_word_in_place_of_a_number_costs_its_row(folder, known, word):
    broken = pl.when(col("record") == 7).then(pl.lit("WORD")).otherwise(col("volts").cast(str))
    log = folder.read(text(known, {**BASIC, "Voltage (V)": broken}).replace("WORD", word))
    assert_reads_as(log, without(known, [6]))
    assert "no number in 1 row, first in row 7" in said(log, "repair")


@pytest.mark.parametrize(
    ("cycles", "warning"),
    [(col("cycle") + 0.28, "not a whole number"), (3 - col("cycle"), "falls")],
)
def test_a_cycle_count_that_counts_no_cycles_is_reported(folder, known, cycles, warning):
    assert warning in said(folder.read(text(known, {**BASIC, "Cycle": cycles})), "warning")


def test_bad_samples_are_found_alike_in_small_pieces_spilled_to_disk(folder, drive, monkeypatch):
    log = corrupted(corrupted(drive, "volts", np.arange(3, 3600, 97), -999), "seconds", [1234], 0)
    path = folder.write(text(pl.concat([log[:2000], log[1900:]]), COLUMNS))
    whole = read_log(path)
    monkeypatch.setattr("socpipe.logs.containers.text.PIECE_BYTES", 3_000)
    monkeypatch.setattr("socpipe.logs.containers.text.END_BYTES", 500)
    monkeypatch.setattr("socpipe.logs.blocks.ROWS_IN_MEMORY", 100)
    pieces = read_log(path)
    assert_frame_equal(pieces.frame, whole.frame)
    assert said(pieces) == said(whole)


@pytest.mark.parametrize("row", [0, 1, 30])
def test_a_spike_in_current_while_the_full_cell_rests_is_dropped(folder, drive, row):
    log = folder.read(text(corrupted(drive, "amps", [row], 20), BASIC))
    assert_allclose(log.frame["current_ampere"], without(drive, [row])["amps"])


def test_an_unsigned_drive_keeps_its_braking(folder, drive):
    log = folder.read(text(drive, {**BASIC, "Current (A)": col("amps").abs()}))
    assert log.frame["current_ampere"].sum() == pytest.approx(drive["amps"].sum(), rel=0.003)


def test_a_blank_time_of_day_beside_its_date_costs_its_row(folder, known):
    clock = {"Date": date("%F"), "Time": pl.when(col("record") != 50).then(date("%T"))}
    log = folder.read(text(known, {**clock, "U (V)": "volts", "I (A)": "amps"}))
    assert_reads_as(log, without(known, [49]), rebased=True)


def test_a_counter_that_shows_an_error_code_for_minutes_loses_no_charge(folder, drive):
    log = folder.read(text(corrupted(drive, "ah", range(1000, 1100), 9999), BASIC | {"Ah": "ah"}))
    assert_allclose(log.frame["net_capacity_ah"], drive["ah"], atol=1e-4)
