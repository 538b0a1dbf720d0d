import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from socpipe import SocpipeError, columns
from socpipe.data_contracts import Suites
from socpipe.logs import read_log
from socpipe.pipeline.convert import facts_for_estimator
from socpipe.pipeline.plot import picture_of
from socpipe.pipeline.predict import misfit_of, read_recording
from socpipe.settings import LogFacts, Settings

CELL = Settings(capacity_ah=2.0)


def write(path, began_s=None, voltage_v=3.9):
    time_s = np.arange(600.0)
    log = {columns.TIME: time_s + 50, columns.VOLTAGE: voltage_v - time_s / 6000}
    log[columns.CURRENT] = np.full(600, -1.0)
    dates = {} if began_s is None else {columns.UNIX_TIME: 1.7e9 + began_s + time_s}
    pl.DataFrame(log | dates).write_csv(path)


def starts(recording):
    firsts = recording[0].group_by("log", maintain_order=True).first()
    return list(zip(firsts["log"], firsts[columns.TIME], strict=True))


def test_a_folders_logs_go_by_their_dates_and_keep_their_pauses(tmp_path):
    write(tmp_path / "a.csv", 7200)
    write(tmp_path / "b.csv", 0)
    assert starts(read_recording(tmp_path, CELL)) == [("b.csv", 0), ("a.csv", 7200)]


def test_logs_without_dates_go_by_their_numbers_and_that_is_said(tmp_path):
    write(tmp_path / "log10.csv")
    write(tmp_path / "log9.csv")
    recording = read_recording(tmp_path, CELL)
    assert starts(recording) == [("log9.csv", 0), ("log10.csv", 599 + 86_400)]
    assert "order of their names" in recording[1][-1]


def test_a_copy_is_harmless_but_a_second_cell_at_the_same_time_is_refused(tmp_path):
    write(tmp_path / "a.csv", 0)
    write(tmp_path / "b.csv", 0)
    assert read_recording(tmp_path, CELL)[0][columns.TIME].max() == 599
    write(tmp_path / "b.csv", 0, voltage_v=3.6)
    with pytest.raises(SocpipeError, match=r"a\.csv and b\.csv .* several cells"):
        read_recording(tmp_path, CELL)


def test_rows_that_do_not_fit_are_counted_and_the_first_is_named():
    table = pl.DataFrame({columns.TIME: [0.0, 10, 20], columns.MODEL_FITS: [True, False, False]})
    table = table.with_columns(voltage_missing=False, current_missing=False)
    assert "2 of 3 rows, first at 10 s" in misfit_of(table)[0]
    assert "current reading is missing" in misfit_of(table.with_columns(current_missing=True))[0]
    assert misfit_of(table[:1]) == []


def drive(began_s=0):
    """A 2 Ah cell of 50 mΩ, which rests now and then."""
    current_a = np.repeat(np.random.default_rng(0).uniform(-2, 0.5, 150), 10).round(3)
    current_a[:20], current_a[700:708] = 0, 0
    voltage_v = 4.1 + np.cumsum(current_a) / 3600 + 0.05 * current_a
    time_s = 2.0 * np.arange(1500)
    log = {columns.TIME: time_s, columns.VOLTAGE: voltage_v.round(4), columns.CURRENT: current_a}
    return pl.DataFrame(log | {columns.UNIX_TIME: 1.7e9 + began_s + time_s})


def failing(log, name, rows, reading=None):
    is_out = pl.int_range(pl.len()).is_between(*rows)
    return log.with_columns(pl.when(is_out).then(reading).otherwise(name).alias(name))


@pytest.mark.parametrize("name", [columns.VOLTAGE, columns.CURRENT])
@pytest.mark.parametrize("reading", [None, np.nan])
@pytest.mark.parametrize("rows", [(400, 1499), (600, 900), (20, 900)])
def test_a_failed_sensors_rows_are_kept_blank_and_the_rest_settle_units_and_sign(
    tmp_path, name, reading, rows
):
    log = drive().select(columns.REQUIRED)
    as_logged = log.with_columns(pl.col(columns.VOLTAGE) * 1000, -pl.col(columns.CURRENT))
    headers = {columns.VOLTAGE: "Cell voltage", columns.CURRENT: "Current (A)"}
    failing(as_logged, name, rows, reading).rename(headers).write_csv(tmp_path / "a.csv")
    frame, warnings = read_recording(tmp_path / "a.csv", CELL)
    assert_frame_equal(frame, failing(log, name, rows))
    assert any(f'"{headers[name]}" is no number' in each for each in warnings)


@pytest.mark.parametrize("code", [9999.0, 65535.0, -999.0])
@pytest.mark.parametrize("rows", [(400, 1499), (600, 900)])
def test_an_error_code_that_stands_for_long_is_no_voltage_and_sets_no_unit(tmp_path, code, rows):
    log = drive().select(columns.REQUIRED)
    logged = failing(log, columns.VOLTAGE, rows, code).rename({columns.VOLTAGE: "Voltage (V)"})
    logged.write_csv(tmp_path / "a.csv")
    frame, _ = read_recording(tmp_path / "a.csv", CELL)
    assert_frame_equal(frame, failing(log, columns.VOLTAGE, rows))


@pytest.mark.parametrize("code", [-9999.0, 655.35, 3276.7])
def test_an_error_code_that_stands_for_long_is_no_current_and_sets_no_unit(tmp_path, code):
    log, rows = drive().select(columns.REQUIRED), (600, 1000)
    logged = failing(log, columns.CURRENT, rows, code).rename({columns.CURRENT: "Current (A)"})
    logged.write_csv(tmp_path / "a.csv")
    frame, _ = read_recording(tmp_path / "a.csv", CELL)
    assert_frame_equal(frame, failing(log, columns.CURRENT, rows))


def test_a_sign_that_only_the_missing_voltage_could_show_is_not_guessed(tmp_path):
    log = failing(drive(), columns.VOLTAGE, (20, 1499))
    log = log.select(columns.TIME, Voltage=columns.VOLTAGE, Current=-pl.col(columns.CURRENT))
    log.write_csv(tmp_path / "a.csv")
    with pytest.raises(SocpipeError, match="positive_current"):
        read_recording(tmp_path / "a.csv", CELL)


def test_a_current_without_a_sign_is_missing_too_while_the_voltage_is(tmp_path):
    log = failing(drive().select(columns.REQUIRED), columns.VOLTAGE, (1000, 1499))
    unsigned = log.select(columns.TIME, columns.VOLTAGE, Amps=pl.col(columns.CURRENT).abs())
    unsigned.write_csv(tmp_path / "a.csv")
    current_a = read_recording(tmp_path / "a.csv", CELL)[0][columns.CURRENT]
    assert current_a.is_null().equals(log[columns.VOLTAGE].is_null())


def test_a_folder_keeps_the_rows_of_failed_sensors_and_other_readers_still_refuse(tmp_path):
    first = failing(drive(), columns.VOLTAGE, (400, 1499))
    second = failing(drive(7200), columns.CURRENT, (0, 500))
    first.write_csv(tmp_path / "b.csv")
    second.write_csv(tmp_path / "a.csv")
    both = pl.concat([first, second.with_columns(pl.col(columns.TIME) + 7200)])
    assert_frame_equal(read_recording(tmp_path, CELL)[0].select(both.columns), both)
    with pytest.raises(SocpipeError, match="samples are bad"):
        read_log(tmp_path / "a.csv")


def test_a_plot_draws_the_other_sensor_through_an_outage_and_makes_up_no_label(tmp_path):
    failing(drive(), columns.CURRENT, (400, 1499)).write_csv(path := tmp_path / "a.csv")
    log, suites = read_log(path, facts_for_estimator(CELL, path)), Suites(tmp_path / "contracts")
    signals = picture_of("a", log, CELL, LogFacts(start_soc=0.9), suites).signals
    assert [signals[name][0, -1] for name in (columns.VOLTAGE, columns.CURRENT)] == [2998, 798]
    assert not signals[columns.REFERENCE_SOC].size
