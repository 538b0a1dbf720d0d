import pytest

from tests.workspace.lake.lab import Lab


@pytest.fixture
def lab(tmp_path, place):
    return Lab(tmp_path, place)
