import os
import shutil
import sys
import uuid
import zipfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def user_folders(tmp_path_factory):
    """No test leaves a history of runs, or copies of a bucket, in the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        for kind in ("state", "cache"):
            patch.setenv(f"XDG_{kind.upper()}_HOME", str(tmp_path_factory.mktemp(kind)))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of public measurements, which the project does not ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SOCPIPE_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set SOCPIPE_DATA")
    return folder.resolve()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `socpipe` in this process, in an empty folder. Gives the exit code and both outputs."""
    from socpipe.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["socpipe", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def archived(tmp_path):
    """The folder of a trained workspace, as the last release wrote it."""
    with zipfile.ZipFile(Path(__file__).parent / "workspace" / "format_2.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path / "workspace"


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    from tests.report.browser import Browser

    chromium = Browser(tmp_path_factory.mktemp("pages"))
    yield chromium
    chromium.driver.quit()


@pytest.fixture(scope="session")
def minio_server(tmp_path_factory):
    """A real MinIO on loopback, and the keys and endpoint that reach it."""
    pytest.importorskip("obstore", reason="needs: pip install obstore")
    if not shutil.which("minio"):
        pytest.skip("needs `minio` on the PATH, from conda-forge's minio-server")
    from socpipe.services import minio

    server, variables = minio(tmp_path_factory.mktemp("minio"))
    with server:
        yield server, variables


@pytest.fixture
def bucket(minio_server, monkeypatch):
    """An empty place in MinIO."""
    from socpipe.storage import Url

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in minio_server[1].items():
        monkeypatch.setenv(name, value)
    return Url(f"s3://lab/{uuid.uuid4().hex}")


@pytest.fixture(params=["folder", "bucket"])
def place(request, tmp_path):
    """An empty place in each back end."""
    return tmp_path if request.param == "folder" else request.getfixturevalue("bucket")
