"""socpipe replaces only what it can show that it wrote."""

import csv
import shutil
from pathlib import Path

import polars as pl
import pytest

import socpipe
from socpipe.outputs import Outputs
from socpipe.simulation import simulate, write_demo_logs

EKF = ("--model", "ekf")
CALLS = {
    "convert": (("convert", "log.csv", "out/b.csv"), "out/b.csv"),
    "predict": (("predict", "log.csv", "--out", "out/b.parquet", *EKF), "out/b.parquet"),
    "plot": (("plot", "log.csv", "--out", "out/b.html", *EKF), "out/b.html"),
    "export": (("export", "--out", "out", *EKF), "out/example.c"),
    "cell": (("cell", "--out", "out", *EKF), "out/ocv.csv"),
}


@pytest.fixture(autouse=True)
def log(tmp_path):
    rows = simulate("urban", 25, duration_s=300).drop("reference_soc")
    rows.write_csv(tmp_path / "log.csv")
    return rows


def plant(path):
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    Path(path).write_text("mine")


@pytest.mark.parametrize(("call", "path"), CALLS.values(), ids=CALLS)
def test_a_users_file_needs_force_and_a_commands_own_does_not(command, archived, call, path):
    plant(path)
    code, _, error = command(*call)
    assert (code, path in error, "--force" in error) == (2, True, True)
    assert [(each, each.read_text()) for each in Path("out").iterdir()] == [(Path(path), "mine")]
    assert command(*call, "--force")[0] == 0
    assert Path(path).read_bytes() != b"mine"
    assert command(*call)[0] == 0


def test_an_output_is_replaced_by_new_content_until_the_user_edits_it(command, log):
    assert command("convert", "log.csv", "out.csv")[0] == 0
    log.head(100).write_csv("log.csv")
    assert command("convert", "log.csv", "out.csv")[0] == 0
    assert len(pl.read_csv("out.csv")) == 100
    with Path("out.csv").open("a") as edited:
        edited.write("# checked\n")
    assert command("convert", "log.csv", "out.csv")[0] == 2


def test_one_command_does_not_replace_the_output_of_another(command, archived):
    command("convert", "log.csv", "converted.csv")
    assert command("predict", "log.csv", "--out", "converted.csv", *EKF)[0] == 2


def test_not_even_force_replaces_the_log_that_is_read(command):
    assert command("convert", "log.csv", "log.csv", "--force")[0] == 2


@pytest.mark.parametrize(("name", "flags"), [("example.c", ()), ("bms.c", ("--prefix", "bms"))])
def test_an_earlier_export_does_not_make_the_folders_other_files_ours(
    command, archived, name, flags
):
    pytest.importorskip("onnx")
    assert command("export", "--out", "out", "--format", "onnx", "--model", "fnn")[0] == 0
    plant(f"out/{name}")
    assert command("export", "--out", "out", *EKF, *flags)[0] == 2
    assert Path("out", name).read_text() == "mine"


def test_a_moved_export_is_still_ours(command, archived):
    command("export", "--out", "out", *EKF)
    shutil.move("out", "moved")
    assert command("export", "--out", "moved", "--model", "coulomb")[0] == 0


def test_a_saved_model_replaces_a_saved_model_and_no_other_card(archived, tmp_path):
    for name in ("ekf", "coulomb"):
        socpipe.load(archived, name).save(tmp_path / "saved")
    assert socpipe.load(tmp_path / "saved").card.name == "coulomb"
    plant(tmp_path / "saved" / "card.json")
    with pytest.raises(socpipe.SocpipeError, match="force=True"):
        socpipe.load(archived, "ekf").save(tmp_path / "saved")
    socpipe.load(archived, "ekf").save(tmp_path / "saved", force=True)


def test_the_demo_leaves_a_folder_of_logs_alone(command, tmp_path):
    plant("lab/logs/0degC_urban.csv")
    code, _, error = command("demo", "--workspace", "lab")
    assert (code, "--force" in error) == (2, True)
    with pytest.raises(socpipe.SocpipeError, match="--force"):
        write_demo_logs(Path("lab/logs"), temperatures_c=[0], faults=False)
    assert [path.read_text() for path in Path("lab").rglob("*.*")] == ["mine"]


def test_text_in_a_csv_file_is_never_a_formula(tmp_path):
    names = ["=1+1.csv", "+a", "-20C/a.csv", "@a", "\ta", "a=b"]
    for name in ("out.csv", "out.parquet"):
        Outputs("a test").write_table(tmp_path / name, [pl.DataFrame({"log": names, "a": -1.5})])
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file))[1:] == [
            *([f"'{name}", "-1.5"] for name in names[:-1]),
            ["a=b", "-1.5"],
        ]
    assert pl.read_parquet(tmp_path / "out.parquet")["log"].to_list() == names


def test_predict_marks_a_files_name_as_text(command, archived, log):
    Path("logs").mkdir()
    log.write_csv("logs/=1+1.csv")
    assert command("predict", "logs", "--out", "out.csv", *EKF)[0] == 0
    assert pl.read_csv("out.csv")["log"][0] == "'=1+1.csv"
