import numpy as np
import pytest

from socpipe.logs import read_log
from socpipe.simulation import simulate, write_demo_logs

PROFILES = ("urban", "highway", "aggressive", "mixed")


def write(folder):
    write_demo_logs(folder, temperatures_c=[25])
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write(folder)
    return folder


def test_the_demo_always_has_the_same_bytes(folder, tmp_path):
    first = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert write(tmp_path / "same") == first


@pytest.mark.parametrize(
    ("seed", "name"),
    list(enumerate(["urban.csv", "highway.csv", "aggressive.mat", "mixed.bdf.csv"])),
)
def test_each_vendors_file_reads_back_as_simulated(folder, seed, name):
    log, true = read_log(folder / f"25degC_{name}"), simulate(PROFILES[seed], seed=seed)
    assert log.notes == ()
    for column in set(true.columns) - {"reference_soc", "ambient_temperature_celsius"}:
        np.testing.assert_allclose(log.frame[column], true[column], atol=2e-5, err_msg=column)


def test_the_reversed_current_is_repaired_on_reading(folder):
    log = read_log(folder / "25degC_pulses_reversed_current.bdf.csv")
    assert [note.kind for note in log.notes] == ["repair"]
    assert log.frame["current_ampere"].mean() < 0
