import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from socpipe import SocpipeError, columns
from socpipe.data_contracts import Suites
from socpipe.logs import read_log
from socpipe.pipeline.plot import picture_of
from socpipe.pipeline.predict import misfit_of, read_recording
from socpipe.report.log import ERRORS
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
    """A 2 Ah cell of 50 mΩ, which rests now and then and once takes a short, heavy load."""
    current_a = np.repeat(np.random.default_rng(0).uniform(-2, 0.5, 150), 10).round(3)
    current_a[:20], current_a[700:760], current_a[800:802] = 0, 0, -9
    voltage_v = 4.1 + np.cumsum(current_a) / 3600 + 0.05 * current_a
    time_s = 2.0 * np.arange(1500)
    log = {columns.TIME: time_s, columns.VOLTAGE: voltage_v.round(4), columns.CURRENT: current_a}
    return pl.DataFrame(log | {columns.UNIX_TIME: 1.7e9 + began_s + time_s})


def failing(log, name, rows, reading):
    is_out = pl.int_range(pl.len()).is_between(*rows)
    return log.with_columns(pl.when(is_out).then(reading).otherwise(name).alias(name))


@pytest.mark.parametrize("name", [columns.VOLTAGE, columns.CURRENT])
@pytest.mark.parametrize("reading", [None, np.nan, 9999.0, -5000.0])
@pytest.mark.parametrize("rows", [(400, 1499), (600, 900), (0, 500), (780, 830)])
def test_a_failed_sensors_rows_are_kept_blank_and_the_rest_settle_units_and_sign(
    tmp_path, name, reading, rows
):
    log = drive().select(columns.REQUIRED)
    as_logged = log.with_columns(pl.col(columns.VOLTAGE) * 1000, -pl.col(columns.CURRENT))
    as_logged = failing(as_logged, name, rows, reading)
    headers = {columns.VOLTAGE: "Cell voltage", columns.CURRENT: "Current (A)"}
    as_logged.rename(headers).write_csv(tmp_path / "a.csv")
    frame, warnings = read_recording(tmp_path / "a.csv", CELL)
    assert_frame_equal(frame.select(columns.REQUIRED), failing(log, name, rows, None))
    assert any(f'"{headers[name]}" is no number' in each for each in warnings)


@pytest.mark.parametrize("rows", [(600, 611), (600, 1200)])
def test_a_logger_that_writes_nonsense_for_both_readings_does_not_turn_the_sign(tmp_path, rows):
    log = drive().select(columns.REQUIRED)
    logged = failing(failing(log, columns.VOLTAGE, rows, 0.0), columns.CURRENT, rows, 150_000.0)
    logged.rename({columns.CURRENT: "Current (A)"}).write_csv(tmp_path / "a.csv")
    blank = failing(failing(log, columns.VOLTAGE, rows, None), columns.CURRENT, rows, None)
    assert_frame_equal(read_recording(tmp_path / "a.csv", CELL)[0].select(log.columns), blank)


def test_a_sign_that_only_the_missing_voltage_could_show_is_not_guessed(tmp_path):
    log = failing(drive(), columns.VOLTAGE, (20, 1499), None)
    log = log.select(columns.TIME, Voltage=columns.VOLTAGE, Current=-pl.col(columns.CURRENT))
    log.write_csv(tmp_path / "a.csv")
    with pytest.raises(SocpipeError, match="positive_current"):
        read_recording(tmp_path / "a.csv", CELL)


def test_a_folder_keeps_the_rows_of_failed_sensors_and_other_readers_still_refuse(tmp_path):
    first = failing(drive(), columns.VOLTAGE, (400, 1499), None)
    second = failing(drive(7200), columns.CURRENT, (0, 500), None)
    first.write_csv(tmp_path / "b.csv")
    second.write_csv(tmp_path / "a.csv")
    both = pl.concat([first, second.with_columns(pl.col(columns.TIME) + 7200)])
    assert_frame_equal(read_recording(tmp_path, CELL)[0].select(both.columns), both)
    with pytest.raises(SocpipeError, match="samples are bad"):
        read_log(tmp_path / "a.csv")


def test_a_plot_draws_the_other_sensor_and_the_estimate_through_an_outage(tmp_path):
    failing(drive(), columns.VOLTAGE, (400, 1499), None).write_csv(tmp_path / "a.csv")
    log = read_log(tmp_path / "a.csv", keeps_missing=True)
    estimates = pl.DataFrame(dict.fromkeys(ERRORS, np.linspace(1, 0.5, 1500)))
    picture = picture_of("a", log, CELL, LogFacts(), Suites(tmp_path / "contracts"), estimates)
    last_s = [picture.signals[n][0, -1] for n in (columns.VOLTAGE, columns.CURRENT, columns.SOC)]
    assert (picture.rows, last_s) == (1500, [798, 2998, 2998])
