"""ASAM MDF files, written by asammdf."""

import struct
import time
from datetime import UTC

import numpy as np
import polars as pl
import pytest

from socpipe.errors import LogError
from socpipe.logs import read_log
from socpipe.settings import LogFacts
from tests.logs.known import START, assert_reads_as

asammdf = pytest.importorskip("asammdf")


def saved(folder, groups, version="4.10"):
    with asammdf.MDF(version=version) as file:
        file.header.start_time = START.replace(tzinfo=UTC)
        for rows, signals in groups:
            time_s = rows["seconds"].to_numpy()
            file.append(
                [
                    asammdf.Signal(rows[column].to_numpy(), time_s, name=name, **more)
                    for name, (column, more) in signals.items()
                ]
            )
        return file.save(folder.path())


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_channels_on_clocks_of_their_own_are_read_on_the_currents(folder, known, version):
    counts = known.with_columns(count=(pl.col("amps") * 100).cast(pl.Int16), soc=90 + pl.col("ah"))
    fast = {
        "BMS_PackVoltage": ("volts", {"unit": "V"}),
        "BMS_PackCurrent": ("count", {"unit": "mA", "conversion": {"a": 10, "b": 0}}),
        "VehicleSpeed": ("record", {"unit": "km/h"}),
    }
    slow = {"BMS_CellTempAvg": ("celsius", {"unit": "degC"}), "BMS_SOC": ("soc", {"unit": "%"})}
    log = read_log(saved(folder, [(counts, fast), (counts[::10], slow)], version))
    held = pl.when(pl.col("record") % 10 == 1).then("celsius").forward_fill()
    assert_reads_as(log, known.with_columns(held), "surface_temperature_celsius", "logged_soc")
    assert log.frame["logged_soc"][0] == pytest.approx(0.9)


def test_any_channel_can_be_named_and_invalid_samples_are_left_out(folder, known):
    invalid = np.arange(len(known)) == 50
    signals = {"k1": ("volts", {"invalidation_bits": invalid}), "k2": ("amps", {})}
    path = saved(folder, [(known, signals)])
    with pytest.raises(LogError, match='"k1", "k2"'):
        read_log(path)
    log = read_log(path, LogFacts(columns={"voltage_volt": "k1", "current_ampere": "k2"}))
    assert_reads_as(log, known.filter(~invalid), "unix_time_second")


def test_raw_can_frames_are_refused_with_the_way_to_decode_them(folder, known):
    path = saved(folder, [(known, {"CAN_DataFrame.ID": ("record", {})})])
    with pytest.raises(LogError, match="DBC"):
        read_log(path)


def test_a_file_that_is_cut_short_is_called_damaged(folder, known):
    content = saved(folder, [(known, {"U": ("volts", {}), "I": ("amps", {})})]).read_bytes()
    with pytest.raises(LogError, match="MDF file, but is damaged"):
        folder.read(content[:300])


def test_a_file_whose_groups_link_in_a_circle_is_called_damaged(folder, known):
    content = bytearray(saved(folder, [(known, {"U": ("volts", {})})]).read_bytes())
    group = content.index(b"##DG")
    struct.pack_into("<Q", content, group + 24, group)
    with pytest.raises(LogError, match="MDF file, but is damaged"):
        folder.read(bytes(content))


SIGNALS = {"Voltage": ("volts", {"unit": "V"}), "Current": ("amps", {"unit": "A"})}


def unfinalised(content, lost_bytes):
    """As a logger leaves it: the data come last, and no count or length is filled in."""
    content = bytearray(content)
    data, group, channels = (content.index(mark) for mark in (b"##DT", b"##DG", b"##CG"))
    (length,) = struct.unpack_from("<Q", content, data + 8)
    records = content[data + 24 : data + length - lost_bytes]
    content[data : data + length] = bytes(length)
    content[:8] = b"UnFinMF "
    struct.pack_into("<H", content, 60, 0b101)
    struct.pack_into("<Q", content, channels + 80, 0)
    struct.pack_into("<Q", content, group + 40, len(content))
    return bytes(content + struct.pack("<4s4xQQ", b"##DT", 24, 0) + records)


@pytest.mark.parametrize("lost_bytes", [0, 5], ids=["whole", "cut within a record"])
def test_a_file_whose_logger_lost_power_is_read_and_left_as_it_is(folder, known, lost_bytes):
    content = unfinalised(saved(folder, [(known, SIGNALS)]).read_bytes(), lost_bytes)
    log = read_log(path := folder.write(content))
    assert_reads_as(log, known[:-1] if lost_bytes else known, "unix_time_second")
    assert path.read_bytes() == content


@pytest.fixture(params=["Asia/Tokyo", "America/Chicago"])
def computers_zone(request, monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("this system cannot change a process's time zone")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize("version", ["2.14", "3.10", "3.30", "4.10"])
def test_dates_do_not_move_with_the_computers_time_zone(folder, known, version, computers_zone):
    log = read_log(saved(folder, [(known, SIGNALS)], version))
    assert_reads_as(log, known, "unix_time_second")


def test_the_local_dates_of_version_2_are_placed_by_a_stated_zone(folder, known):
    log = read_log(saved(folder, [(known, SIGNALS)], "2.14"), LogFacts(time_zone="+02:00"))
    assert_reads_as(log, known.with_columns(pl.col("date").dt.offset_by("-2h")), "unix_time_second")


def test_a_date_that_is_none_is_left_out(folder, known):
    content = saved(folder, [(known, SIGNALS)], "2.14").read_bytes()
    log = folder.read(content.replace(b"17:05:2024", b"00:00:0000"))
    assert "unix_time_second" not in log.frame.columns
