import errno
import hashlib
import json
import os
import pickle
import threading
import time

import pytest
from pydantic import BaseModel

from socpipe.errors import SocpipeError
from socpipe.pipeline.settings_file import commented_settings
from socpipe.settings import Settings, load_settings
from socpipe.storage import DamagedFileError, Store, Workspace
from socpipe.storage.store import DiskFullError


class Count(BaseModel):
    value: int


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


def put(store, content):
    with store.scratch() as folder:
        (folder / "rows.bin").write_bytes(content)
        return store.put_blob(folder / "rows.bin", "blobs")


def test_a_blob_is_named_by_its_sha256(store):
    assert put(store, b"rows") == f"blobs/{hashlib.sha256(b'rows').hexdigest()}.bin"


def test_a_changed_blob_is_named_as_damaged_and_mended_by_storing_it_again(store):
    key = put(store, b"rows")
    store.path(key).write_bytes(b"rowz")
    with pytest.raises(DamagedFileError, match=key[6:]) as caught:
        store.checked(key)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert store.checked(put(store, b"rows")).read_bytes() == b"rows"


def test_a_write_that_meets_a_full_disk_says_so_and_keeps_the_old_record(store, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store.write_record("count.json", Count(value=1))
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(DiskFullError, match="free some space"):
        store.write_record("count.json", Count(value=2))
    assert store.read_record("count.json", Count).value == 1
    assert not list(store.path("scratch").iterdir())


def test_a_lock_loses_no_update_between_threads(store):
    def add_one():
        with store.lock("count"):
            before = store.read_record("count.json", Count).value
            time.sleep(0.01)
            store.write_record("count.json", Count(value=before + 1))

    store.write_record("count.json", Count(value=0))
    threads = [threading.Thread(target=add_one) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert store.read_record("count.json", Count).value == 6


def test_only_old_scratch_folders_are_swept(store):
    for name in ("old", "fresh"):
        store.path(f"scratch/{name}").mkdir(parents=True)
    os.utime(store.path("scratch/old"), (0, 0))
    store.sweep()
    assert [path.name for path in store.path("scratch").iterdir()] == ["fresh"]


@pytest.mark.parametrize("enter", [Workspace, Workspace.open, Workspace.create])
def test_a_newer_format_is_refused_untouched(tmp_path, enter):
    (tmp_path / "workspace.json").write_text(json.dumps({"format": 99, "more": "to come"}))
    with pytest.raises(SocpipeError, match="Upgrade socpipe"):
        enter(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["workspace.json"]


def test_one_changed_letter_in_the_roles_is_noticed(tmp_path):
    roles, path = Workspace.create(tmp_path).roles, tmp_path / "roles.json"
    roles.give({"abc": "held-out"})
    assert roles.given() == {"abc": "held-out"}
    path.write_text(path.read_text().replace('"abc"', '"abd"'))
    with pytest.raises(SocpipeError, match="which tests are held out"):
        roles.given()


def test_a_file_written_for_its_owner_alone_is_stored_for_the_team(store):
    with store.scratch() as folder:
        (folder / "weights").touch(mode=0o600)
        store.write("weights", folder / "weights")
    assert store.path("weights").stat().st_mode == store.write("record", b"").stat().st_mode


def test_opening_a_missing_workspace_makes_none(tmp_path):
    with pytest.raises(SocpipeError, match="no workspace"):
        Workspace.open(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


def test_the_commented_settings_hold_what_was_chosen_and_nothing_else(tmp_path):
    watch = ('C:\\lab "3"\\größe',)
    (tmp_path / "s.toml").write_text(commented_settings(capacity_ah=3.0, watch=watch), "utf-8")
    assert load_settings(tmp_path / "s.toml") == Settings(capacity_ah=3.0, watch=watch)


def test_the_commented_settings_show_the_true_defaults(tmp_path):
    lines = commented_settings().splitlines()[2:]
    live = [line[2:] for line in lines if line.startswith("# ") and not line.endswith("=")]
    (tmp_path / "s.toml").write_text("\n".join(live), "utf-8")
    assert load_settings(tmp_path / "s.toml").model_copy(update={"logs": {}}) == Settings()
    named = {line[2:].partition(" ")[0].strip("[]") for line in lines}
    assert named >= set(Settings.model_fields) - {"logs"}
