"""Time the default `socpipe run` beside that of an earlier commit, such as the release 251ce6e.

git worktree add RELEASE 251ce6e && python -m venv RELEASE/.venv
RELEASE/.venv/bin/pip install -c RELEASE/constraints.txt RELEASE
python benchmarks/run.py RELEASE

Each side first does a short run that is not timed, so that its code is compiled.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

from convert import SOCPIPE, Cost, measure
from datasets import CALCE_20R, LG_HG2, located

CASES = {"lg": (LG_HG2, ["*UDDS*", "*US06*"]), "20r": (CALCE_20R, ["*US06*"])}
# The 20R's logs have no temperature, and its folders give it.
CHAMBERS = "".join(f'[logs."{c}C/*"]\nambient_temperature_celsius = {c}\n' for c in (0, 25, 45))


def run(command: list[str | Path], case: str, folder: Path, effort: float) -> tuple[Cost, float]:
    """What a run in a new workspace costs, and the held-out RMSE of `fused`."""
    cell, holdout = CASES[case]
    workspace = folder / "workspace"
    shutil.rmtree(workspace, ignore_errors=True)
    workspace.mkdir()
    (workspace / "socpipe.toml").write_text("" if cell.logs_temperature else CHAMBERS)
    flags = [f"--capacity-ah={cell.capacity_ah}", f"--effort={effort}"]
    flags += [f"--holdout={glob}" for glob in holdout]
    cost = measure([*command, "run", located(cell.folder), *flags], folder)
    [record] = workspace.glob("reports/*.json")
    [fused] = (m for m in json.loads(record.read_text())["models"] if m["card"]["name"] == "fused")
    return cost, fused["held_out"]["overall"]["rmse_pct"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path, help="a checkout that is installed in its .venv")
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--effort", type=float, default=1.0)
    asked = parser.parse_args()
    sides: dict[str, list[str | Path]] = {
        "earlier": [asked.earlier.absolute() / ".venv/bin/socpipe"],
        "this": list(SOCPIPE),
    }

    print("| Logs | Commit | Time (s) | CPU (s) | Peak memory (MB) | RMSE of fused | Time ratio |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for command in sides.values():
            run(command, "20r", Path(folder), effort=0.01)
        for case in asked.case or CASES:
            earlier_s = None
            for side, command in sides.items():
                cost, rmse_pct = run(command, case, Path(folder), asked.effort)
                earlier_s = earlier_s or cost.wall_s
                print(
                    f"| {case} | {side} | {cost.wall_s:.0f} | {cost.cpu_s:.0f} | "
                    f"{cost.peak_mb:.0f} | {rmse_pct:.2f} | {cost.wall_s / earlier_s:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
