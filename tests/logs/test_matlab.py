"""MATLAB files, written by scipy, mat-io and h5py."""

import io
from datetime import timedelta

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matio import save_to_mat
from scipy.io import savemat

from socpipe.errors import LogError
from socpipe.logs import limits, read_log, read_logs
from tests.logs.known import BASIC, START, assert_reads_as, table

FIELDS = {"Time": "seconds", "Voltage": "volts", "Current": "amps", "Ah": "ah"}


@pytest.mark.parametrize("in_struct", [False, True])
def test_matlab_vectors_are_read(folder, known, in_struct):
    fields = {column.name: column.to_numpy() for column in table(known, FIELDS)}
    savemat(file := io.BytesIO(), {"meas": fields, "note": "25 C"} if in_struct else fields)
    assert_reads_as(folder.read(file.getvalue()), known, "net_capacity_ah")


def test_a_matlab_73_struct_is_read(folder, known):
    with h5py.File(path := folder.path(), "w", userblock_size=512) as file:
        for column in table(known, FIELDS):
            file[f"meas/{column.name}"] = column.to_numpy()[None, :]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_reads_as(read_log(path), known, "net_capacity_ah")


def test_a_matlab_array_of_dated_steps_is_one_log(folder, known):
    fields = {"Voltage_measured": "volts", "Current_measured": "amps", "Time": "step_s"}
    steps = []
    for step in known.partition_by("visit"):
        began = START + timedelta(seconds=step["seconds"][0] - 10)
        data = {column.name: column.to_numpy() for column in table(step, fields)}
        steps.append((np.array(began.timetuple()[:6], float), data))
    cycle = np.array(steps, dtype=[("time", object), ("data", object)])
    savemat(file := io.BytesIO(), {"B0005": {"cycle": cycle}})
    assert_reads_as(folder.read(file.getvalue()), known, "step_count", rebased=True)


def saved(folder, variables, version):
    save_to_mat(str(path := folder.path().with_suffix(".mat")), variables, version=version)
    return path


def cell_array(rows):
    cells = np.empty((len(rows), len(rows[0])), object)
    for n, row in enumerate(rows):
        for m, value in enumerate(row):
            cells[n, m] = np.array([value]) if isinstance(value, str) else np.atleast_2d(value).T
    return cells


@pytest.mark.parametrize("version", ["v7", "v7.3"])
class TestObjectsAndCellArrays:
    def test_a_table_is_read_in_its_own_units(self, folder, known, version):
        frame = table(known, FIELDS | {"Date": "date"}).to_pandas()
        frame["Current"] *= 1000
        frame.attrs["VariableUnits"] = ["s", "V", "mA", "Ah", ""]
        log = read_log(saved(folder, {"run": {"data": frame}}, version))
        assert_reads_as(log, known, "net_capacity_ah", "unix_time_second")

    @pytest.mark.parametrize("dated", [False, True])
    def test_a_timetables_row_times_are_its_clock(self, folder, known, version, dated):
        frame = table(known, {"Voltage": "volts", "Current": "amps"}).to_pandas()
        elapsed = pd.to_timedelta(known["seconds"].to_numpy(), unit="s")
        frame.index = (START + elapsed if dated else elapsed).as_unit("s").rename("Time")
        assert_reads_as(read_log(saved(folder, {"log": frame}, version)), known, rebased=dated)

    @pytest.mark.parametrize("shape", ["vectors", "vectors beside names", "values"])
    def test_a_cell_array_is_read_under_its_headers(self, folder, known, version, shape):
        frame = table(known[:50], BASIC)
        rows = frame.rows() if shape == "values" else [[each.to_numpy() for each in frame]]
        cells = cell_array([frame.columns, *rows])
        cells = cells.T if shape == "vectors beside names" else cells
        assert_reads_as(read_log(saved(folder, {"raw": cells}, version)), known[:50])

    def test_each_table_in_a_cell_array_is_a_log(self, folder, known, version):
        cells = np.empty((1, 2), object)
        cells[0, 0], cells[0, 1] = (table(each, BASIC).to_pandas() for each in (known, known[:50]))
        first, second = read_logs(saved(folder, {"runs": cells}, version))
        assert (first.part, first.rows, second.rows) == ("runs(1)", 140, 50)


@pytest.mark.parametrize("as_cell", [float, str])
def test_a_cell_array_may_have_a_row_of_units_numbers_as_text_and_a_blank_header(
    folder, known, as_cell
):
    rows = known.select("seconds", "volts", 1000 * pl.col("amps"), "step").rows()
    cells = [["Time", "Voltage", "Current", ""], ["s", "V", "mA", ""]]
    savemat(file := io.BytesIO(), {"raw": cell_array(cells + [[*map(as_cell, n)] for n in rows])})
    assert_reads_as(log := folder.read(file.getvalue()), known)
    assert not log.notes


def test_a_matrix_is_read_under_the_names_beside_it(folder, known):
    frame = table(known, BASIC)
    imported = {"data": frame.to_numpy(), "colheaders": np.array(frame.columns, object)}
    savemat(file := io.BytesIO(), {"imported": imported})
    assert_reads_as(folder.read(file.getvalue()), known)


def test_a_struct_for_each_sample_is_one_log(folder, known):
    samples = np.array(table(known, FIELDS).rows(), [(name, object) for name in FIELDS])
    savemat(file := io.BytesIO(), {"samples": samples})
    assert_reads_as(folder.read(file.getvalue()), known)


@pytest.mark.parametrize("kind", ["structs", "a cell array that holds itself"])
def test_endless_nesting_is_refused(folder, kind):
    with h5py.File(path := folder.path(), "w") as file:
        if kind == "structs":
            file.create_group("/".join("s" * 200))
        else:
            cells = file.create_dataset("c", (2, 1), h5py.ref_dtype)
            cells[0, 0] = cells[1, 0] = cells.ref
    with pytest.raises(LogError, match="deep, and the limit is 32"):
        read_log(path)


def test_too_many_elements_are_refused_unless_vectors_stand_beside_them(folder, known, monkeypatch):
    monkeypatch.setattr(limits.MATLAB_ELEMENTS, "most", 20)
    texts = cell_array([["text"]] * 30)
    with pytest.raises(LogError, match="elements, and the limit is 20"):
        read_log(saved(folder, {"texts": texts}, "v7.3"))
    vectors = {each.name: each.to_numpy() for each in table(known, FIELDS)}
    assert_reads_as(read_log(saved(folder, {"texts": texts, **vectors}, "v7.3")), known)
