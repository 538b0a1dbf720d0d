"""Archive a whole workspace, with what the release that wrote it says about it.

    python tests/workspace/make_archive.py tests/workspace/format_N.zip

Run it once for each format, with that format's last release installed. The raw logs stay behind,
as they do when a workspace is handed on.
"""

import json
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

import socpipe
from socpipe.simulation import SimulatedCell, simulate

KINDS = ("coulomb", "ekf", "ukf", "pf", "fnn", "gpr", "gru", "gru-small", "fused")
SETTINGS = """capacity_ah = 3.0
holdout = ["drive0*"]
effort = 0.1

[gru]
units = [8]
dense_units = 6

[fnn]
units = 8

[gpr]
method = "sparse"
inducing_points = 32
"""
DRIVES = (("mixed", 20), ("aggressive", 5), ("aggressive", 35), ("mixed", 12), ("highway", 25))


def command(*arguments):
    program = Path(sys.executable).with_name("socpipe")
    done = subprocess.run([program, *arguments, "--json"], check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def drive(seed, profile, celsius, cell):
    log = simulate(profile, celsius, seed=seed, cell=cell).drop("reference_soc").gather_every(3)
    return log.with_columns(unix_time_second=pl.col("test_time_second") + 1.7e9 + seed * 86_400)


def write_inputs(folder):
    logs, cells = folder / "logs", folder / "cells"
    logs.mkdir()
    cells.mkdir()
    for seed, (profile, celsius) in enumerate(DRIVES):
        log = drive(seed, profile, celsius, SimulatedCell())
        log.write_csv(logs / f"drive{seed}.bdf.csv", float_precision=4)
    (logs / "copy.bdf.csv").write_bytes((logs / "drive1.bdf.csv").read_bytes() + b"\n")
    (logs / "broken.csv").write_text("a,b\n1,2\n")
    for number, ah_per_cycle in enumerate((0.004, 0.005, 0.007)):
        cycle = np.arange(1, 101)
        noise_ah = np.random.default_rng(number).normal(0, 0.003, len(cycle))
        table = {"cycle": cycle, "capacity_ah": 3 - ah_per_cycle * cycle + noise_ah}
        dated = pl.DataFrame(table | {"unix_time_second": 1.7e9 + cycle * 86_400})
        dated.write_csv(cells / f"cell{number}.csv", float_precision=4)
    return logs, cells


def main(archive_path):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (logs, cells), root = write_inputs(folder), folder / "workspace"
        there = ("--workspace", root)
        command("init", logs, "--capacity-ah", "3", *there)
        (root / "socpipe.toml").write_text(SETTINGS)
        command("run", logs, *(f"--model={kind}" for kind in KINDS), *there)
        command("search", "--model", "fnn", "--trials", "2", "--folds", "2", *there)
        late = drive(5, "aggressive", 25, replace(SimulatedCell(), series_resistance_ohm=0.019))
        late.write_csv(logs / "drive5.bdf.csv", float_precision=4)
        command("run", logs, "--model", "ekf", *there)
        command("promote", "fused", *there)
        command("health", cells / "cell0.csv", *there)
        command("fleet", cells, *there)

        view, status = socpipe.open_workspace(root), command("status", *there)
        held_out, model = view.read("drive0.bdf.csv"), view.load()
        ids = [one["model_id"] for one in status["models"]]
        samples = held_out.select("voltage_volt", "current_ampere", "surface_temperature_celsius")
        for sample in samples.head(600).iter_rows():
            model.step(*sample, 3.0)
        facts = {
            "logs": [[log["name"], log["role"], log["rows"]] for log in status["logs"]],
            "models": [[m["model_id"], m["champion"], m["rmse_pct"]] for m in status["models"]],
            "last_reference_soc": {
                f"drive{seed}.bdf.csv": view.read(f"drive{seed}.bdf.csv")["reference_soc"][-1]
                for seed in range(6)
            },
            "every_20th_estimate": {
                one: view.load(one).estimate(held_out)["soc"][::20].round(6).to_list()
                for one in ids
            },
            "state_after_600_rows": model.save_state().hex(),
        }
        (folder / "facts.json").write_text(json.dumps(facts))
        with zipfile.ZipFile(archive_path, "w", zipfile.ZIP_LZMA) as archive:
            for path in [folder / "facts.json", *sorted(root.rglob("*"))]:
                if path.is_file():
                    # Pages are cut short: they hold megabytes of script, and no code reads them.
                    content = path.read_bytes()[: 200 if path.suffix == ".html" else None]
                    archive.writestr(path.relative_to(folder).as_posix(), content)


if __name__ == "__main__":
    main(sys.argv[1])
