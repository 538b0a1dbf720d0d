"""A log whose every value is known, and the means to write it down and compare it."""

import itertools
from datetime import UTC, datetime

import numpy as np
import polars as pl
from numpy.testing import assert_allclose

from socpipe.logs import read_log
from socpipe.settings import LogFacts

START = datetime(2024, 5, 17, 23, 40)
LOOP = [(1, 0.0, 8), (2, -2.0, 30), (3, 0.0, 8), (4, 1.5, 24)]
"""Step, current and rows."""


def known_log(loop=LOOP, cycles=2, pace_s=10.0, start=START):
    """A 2 Ah cell with 40 mΩ. As on a cycler, a row ends the interval that it stands for."""
    rows = [
        (cycle, step, current_a, pace_s * (n + 1))
        for cycle in range(1, cycles + 1)
        for step, current_a, count in loop
        for n in range(count)
    ]
    log = pl.DataFrame(rows, schema=["cycle", "step", "amps", "step_s"], orient="row")
    flow, amps = pl.col("flow"), pl.col("amps")
    return log.with_columns(
        seconds=pace_s * pl.int_range(1, pl.len() + 1),
        flow=pl.when(pl.int_range(pl.len()) > 0).then(amps * pace_s / 3600).otherwise(0),
        visit=(pl.col("step_s") == pace_s).cum_sum(),
        record=pl.int_range(1, pl.len() + 1),
    ).with_columns(
        ah=flow.cum_sum(),
        ah_in=flow.clip(lower_bound=0).cum_sum(),
        ah_out=flow.clip(upper_bound=0).abs().cum_sum(),
        step_ah=flow.abs().cum_sum().over("visit"),
        volts=(4.1 + 0.5 * flow.cum_sum() + 0.04 * amps).round(4),
        celsius=(25 + pl.int_range(pl.len()) % 17 / 8),
        date=pl.lit(start) + pl.duration(milliseconds=(pl.col("seconds") * 1000).cast(pl.Int64)),
    )


def date(pattern="%Y-%m-%d %H:%M:%S"):
    return pl.col("date").dt.strftime(pattern)


def clock(name, pattern="{h:02}:{m:02}:{s:02}"):
    def written(seconds):
        whole = int(seconds)
        fields = {"d": whole // 86400, "h": whole // 3600, "m": whole // 60 % 60, "s": whole % 60}
        return pattern.format(**fields, hd=fields["h"] % 24, ms=round(seconds % 1 * 1000))

    return pl.col(name).map_elements(written, return_dtype=pl.String)


def state(charge, discharge, rest):
    return pl.col("amps").sign().replace_strict([1.0, -1.0, 0.0], [charge, discharge, rest])


def table(log, columns):
    """`columns` maps each header to an expression, or to the name of a column of the known log."""
    return log.select(
        (pl.col(value) if isinstance(value, str) else value).alias(header)
        for header, value in columns.items()
    )


def text(log, columns, separator=","):
    return table(log, columns).write_csv(separator=separator)


BASIC = {"Time (s)": "seconds", "Voltage (V)": "volts", "Current (A)": "amps"}
_COLUMNS = {
    "test_time_second": "seconds",
    "voltage_volt": "volts",
    "current_ampere": "amps",
    "surface_temperature_celsius": "celsius",
    "net_capacity_ah": "ah",
    "step_id": "step",
    "cycle_count": "cycle",
}


def assert_reads_as(log, known, *also, rebased=False):
    """Time, voltage, current, `also`, and whatever else it has, equal the known log's."""
    frame = log.frame
    assert set(also) <= set(frame.columns)
    known = known.with_columns(pl.col("seconds") - rebased * pl.first("seconds"))
    for ours, theirs in _COLUMNS.items():
        if ours in frame.columns:
            assert_allclose(frame[ours], known[theirs], rtol=0, atol=1e-6, err_msg=ours)
    if "unix_time_second" in frame.columns:
        expected = [moment.replace(tzinfo=UTC).timestamp() for moment in known["date"]]
        assert_allclose(frame["unix_time_second"], np.array(expected), rtol=0, atol=1e-3)


def said(log, kind=None):
    """Its notes of a kind; or all of them, and its assumptions."""
    notes = [note.message for note in log.notes if kind in (None, note.kind)]
    return " ".join([*notes, *(() if kind else log.assumptions)])


class Folder:
    """Files get no ending, since it must not matter."""

    def __init__(self, path):
        self._paths = (path / f"log{number}" for number in itertools.count())

    def path(self):
        return next(self._paths)

    def write(self, content):
        path = self.path()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def read(self, content, cell=None, **facts):
        return read_log(self.write(content), LogFacts(**facts) if facts else None, cell=cell)
