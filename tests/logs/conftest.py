import pytest

from tests.logs.known import Folder, known_log


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("logs"))


@pytest.fixture(scope="session")
def known():
    return known_log()
