"""One real Prefect server for every test of a flow."""

import os

import pytest

from socpipe.flows.server import NO_TELEMETRY, environment, own_server, reporting_to
from socpipe.workspace import Workspace


@pytest.fixture(scope="session")
def server_process(tmp_path_factory):
    workspace = Workspace.create(tmp_path_factory.mktemp("server"))
    isolated = {**NO_TELEMETRY, "PREFECT_HOME": str(workspace.prefect_home)}
    # SOCPIPE_TEST_API_URL names a server to use instead, which saves starting one.
    with environment(isolated):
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
