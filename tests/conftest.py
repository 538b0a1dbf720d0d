import os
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


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    from tests.report.browser import Browser

    chromium = Browser(tmp_path_factory.mktemp("pages"))
    yield chromium
    chromium.driver.quit()
