"""What every back end promises, and what an object store adds: leases, outages and secrets."""

import errno
import hashlib
import os
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from socpipe.errors import SocpipeError, UsageError
from socpipe.storage import Store, Url, Workspace, lease, local_copy, locate
from socpipe.storage.store import file_sha256


@pytest.fixture
def backend(place):
    return Store.at(place / "store")


@pytest.mark.parametrize("key", ["a.json", "deep/er/a", "25°C/电池 [1] #2 50%20+a&b=c?.csv"])
def test_what_is_put_is_got_listed_fetched_and_deleted(backend, key, tmp_path):
    assert (backend.get(key), backend.stamp(key), backend.fetch(key, tmp_path)) == (None,) * 3
    for content in (b"old", b"new", b""):
        backend.write(key, content)
        assert backend.get(key).content == backend.fetch(key, tmp_path).read_bytes() == content
        assert backend.listing("") == {key: backend.stamp(key)}
        assert backend.stamp(key).size == len(content)
    backend.remove(key)
    backend.remove(key)
    assert (backend.get(key), backend.listing("")) == (None, {})


def test_a_file_larger_than_one_request_is_stored_whole(backend, tmp_path):
    (tmp_path / "large").write_bytes(content := os.urandom(6_000_000))
    backend.write("large", tmp_path / "large")
    assert backend.fetch("large", tmp_path / "copies").read_bytes() == content


def test_a_listing_holds_its_folder_and_not_one_that_begins_alike(backend):
    for key in ("lake/a", "lake/sub/b", "lakes/c", "lake.json"):
        backend.write(key, b"x")
    assert sorted(backend.listing("lake")) == ["lake/a", "lake/sub/b"]
    assert backend.listing("absent") == {}


def test_of_many_who_put_if_absent_one_wins(backend):
    with ThreadPoolExecutor(6) as threads:
        won = list(threads.map(lambda n: backend.replace("key", b"%d" % n, None), range(6)))
    assert sum(won) == 1
    assert backend.get("key").content == b"%d" % won.index(True)


def test_a_replacement_needs_the_version_that_is_stored(backend):
    backend.write("key", b"first")
    first = backend.get("key").version
    assert backend.replace("key", b"second", first)
    assert not backend.replace("key", b"third", first)
    second = backend.get("key")
    backend.remove("key")
    assert (second.content, backend.replace("key", b"third", second.version)) == (b"second", False)
    assert backend.get("key") is None


def test_a_lock_loses_no_update_between_threads(backend):
    def add_one(_):
        with backend.lock("count", lambda: None):
            before = int(backend.get("count").content)
            time.sleep(0.01)
            backend.write("count", b"%d" % (before + 1))

    backend.write("count", b"0")
    with ThreadPoolExecutor(5) as threads:
        list(threads.map(add_one, range(5)))
    assert backend.get("count").content == b"5"


def test_a_killed_holder_frees_its_lock_at_once(backend):
    code = (
        "import sys; from socpipe.storage import Store, locate\n"
        "with Store.at(locate(sys.argv[1])).lock('train'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, str(backend.root)], **pipes) as holder:
        holder.stdout.readline()
        started_s = time.monotonic()
        with backend.lock("train", on_wait=holder.kill):
            assert holder.wait(10) < 0
    assert time.monotonic() - started_s < lease.LAPSE_S


def test_a_folder_that_cannot_be_listed_is_an_error_and_not_empty(tmp_path, monkeypatch):
    backend, scandir = Store.at(tmp_path), os.scandir
    backend.write("lake/files/a.json", b"")

    def fail_below(path):
        if Path(path).name == "files":
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", fail_below)
    with pytest.raises(PermissionError):
        backend.listing("lake")


def test_the_lease_of_a_machine_that_went_silent_lapses(bucket, monkeypatch):
    monkeypatch.setattr(lease, "LAPSE_S", 1.0)
    backend, waited = Store.at(bucket), []
    backend.write("locks/train.lease", b"elsewhere 7")
    with backend.lock("train", lambda: waited.append(time.monotonic())):
        assert time.monotonic() - waited[0] > 0.9


def test_a_holder_renews_its_lease_and_writes_no_more_once_it_is_taken(bucket, monkeypatch):
    monkeypatch.setattr(lease, "LAPSE_S", 0.3)
    backend, key = Store.at(bucket), "locks/train.lease"
    with backend.lock("train", pytest.fail):
        first = backend.get(key)
        assert any(time.sleep(0.02) or backend.get(key) != first for _ in range(500))
        backend.write(key, b"elsewhere 0")
        with pytest.raises(SocpipeError, match="another run took over"):
            for _ in range(500):
                backend.write("champion.json", b"")
                time.sleep(0.02)
    assert backend.get(key).content == b"elsewhere 0"


@pytest.mark.parametrize("suspended_after", ["nothing", "confirming its lease"])
@pytest.mark.parametrize("before", [None, b"first"])
def test_a_holder_that_was_suspended_does_not_overwrite_its_successors_record(
    bucket, monkeypatch, suspended_after, before
):
    backend, successor = Store.at(bucket / "cell"), Store.at(bucket)

    def succeed():
        monkeypatch.setattr("socpipe.storage.bucket.confirm_leases", lease.confirm_leases)
        successor.write("cell/locks/train.lease", b"elsewhere 0")
        successor.write("cell/last-run.json", b"theirs")

    if before:
        backend.write("last-run.json", before)
    with backend.lock("train", pytest.fail):
        if suspended_after == "nothing":
            succeed()
        else:
            confirm = lambda store: (lease.confirm_leases(store), succeed())  # noqa: E731
            monkeypatch.setattr("socpipe.storage.bucket.confirm_leases", confirm)
        with pytest.raises(SocpipeError, match="another run took over"):
            backend.write("last-run.json", b"stale")
        with pytest.raises(SocpipeError, match="another run took over"):
            backend.remove("last-run.json")
    assert backend.get("last-run.json").content == b"theirs"


def test_a_file_that_has_gone_before_its_upload_is_an_error(backend, tmp_path):
    with pytest.raises(FileNotFoundError):
        backend.write("rows", tmp_path / "gone")


def test_a_write_waits_for_a_store_that_was_killed(bucket, minio_server):
    backend, server = Store.at(bucket), minio_server[0]
    backend.write("before", b"kept")
    server.kill()
    restart = threading.Timer(0.5, server.start)
    restart.start()
    assert backend.replace("during", b"kept too", None)
    restart.join()
    assert sorted(backend.listing("")) == ["before", "during"]


@pytest.mark.parametrize("wrong", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
@pytest.mark.parametrize("listing", [False, True])
def test_wrong_keys_are_named_as_the_cause_and_never_shown(bucket, monkeypatch, wrong, listing):
    monkeypatch.setenv(wrong, secret := f"hush{os.urandom(8).hex()}")
    with pytest.raises(SocpipeError, match="refuses access") as caught:
        Store.at(bucket).listing("") if listing else Workspace.create(bucket)
    shown = "".join(traceback.format_exception(caught.value))
    assert secret not in shown and os.environ["AWS_SECRET_ACCESS_KEY"] not in shown


def test_a_missing_bucket_or_setting_is_named(bucket, monkeypatch):
    for use in (Workspace.create, lambda root: Workspace(root).settings()):
        with pytest.raises(UsageError, match="no bucket s3://absent"):
            use("s3://absent/cell")
    monkeypatch.delenv("AWS_ALLOW_HTTP")
    with pytest.raises(UsageError, match="AWS_ALLOW_HTTP"):
        Workspace(bucket)


def test_without_credentials_no_client_is_made(bucket, monkeypatch):
    monkeypatch.setattr("obstore.store.from_url", lambda *_, **__: pytest.fail("it would ask"))
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(UsageError, match="Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"):
        Workspace(bucket)


def test_a_thread_that_mends_a_local_copy_never_takes_it_from_another(bucket, monkeypatch):
    backend, key = Store.at(bucket), f"{hashlib.sha256(b'rows').hexdigest()}.parquet"
    backend.write(key, b"rows")
    stamp = (copy := backend.checked(key)).stat()
    copy.write_bytes(b"rots")
    os.utime(copy, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    asking, read_meanwhile = type(backend)._asking, set()

    def hash_while_another_mends(path):
        damaged = file_sha256(path)
        monkeypatch.setattr("socpipe.storage.store.file_sha256", file_sha256)
        with ThreadPoolExecutor(1) as other:
            theirs = other.submit(backend.checked, key).result()

        def ask_while_the_other_reads(*request):
            read_meanwhile.add(theirs.exists() and theirs.read_bytes())
            return asking(*request)

        monkeypatch.setattr(type(backend), "_asking", ask_while_the_other_reads)
        return damaged

    monkeypatch.setattr("socpipe.storage.store.file_sha256", hash_while_another_mends)
    assert backend.checked(key).read_bytes() == b"rows"
    assert read_meanwhile == {b"rows"}


def test_a_local_copy_follows_its_folder(bucket):
    backend = Store.at(bucket)
    for key in ("contracts/a.json", "contracts/b.json"):
        backend.write(key, b"1")
    local_copy(bucket / "contracts")
    backend.write("contracts/a.json", b"2")
    backend.remove("contracts/b.json")
    assert [path.read_bytes() for path in local_copy(bucket / "contracts").iterdir()] == [b"2"]
    assert not local_copy(bucket / "socpipe.toml").exists()


@pytest.mark.parametrize("typed", ["s3://lab/cell/", "S3://lab//cell", Path("s3://lab/cell")])
def test_an_address_survives_being_taken_for_a_path(typed):
    assert (locate(typed), type(locate(typed))) == ("s3://lab/cell", Url)
    assert locate("./inbox", locate(typed)) == "s3://lab/cell/inbox"


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("ftp://me:hush@lab/cell", "ftp:// is not a kind of store"),
        ("s4://lab/cell", "s4:// is not a kind of store"),
        ("s3://me:hu/sh@lab/cell", "no credentials"),
        ("az://lab/cell?sig=hush", "no credentials"),
        ("s3://", "BUCKET/PATH"),
    ],
)
def test_an_unknown_scheme_or_a_secret_in_an_address_is_refused(typed, words):
    with pytest.raises(UsageError, match=words) as caught:
        locate(typed)
    assert "hu" not in str(caught.value)
