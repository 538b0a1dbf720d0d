import numpy as np
import polars as pl
import pytest

from socpipe import SocpipeError, columns
from socpipe.pipeline.predict import misfit_of, read_recording
from socpipe.settings import Settings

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
