"""A folder of logs and a workspace, with ingests that run real contracts but no Prefect."""

import json
from functools import cache

import socpipe
from socpipe import columns
from socpipe.data_contracts import Suites
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.ingest import fill_lake
from socpipe.pipeline.plan import Plan
from socpipe.settings import Settings
from socpipe.simulation import simulate
from socpipe.storage import Workspace

# Each expectation costs Great Expectations 30 ms an ingest, and all have tests of their own.
CLAIMS = {
    "voltage is possible for this cell",
    "the surface sensor reads throughout",
    "SoC is not far outside 0 to 1",
}


@cache
def drive(seed, temperature_c=25):
    """With its true `reference_soc`, which `Lab.write` leaves out."""
    return simulate("aggressive", temperature_c, seed=seed)


class NoSuites(Suites):
    """For tests of other things: the contracts have tests of their own."""

    def rules(self, stage):
        return []


class Lab:
    def __init__(self, folder, place=None):
        self.logs = folder / "logs"
        self.logs.mkdir()
        self.workspace = Workspace.create((place or folder) / "workspace")
        self.lake = self.workspace.lake
        for stage in ("read_log", "labelled_log"):
            whole = json.loads(Suites().rules(stage)[0].path.read_text())["expectations"]
            kept = [each for each in whole if each["description"] in CLAIMS]
            suite = json.dumps({"name": stage, "expectations": kept})
            self.workspace.store.write(f"contracts/{stage}.json", suite.encode())

    def write(self, name, log):
        path = self.logs / name
        path.parent.mkdir(exist_ok=True)
        log = log.drop(columns.REFERENCE_SOC, strict=False)
        log.write_parquet(path) if name.endswith(".parquet") else log.write_csv(path)
        return path

    def ingest(self, *logs, settle_s=0.0, facts=None, **settings):
        """Of the whole folder, unless `logs` are given."""
        settings = Settings(**{"capacity_ah": 3.0, "logs": facts or {}, **settings})
        suites = Suites(self.workspace.contracts_path)
        return fill_lake(self.lake, logs or [self.logs], settings, suites, settle_s=settle_s)

    def tests(self):
        return {test.name: test for test in Catalogue(self.lake).tests}

    def read(self, name):
        return socpipe.open_workspace(self.workspace.root).read(name)

    def split(self, *holdout):
        """Each test's role by its name, as a run gives and records it."""
        plan = Plan(self.workspace, Settings(capacity_ah=3.0, holdout=holdout))
        self.workspace.roles.give(plan.roles)
        return {test.name: plan.roles[test.id] for test in Catalogue(self.lake).tests}


def names(results):
    return sorted(result.file for result in results)
