"""A few short simulated logs, and what tests of flows ask about workspaces and servers."""

import json
import re
import time
from pathlib import PurePath

import httpx

from socpipe import columns
from socpipe.flows.server import secret_of
from socpipe.pipeline.catalogue import Catalogue
from socpipe.simulation import SimulatedCell, simulate
from socpipe.storage import Store, Workspace
from tests.flows.commands import TIMEOUT_S

CELL = SimulatedCell()
SETTINGS = f'capacity_ah = {CELL.capacity_ah}\nmodel = ["coulomb", "ekf"]\neffort = 0.05\n'


def write_log(folder, seed, temperature_c=25, cell=CELL):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"drive{seed}.bdf.csv"
    log = simulate("aggressive", temperature_c, seed=seed, cell=cell, duration_s=1500)
    log.drop(columns.REFERENCE_SOC).write_csv(path, float_precision=5)
    return path


def new_workspace(place, settings=""):
    Store.at(place).write("socpipe.toml", (SETTINGS + settings).encode())
    return place


def copy(source, target):
    for key, content in contents(source).items():
        Store.at(target).write(key, content)
    return target


def what_is_stored(folder):
    """All that two workspaces with the same logs and settings must agree on."""
    workspace = Workspace.open(folder)
    models, last = workspace.models, workspace.runs.last()
    # Numba's code differs in the last digits, when it is just compiled and when it is loaded.
    summary = last.model_dump_json(exclude={"run_id", "report"})
    return {
        "lake": {test.name: test.logs[0].rows_id for test in Catalogue(workspace.lake).tests},
        "roles": workspace.roles.given(),
        "weights": {id: models.lineage(id).files["weights.safetensors"] for id in models.ids()},
        "damage": [str(error) for error in map(models.damage, models.ids()) if error],
        "champions": [promotion.model_id for promotion in workspace.champion.history()],
        "last run": json.loads(summary, parse_float=lambda text: round(float(text), 9)),
    }


def contents(place):
    store = Store.at(place)
    return {key: store.read(key) for key in store.listing("")}


def eventually(find):
    deadline = time.monotonic() + TIMEOUT_S
    while not (found := find()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.5)
    return found


class Server:
    """Reads back what a Prefect server holds."""

    def __init__(self, api_url):
        self.api_url, secret = api_url, secret_of(api_url)
        self.auth = secret and tuple(secret.split(":"))

    def post(self, route, **body):
        def answered():
            # 503 means that SQLite is busy. Prefect's own client tries again too.
            url = f"{self.api_url}/{route}"
            response = httpx.post(url, json=body, auth=self.auth, timeout=120, trust_env=False)
            return response.status_code != 503 and response

        return eventually(answered).raise_for_status().json()

    def flow_runs(self, workspace, flow="run"):
        """Those that have started, oldest first."""
        found = self.post(
            "flow_runs/filter",
            flows={"name": {"any_": [flow]}},
            flow_runs={"start_time": {"is_null_": False}},
            sort="START_TIME_DESC",
        )
        return [run for run in found[::-1] if run["parameters"].get("workspace") == str(workspace)]

    def artifacts(self, flow_run):
        found = self.post("artifacts/filter", artifacts={"flow_run_id": {"any_": [flow_run["id"]]}})
        workspace = PurePath(flow_run["parameters"]["workspace"]).name
        ending = re.sub("[^a-z0-9]+", "-", f" {workspace} ".lower()) + "[0-9a-f]{6}$"
        return {re.sub(ending, "", artifact["key"]): artifact["data"] for artifact in found}

    def task_states(self, flow_run):
        found = self.post("task_runs/filter", flow_runs={"id": {"any_": [flow_run["id"]]}})
        return {task["name"].split("-")[0]: task["state_type"] for task in found}

    def events(self, name, workspace):
        """Their payloads."""
        found = self.post("events/filter", filter={"event": {"name": [name]}})["events"]
        return [e["payload"] for e in found if e["payload"]["workspace"] == str(workspace)]
