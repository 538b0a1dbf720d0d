"""Make `format_1.zip`: a small workspace of format 1, from simulated logs.

Every later version must open that file as it is. Once the format is released, never run this
again: give the next format a script and a file of its own.

    python tests/workspace/make_format_1.py [OUT.zip]
"""

import json
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import polars as pl

import socpipe
from socpipe import columns
from socpipe.flows.deployments import write_deployments
from socpipe.flows.health import forecast_health
from socpipe.flows.server import prefect_server
from socpipe.simulation import SimulatedCell, simulate
from socpipe.storage import Workspace
from socpipe.training import KINDS

CELL = SimulatedCell()
SETTINGS = f"""\
capacity_ah = {CELL.capacity_ah}
simulated = true
effort = 0.05

[fnn]
units = 8

[gru]
units = [8]
dense_units = 8

[gpr]
method = "sparse"
inducing_points = 24

[pf]
particles = 50

[logs."drive2*"]
cell = "second"
"""
LEFT_OUT = ("locks", "prefect", "scratch")


def drive(seed, temperature_c):
    log = simulate("aggressive", temperature_c, seed=seed, cell=CELL, duration_s=900)
    return log.drop(columns.REFERENCE_SOC).select(pl.all().round(4))


def fill(root, logs):
    """Two runs, so that there is drift on record, and then a promotion by hand."""
    workspace = Workspace.create(root)
    workspace.settings_path.write_text(SETTINGS)
    write_deployments(workspace)
    for seed, temperature_c in enumerate((25, 25, 10)):
        drive(seed, temperature_c).write_csv(logs / f"drive{seed}.bdf.csv")
    drive(3, 25).drop(columns.CURRENT).write_csv(logs / "no_current.csv")
    socpipe.run(logs, root, model=["coulomb"])
    drive(4, 10).write_csv(logs / "drive4.bdf.csv")
    socpipe.run(logs, root, model=list(KINDS))
    workspace.champion.promote("fnn")

    cycle = np.arange(1, 61)
    fade_ah = 0.004 * cycle + np.random.default_rng(0).normal(0, 0.003, len(cycle))
    table = {
        columns.CYCLE: cycle,
        columns.UNIX_TIME: 1.7e9 + 86_400 * cycle,
        "discharge_capacity_ah": CELL.capacity_ah - fade_ah,
    }
    pl.DataFrame(table).write_csv(logs.with_name("capacity.csv"))
    forecast_health([logs.with_name("capacity.csv")], root)
    return workspace


def facts(workspace):
    """What this version finds in the workspace, for later ones to find too."""
    view, probe = socpipe.open_workspace(workspace.root), drive(9, 20).head(120)
    models = view.models()
    return {
        "logs": view.logs().select("name", "role", "rows").rows(),
        "models": models.select("model_id", "champion", "rmse_pct").rows(),
        "last_reference_soc": {
            test.name: view.read(test.name)[columns.REFERENCE_SOC][-1]
            for test in workspace.lake.tests()
        },
        "probe": probe.to_dict(as_series=False),
        "estimates": {
            id: view.load(id).estimate(probe).gather_every(10).rows() for id in models["model_id"]
        },
    }


def main(out):
    with tempfile.TemporaryDirectory(prefix="lab-") as folder:
        root, logs = Path(folder, "workspace"), Path(folder, "logs")
        logs.mkdir()
        with prefect_server(root):
            workspace = fill(root, logs)
        with zipfile.ZipFile(Path(folder, out.name), "w", zipfile.ZIP_LZMA) as archive:
            archive.writestr("facts.json", json.dumps(facts(workspace)))
            for path in sorted(root.rglob("*")):
                if path.is_file() and path.relative_to(root).parts[0] not in LEFT_OUT:
                    archive.write(path, path.relative_to(folder))
        shutil.move(Path(folder, out.name), out)
    print(f"{out}: {out.stat().st_size / 1e3:.0f} KB")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("format_1.zip"))
