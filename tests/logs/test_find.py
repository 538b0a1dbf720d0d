"""Searching folders, and disks that fail."""

import errno
import gzip
import io
import os
import zipfile

import pytest

from socpipe.errors import SocpipeError
from socpipe.logs import find_logs, read_log, search_logs
from tests.logs.known import BASIC, text


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()


def test_a_search_leaves_out_clutter_and_tells_equal_names_apart(tmp_path):
    touch(tmp_path, "a/x.csv", "a/.hidden", "a/~$x.xlsx", "a/ws/workspace.json", "b/x.csv")
    found = find_logs([tmp_path / "a", tmp_path / "b"])
    assert [each.name for each in found] == ["a/x.csv", "b/x.csv"]


def test_links_that_lead_nowhere_are_listed_and_stop_nothing(tmp_path):
    touch(tmp_path, "real/x.csv")
    for name, target in {
        "loop": "loop",
        "gone": "nothing",
        "real/up": "..",
        "alias": "real",
    }.items():
        (tmp_path / name).symlink_to(target)
    search = search_logs([tmp_path])
    assert {each.name: each.passed_over for each in search} == {
        "real/x.csv": "",
        "gone": "It is a link to nothing.",
        "loop": "It is a link to itself.",
    }
    assert find_logs([tmp_path]) == search[-1:]


def test_a_folder_that_cannot_be_listed_is_never_taken_for_an_empty_one(tmp_path, monkeypatch):
    touch(tmp_path, "open/x.csv", "shut/y.csv")

    def scandir(folder, real=os.scandir):
        if folder.name == "shut":
            raise OSError(errno.EIO, "Input/output error")
        return real(folder)

    monkeypatch.setattr(os, "scandir", scandir)
    search = search_logs([tmp_path])
    assert [(e.name, e.may_hide_logs) for e in search] == [("open/x.csv", False), ("shut", True)]
    with pytest.raises(SocpipeError, match="shut: It cannot be read: Input/output error"):
        find_logs([tmp_path])


@pytest.mark.parametrize("kind", ["gzip", "zip"])
def test_a_disk_fault_inside_a_library_is_not_taken_for_damage(folder, known, monkeypatch, kind):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    if kind == "gzip":
        path = folder.write(gzip.compress(text(known, BASIC).encode()))
        monkeypatch.setattr(gzip.GzipFile, "read", fail)
    else:
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            archive.writestr("log.csv", text(known, BASIC))
        path = folder.write(packed.getvalue())
        monkeypatch.setattr(zipfile, "_EndRecData", fail)  # It rewords this as "not a zip file".
    with pytest.raises(OSError, match="Input/output error"):
        read_log(path)
