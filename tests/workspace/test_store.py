import errno
import hashlib
import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from pydantic import BaseModel

from socpipe.errors import DiskFullError, SocpipeError, UsageError
from socpipe.pipeline.setup import commented_settings
from socpipe.settings import Settings, load_settings
from socpipe.storage import DamagedFileError, Store, Workspace
from socpipe.storage.lake import write_batches


class Count(BaseModel):
    value: int


@pytest.fixture
def store(place):
    return Store.at(place)


def put(store, content):
    with store.scratch() as folder:
        (folder / "rows.bin").write_bytes(content)
        store.write(key := key_of(content), folder / "rows.bin")
    return key


def key_of(content):
    return f"lake/logs/{hashlib.sha256(content).hexdigest()}.parquet"


def test_a_blob_is_named_by_its_sha256(tmp_path):
    path = tmp_path / "rows.parquet"
    assert write_batches([pl.DataFrame({"a": [1.0]})], path) == key_of(path.read_bytes())


def test_many_files_are_written_at_once_and_one_that_fails_is_an_error(store, tmp_path):
    contents = {f"many/{n % 2}/{n}.json": b"%d" % n for n in range(40)}
    store.write_each(contents)
    assert dict(zip(contents, store.read_each(contents), strict=True)) == contents
    with pytest.raises(FileNotFoundError):
        store.write_each(contents | {"many/0/20.json": tmp_path / "absent"})


def test_a_changed_blob_is_named_as_damaged_and_mended_by_storing_it_again(store):
    key = put(store, b"rows")
    store.write(key, b"rowz")
    with pytest.raises(DamagedFileError, match=key[6:]) as caught:
        store.checked(key)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert store.checked(put(store, b"rows")).read_bytes() == b"rows"


def test_a_write_that_meets_a_full_disk_says_so_and_keeps_the_old_record(tmp_path, monkeypatch):
    store = Store.at(tmp_path)

    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store.write("count.json", Count(value=1))
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(DiskFullError, match="free some space"):
        store.write("count.json", Count(value=2))
    assert store.read_record("count.json", Count).value == 1
    assert not list((store.root / "scratch").iterdir())


def test_updates_of_a_record_from_many_threads_all_count(store):
    def add_one(_):
        store.update_record(
            "count.json", Count, lambda old: Count(value=old.value + 1 if old else 1)
        )

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add_one, range(12)))
    assert store.read_record("count.json", Count).value == 12


def test_only_our_own_abandoned_work_is_swept(tmp_path):
    store = Store.at(tmp_path)
    fresh = store.local_folder("scratch", "1" * 32)
    old = [
        store.local_folder("scratch", "0" * 32),
        Workspace(tmp_path).models.checkpoint("gru-0123456789"),
    ]
    users = [tmp_path / "scratch" / ("2" * 32), tmp_path / "checkpoints" / "gru-0123456789"]
    for path in [*old, *users]:
        path.mkdir(exist_ok=True)
        os.utime(path, (0, 0))
    store.sweep()
    assert set(tmp_path.glob("*/*")) == {fresh, *users}


def test_no_workspace_is_made_where_it_would_replace_a_users_file(tmp_path):
    (tmp_path / "last-run.json").write_text("mine")
    with pytest.raises(UsageError, match=r"holds last-run\.json"):
        Workspace.create(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["last-run.json"]


@pytest.mark.parametrize("enter", [Workspace, Workspace.open, Workspace.create])
def test_a_newer_format_is_refused_untouched(store, enter):
    store.write("workspace.json", json.dumps({"format": 99, "more": "to come"}).encode())
    before = store.listing("")
    with pytest.raises(SocpipeError, match="Upgrade socpipe"):
        enter(store.root)
    assert store.listing("") == before


def test_one_changed_letter_in_the_roles_is_noticed(store):
    roles = Workspace.create(store.root).roles
    roles.give({"abc": "held-out"})
    assert roles.given() == {"abc": "held-out"}
    store.write("roles.json", store.read("roles.json").replace(b'"abc"', b'"abd"'))
    with pytest.raises(SocpipeError, match="which tests are held out"):
        roles.given()


def test_a_file_written_for_its_owner_alone_is_stored_for_the_team(tmp_path):
    store = Store.at(tmp_path)
    with store.scratch() as folder:
        (folder / "weights").touch(mode=0o600)
        store.write("weights", folder / "weights")
    assert (store.root / "weights").stat().st_mode == store.write("record", b"").stat().st_mode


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
