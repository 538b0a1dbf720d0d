"""A known log in a random dialect reads back; a mangled file is read or refused, nothing else."""

import contextlib
import csv
import gzip
import io

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from socpipe.errors import LogError
from socpipe.logs import read_logs
from tests.logs.exports import EXPORTS
from tests.logs.known import BASIC, assert_reads_as, known_log, table, text
from tests.logs.test_devices import DEVICES
from tests.logs.test_formats import workbook

QUANTITIES = {
    "seconds": (["Time", "Test Time", "elapsed_time"], {"s": 1, "ms": 1e3, "min": 1 / 60}),
    "volts": (["Voltage", "U", "Cell Voltage"], {"V": 1, "mV": 1e3}),
    "amps": (["Current", "I"], {"A": 1, "mA": 1e3, "µA": 1e6}),
    "ah": (["Capacity", "Net Capacity"], {"Ah": 1, "mAh": 1e3, "As": 3600}),
    "celsius": (["Temperature", "T1"], {"°C": 1, "degC": 1}),
}


@st.composite
def logs(draw):
    currents = st.sampled_from([-3.0, -1.25, -0.5, 0.0, 0.75, 2.0])
    steps = draw(st.lists(st.tuples(currents, st.integers(3, 12)), min_size=2, max_size=5))
    loop = [(0, 0.0, 2), *((n, *step) for n, step in enumerate(steps, 1))]
    return known_log(loop, pace_s=draw(st.sampled_from([0.5, 1.0, 30.0])))


@st.composite
def dialects(draw, log):
    style = draw(st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{} / {}", "row"]))
    number = draw(st.sampled_from(["{:.9f}", "{:.12E}", "{!r}"]))
    decimal = draw(st.sampled_from(".,"))
    columns = []
    for quantity in draw(st.permutations(list(QUANTITIES))):
        names, units = QUANTITIES[quantity]
        name, unit = draw(st.sampled_from(names)), draw(st.sampled_from(list(units)))
        head = [name, f"[{unit}]"] if style == "row" else [style.format(name, unit)]
        cells = (number.format(value * units[unit]) for value in log[quantity])
        columns.append([*head, *(cell.replace(".", decimal) for cell in cells)])
    rows = [list(row) for row in zip(*columns, strict=True)]
    rows[0] = list(map(draw(st.sampled_from([str, str.lower])), rows[0]))
    trailing = [""] * draw(st.integers(0, 2))
    title = draw(st.sampled_from([[], [["Cell 7"], []], [["Voltage limit", "4.2"]]]))
    csv.writer(
        file := io.StringIO(),
        delimiter=draw(st.sampled_from(",;\t|")),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    ).writerows([*title, *(row + trailing for row in rows)])
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850"]
    return file.getvalue().encode(draw(st.sampled_from(encodings)))


@settings(max_examples=40)
@given(data=st.data())
def test_a_known_log_in_a_random_dialect_reads_back(folder, data):
    known = data.draw(logs())
    log = folder.read(data.draw(dialects(known)))
    assert_reads_as(log, known, "net_capacity_ah", "surface_temperature_celsius")


@pytest.fixture(scope="module")
def sound_files(known):
    frame = table(known, BASIC)
    frame.write_parquet(parquet := io.BytesIO())
    fields = dict(zip("tVI", frame.to_numpy().T, strict=True))
    savemat(matlab := io.BytesIO(), {"meas": fields})
    texts = [export.text(known[:45]).encode() for export in EXPORTS.values()]
    texts += [text(log[:60], columns).encode() for log, columns in DEVICES.values()]
    packed = [workbook(frame.write_csv(), ","), gzip.compress(texts[0])]
    return [*texts, *packed, parquet.getvalue(), matlab.getvalue()]


JUNK = st.binary(max_size=6) | st.sampled_from(
    [b'"', b"\n", b"\r", b",", b"\t", b"\0", b":", b"-", b"e999", b"nan", b"inf", b"9" * 30]
)
WOUNDS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 5, 99, 9999]), JUNK), max_size=6
)


@settings(max_examples=100)
@given(choice=st.integers(0, 99), wounds=WOUNDS)
def test_a_mangled_file_is_read_or_refused(folder, sound_files, choice, wounds):
    content = sound_files[choice % len(sound_files)]
    for where, length, junk in wounds:
        place = int(where * len(content))
        content = content[:place] + junk + content[place + length :]
    with contextlib.suppress(LogError):
        for log in read_logs(folder.write(content)):
            time_s = pl.col("test_time_second")
            assert log.frame.select((time_s.is_finite() & (time_s.diff() >= 0)).all()).item()
            assert not log.frame["test_time_second"].has_nulls()
