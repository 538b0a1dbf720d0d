"""`socpipe inspect` and `socpipe convert`."""

import json
import subprocess
import sys

import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

from socpipe.cli import main
from socpipe.logs import read_log
from tests.logs.exports import EXPORTS
from tests.logs.known import BASIC, known_log, text

KNOWN = known_log()


@pytest.fixture
def socpipe(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cell.001").write_text(EXPORTS["maccor, minutes"].text(KNOWN))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["socpipe", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_inspect_gives_the_figures_and_the_repairs(socpipe):
    code, out, _ = socpipe("inspect", "cell.001", "--json")
    found = json.loads(out)
    assert (code, found["format"], found["rows"], found["duration_s"]) == (0, "maccor", 140, 1390)
    assert (found["current_min_a"], found["current_max_a"]) == (-2, 1.5)
    assert (found["voltage_min_v"], found["voltage_max_v"]) == (
        KNOWN["volts"].min(),
        KNOWN["volts"].max(),
    )
    assert found["warnings"] == []
    assert found["assumptions"][-1] in socpipe("inspect", "cell.001")[1]


@pytest.mark.parametrize("name", ["out.csv", "new/out.parquet"])
def test_what_convert_writes_reads_back_the_same_with_no_repair(socpipe, name):
    assert socpipe("convert", "cell.001", name)[0] == 0
    again = read_log(name)
    assert_frame_equal(again.frame, read_log("cell.001").frame)
    assert (again.format, again.notes) == ("bdf", ())


def test_convert_labels_with_a_capacity_and_the_workspaces_facts(socpipe, tmp_path):
    (tmp_path / "workspace").mkdir()
    (tmp_path / "workspace/socpipe.toml").write_text('[logs."cell.*"]\nstart_soc = 0.9\n')
    assert socpipe("convert", "cell.001", "out.csv", "--capacity-ah", "2")[0] == 0
    assert_allclose(pl.read_csv("out.csv")["reference_soc"], 0.9 + KNOWN["ah"] / 2, atol=1e-9)


def test_one_channel_of_two_is_converted_by_its_number(socpipe, tmp_path):
    both = pl.concat([KNOWN.with_columns(n=1), KNOWN[:50].with_columns(n=2)])
    (tmp_path / "two.csv").write_text(text(both, {"Channel": "n", **BASIC}))
    parts = json.loads(socpipe("inspect", "two.csv", "--json")[1])["parts"]
    assert [part["rows"] for part in parts] == [140, 50]
    assert socpipe("convert", "two.csv", "out.csv")[0] == 1
    assert socpipe("convert", "two.csv", "out.csv", "--part", "2")[0] == 0
    assert len(pl.read_csv("out.csv")) == 50


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["absent.csv", "out.csv"], 2, "no such file"),
        (["cell.001", "out.txt"], 2, ".csv or .parquet"),
        (["notes.csv", "notes.csv"], 2, "never changed"),
        (["notes.csv", "out.csv"], 1, "no table of numbers"),
    ],
)
def test_a_failed_convert_says_why_and_writes_nothing(socpipe, tmp_path, arguments, code, message):
    (tmp_path / "notes.csv").write_text("to do\n")
    ended, _, err = socpipe("convert", *arguments)
    assert (ended, message in err) == (code, True)
    assert {path.name for path in tmp_path.iterdir()} == {"cell.001", "notes.csv"}


def test_convert_loads_no_heavy_library(socpipe):
    script = (
        "import atexit, sys; from socpipe.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    command = [sys.executable, "-c", script, "convert", "cell.001", "out.parquet"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "polars" in loaded
    assert not loaded & {
        "prefect",
        "torch",
        "great_expectations",
        "socpipe.settings",
        "scipy",
        "pyarrow",
    }
