import pytest

from tests.workspace.lake.lab import Lab


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)
