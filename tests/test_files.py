import os
import shutil
from types import SimpleNamespace

import pytest

from socpipe import files
from socpipe.errors import DiskFullError, SocpipeError


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    files.write_private(tmp_path / "new" / "page.html", "größe")
    with pytest.raises(KeyboardInterrupt), files.replacing(tmp_path / "new/page.html") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == ["größe".encode()]


@pytest.mark.parametrize(("refusals", "content"), [(2, "new"), (1000, "old")])
def test_a_file_that_is_held_open_as_on_windows_is_waited_for(
    tmp_path, monkeypatch, refusals, content
):
    left, replace = list(range(refusals)), os.replace

    def held_open(source, target):
        if left:
            raise PermissionError(left.pop())
        replace(source, target)

    (tmp_path / "soc.csv").write_text("old")
    monkeypatch.setattr(os, "replace", held_open)
    monkeypatch.setattr(files, "_WAIT_FOR_READERS_S", 10 if content == "new" else 0.05)
    if content == "new":
        files.write_private(tmp_path / "soc.csv", "new")
    else:
        with pytest.raises(PermissionError):
            files.write_private(tmp_path / "soc.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == [content]


def test_a_home_that_cannot_be_written_to_is_named_with_its_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "file"))
    with pytest.raises(SocpipeError, match="Set XDG_STATE_HOME"):
        files.user_folder("state")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "writable"))
    assert files.user_folder("state") == tmp_path / "writable" / "socpipe"


def test_an_error_with_no_number_is_a_full_disk_only_if_the_disk_is_full(tmp_path, monkeypatch):
    for free, kind in ((10**6, RuntimeError), (0, DiskFullError)):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(free=free))
        with pytest.raises(kind), files.replacing(tmp_path / "soc.parquet"):
            raise RuntimeError("No space left on device")
