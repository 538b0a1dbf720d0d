"""What machines do to real processes. Each ends with what an undisturbed run stores."""

import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from socpipe.pipeline.champion import promote
from socpipe.pipeline.status import status_of
from socpipe.services import environment, minio
from socpipe.storage import Store, Workspace
from tests.flows import lab
from tests.flows.commands import Started, socpipe, start
from tests.flows.faults import before_each_write, die

# tests/workspace/test_every_fault.py fails every call; these kills show it of real processes.
KILLED_IN = {"lake", "roles.json", "models", "scores", "champion.json", "reports"}


@pytest.fixture
def trained(first_run, place):
    return lab.copy(first_run[0], place / "trained")


def die_before_a_new_write(workspace, diary):
    """SIGKILL just before a file is put in place, unless `diary` shows a kill for its kind."""

    def call(key):
        point = key.partition("/")[0]
        if point in KILLED_IN and point not in diary.read_text().split():
            # Appended, since another thread may be killed here between truncating and writing.
            with diary.open("a") as file:
                file.write(f" {point}")
            die()

    before_each_write(workspace, call)


def test_sigkill_before_each_kind_of_write_loses_nothing(lab_logs, place, tmp_path, undisturbed):
    workspace, diary = lab.new_workspace(place / "workspace"), tmp_path / "diary"
    diary.touch()
    Workspace.create(workspace)
    fault = partial(die_before_a_new_write, workspace, diary)
    while (outcome := socpipe("run", lab_logs, "--workspace", workspace, before=fault)).exit_code:
        assert outcome.exit_code == -signal.SIGKILL, outcome.stderr
        assert not status_of(Workspace(workspace), verify_lake=True).damaged

    assert set(diary.read_text().split()) == KILLED_IN
    assert lab.what_is_stored(workspace) == undisturbed


def count_checkpoints(diary, die_at=None):
    def hook(event, arguments):
        if event == "os.rename" and "checkpoints" in Path(arguments[1]).parts:
            if diary.stat().st_size == die_at:
                die()
            diary.write_text(diary.read_text() + "x")

    diary.touch()
    sys.addaudithook(hook)


def test_killed_training_resumes_from_its_checkpoint_to_the_same_weights(trained, place, tmp_path):
    def run(workspace, **fault):
        diary = tmp_path / f"{workspace.name}.diary"
        before = partial(count_checkpoints, diary, **fault)
        outcome = socpipe("run", "--model", "gru", "--workspace", workspace, before=before)
        return outcome.exit_code, diary.stat().st_size

    lab.new_workspace(trained, "[gru]\nunits = [4]\nbatch_size = 4\nupdates = 8")
    killed = lab.copy(trained, place / "killed")
    exit_code, checkpoints = run(trained)
    assert (exit_code, checkpoints > 4) == (0, True)
    assert run(killed, die_at=4) == (-signal.SIGKILL, 4)
    assert run(killed) == (0, checkpoints)
    assert lab.what_is_stored(killed) == lab.what_is_stored(trained)
    assert not list(Store.at(killed).local_root.glob("checkpoints/*"))


def test_sigkill_in_a_promotion_leaves_the_old_champion_and_no_lock(trained, tmp_path):
    (diary := tmp_path / "diary").touch()
    command = partial(socpipe, "promote", "coulomb", "--workspace", trained, "--json")
    killed = command(before=partial(die_before_a_new_write, trained, diary))
    assert killed.exit_code == -signal.SIGKILL
    assert Workspace(trained).load_model().card.name == "ekf"
    assert command().result["champion"] == "coulomb"


def test_two_runs_at_once_train_and_report_once(lab_logs, place, undisturbed):
    workspace = lab.new_workspace(place)
    runs = [start("run", lab_logs, "--workspace", workspace, "--json") for _ in range(2)]
    first, second = (run.wait().result for run in runs)
    assert sorted([first["nothing_new"], second["nothing_new"]]) == [False, True]
    assert (first["report"], first["models"]) == (second["report"], second["models"])
    assert lab.what_is_stored(workspace) == undisturbed


def promote_until(workspace, stop):
    while not stop.exists():
        promote(Workspace(workspace), "previous")
        time.sleep(0.01)


def test_predict_during_promotions_gives_one_whole_models_answer(trained, lab_logs, tmp_path):
    def predict(*flags):
        out = tmp_path / "soc.csv"
        outcome = socpipe(
            "predict", min(lab_logs.iterdir()), "--out", out, "--workspace", trained, *flags
        )
        assert outcome.exit_code == 0, outcome.stderr
        return out.read_text()

    answers = {predict("--model", name) for name in ("coulomb", "ekf")}
    champion = Workspace(trained).champion
    promote(Workspace(trained), "coulomb")
    promoter = Started(promote_until, trained, tmp_path / "stop")
    try:
        before = lab.eventually(lambda: len(champion.history()[2:]))
        assert {predict() for _ in range(3)} <= answers
        assert len(champion.history()[2:]) > before
    finally:
        (tmp_path / "stop").touch()
    assert promoter.wait().exit_code == 0


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted here; it takes root on Linux")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


@pytest.fixture(params=["folder", "bucket", "local copies"])
def on_small_disk(request, small_disk, monkeypatch):
    """A place whose files, or whose local copies of them, lie on the small disk."""
    if request.param == "folder":
        yield small_disk
        return
    bucket = request.getfixturevalue("bucket")
    if request.param == "local copies":
        monkeypatch.setenv("XDG_CACHE_HOME", str(small_disk))
        yield bucket
        return
    server, variables = minio(small_disk / "minio")
    with server, environment(variables):
        yield bucket


def retry_at_once():
    from socpipe.flows import ingest, retrain

    ingest.ingest_files.retry_delay_seconds = retrain.fit.retry_delay_seconds = 0


def test_a_full_disk_is_named_wherever_it_strikes(on_small_disk, small_disk, lab_logs, undisturbed):
    workspace, ballast = lab.new_workspace(on_small_disk / "workspace"), small_disk / "ballast"
    ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free))
    failures, freed = 0, 0
    while True:
        os.truncate(ballast, ballast.stat().st_size - freed)
        outcome = socpipe("run", lab_logs, "--workspace", workspace, before=retry_at_once)
        if outcome.exit_code == 0:
            break
        failures, freed = failures + 1, 4 * freed or 60_000
        assert outcome.exit_code == 1
        assert "the disk is full" in outcome.stderr.splitlines()[-1]
        assert "Traceback" not in outcome.stderr
    assert failures >= 2
    assert lab.what_is_stored(workspace) == undisturbed


def flip_a_bit(workspace, folder, pattern):
    store = Store.at(workspace)
    key = min(store.keys(folder, pattern))
    content = bytearray(store.read(key))
    content[len(content) // 2] ^= 1
    return store.write(key, bytes(content))


def test_a_damaged_lake_file_is_named_and_rebuilt_from_its_raw_log(trained, undisturbed):
    name = flip_a_bit(trained, "lake/logs", "*.parquet").name
    status = socpipe("status", "--verify", "--workspace", trained)
    assert (status.exit_code, name in status.stderr) == (1, True)
    outcome = socpipe("run", "--workspace", trained)
    assert (outcome.exit_code, name in outcome.stderr) == (0, True)
    assert not status_of(Workspace(trained), verify_lake=True).damaged
    assert lab.what_is_stored(trained) == undisturbed


def test_a_damaged_model_is_refused_by_name_and_fitted_again(
    trained, lab_logs, undisturbed, tmp_path
):
    weights = flip_a_bit(trained, "models", "ekf-*/weights.safetensors")
    out = tmp_path / "soc.csv"
    refused = socpipe("predict", min(lab_logs.iterdir()), "--out", out, "--workspace", trained)
    assert (refused.exit_code, f"{weights} is damaged" in refused.stderr) == (1, True)
    assert not out.exists()

    assert f"{weights} is damaged" in socpipe("run", "--workspace", trained).stderr
    mended = lab.what_is_stored(trained)
    assert mended.pop("last run")["models"] == undisturbed.pop("last run")["models"]
    assert mended == undisturbed


def break_estimator(broken, error):
    """Its first fit raises `error`."""
    from socpipe.flows import retrain
    from socpipe.pipeline import retraining

    sound, errors = retraining.fit_estimator, [error]
    retrain.fit.retry_delay_seconds = 0

    def fit_estimator(name, *arguments, **keywords):
        if name == broken and errors:
            raise errors.pop()
        return sound(name, *arguments, **keywords)

    retraining.fit_estimator = fit_estimator


def test_when_one_estimator_fails_the_rest_are_reported_and_the_champion_stays(
    lab_logs, place, server
):
    run = partial(socpipe, "run", lab_logs, "--workspace", lab.new_workspace(place), "--json")
    assert run("--model", "coulomb").result["champion"] == "coulomb"

    diverge = partial(break_estimator, "ukf", FloatingPointError("the fit diverged"))
    outcome = run("--model", "ukf", "--model", "ekf", before=diverge)
    assert outcome.exit_code == 1
    assert outcome.stderr.endswith("ukf failed: FloatingPointError: the fit diverged\n")
    assert (list(outcome.json["models"]), outcome.json["champion"]) == (["ekf"], "coulomb")
    assert b"the fit diverged" in Store.at(place).read(f"reports/{outcome.json['run_id']}.html")
    assert server.flow_runs(place)[-1]["state_type"] == "FAILED"

    # It was only the failure that kept the better model out.
    assert run("--model", "ekf").result["champion"] == "ekf"


def test_a_fit_is_tried_again_after_the_workspace_drops_out(trained):
    drop_out = partial(break_estimator, "coulomb", OSError("Stale file handle"))
    flags = ("--model", "coulomb", "--seed", 1, "--workspace", trained, "--json")
    assert list(socpipe("run", *flags, before=drop_out).result["models"]) == ["coulomb"]


@pytest.mark.parametrize(
    "command",
    [
        ["run", "LOGS"],
        ["ingest", "LOGS"],
        ["demo"],
        ["init"],
        ["status"],
        ["promote", "ekf"],
        ["serve", "--port", "0"],
    ],
    ids=lambda command: command[0],
)
def test_every_command_refuses_a_newer_workspace_untouched(command, trained, lab_logs):
    Store.at(trained).write("workspace.json", b'{"format": 999}')
    before = lab.contents(trained)
    outcome = socpipe(*[lab_logs if w == "LOGS" else w for w in command], "--workspace", trained)
    assert (outcome.exit_code, "Upgrade socpipe" in outcome.stderr) == (1, True)
    assert lab.contents(trained) == before
