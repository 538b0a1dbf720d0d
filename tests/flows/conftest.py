"""One real Prefect server for every test of a flow, and one small trained workspace."""

import os
import shutil

import pytest

from socpipe.flows.server import own_server, reporting_to
from socpipe.services import environment
from socpipe.storage import Workspace
from tests.flows import lab
from tests.flows.commands import socpipe


@pytest.fixture(scope="session")
def server_process(tmp_path_factory):
    workspace = Workspace.create(tmp_path_factory.mktemp("server"))
    # SOCPIPE_TEST_API_URL names a server to use instead, which saves starting one.
    with environment({"PREFECT_HOME": str(workspace.prefect_home)}):
        if url := os.environ.get("SOCPIPE_TEST_API_URL"):
            yield url
        else:
            with own_server(workspace, temporary=False) as url:
                yield url


@pytest.fixture(autouse=True)
def api_url(server_process):
    """Flows and commands, in this process and its children, report to the shared server."""
    with reporting_to(server_process):
        yield server_process


@pytest.fixture
def server(api_url):
    return lab.Server(api_url)


@pytest.fixture(scope="session")
def lab_logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    for seed in range(3):
        lab.write_log(folder, seed)
    return folder


@pytest.fixture(scope="session")
def first_run(server_process, lab_logs, tmp_path_factory):
    """The workspace and the outcome of one undisturbed run. Change neither."""
    workspace = lab.new_workspace(tmp_path_factory.mktemp("first"))
    with reporting_to(server_process):
        return workspace, socpipe("run", lab_logs, "--workspace", workspace, "--json")


@pytest.fixture
def undisturbed(first_run):
    return lab.what_is_stored(first_run[0])


@pytest.fixture
def trained(first_run, tmp_path):
    """A copy of the first run's workspace."""
    return shutil.copytree(first_run[0], tmp_path / "trained")
