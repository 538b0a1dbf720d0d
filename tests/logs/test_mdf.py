"""ASAM MDF files, written by asammdf."""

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
