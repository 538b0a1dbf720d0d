"""Time `socpipe run` beside that of an earlier commit, such as 7a6a4a9.

git worktree add EARLIER 7a6a4a9 && python -m venv EARLIER/.venv
EARLIER/.venv/bin/pip install -c EARLIER/constraints.txt EARLIER
python benchmarks/run.py EARLIER

Each side first does a short run that is not timed, so that its code is compiled. The case
`compiling` is how much longer that short run takes when nothing is compiled yet. Its CPU time can
miss the process that compiles ahead, since nothing waits for that.
"""

import argparse
import json
import tempfile
from pathlib import Path

from convert import SOCPIPE, Cost, measure
from datasets import located

CASES = {
    "nmc": ("about_energy/nmc", "--capacity-ah=12.5", "--model=fused"),
    "20r": ("calce_20r", "--capacity-ah=2", "--holdout=*US06*"),
    "lg": ("lg_hg2/drive_cycles", "--capacity-ah=3", "--holdout=*UDDS*", "--holdout=*US06*"),
}
SHORT = 0.01
# The 20R's logs have no temperature, and its folders give it.
CHAMBERS = "".join(f'[logs."{c}C/*"]\nambient_temperature_celsius = {c}\n' for c in (0, 25, 45))


def run(command: list[str | Path], case: str, compiled: Path, effort: float) -> tuple[Cost, str]:
    """What a run in a new workspace costs, and each model's held-out RMSE."""
    logs, *flags = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        (workspace := Path(folder, "workspace")).mkdir()
        (workspace / "socpipe.toml").write_text(CHAMBERS if case == "20r" else "")
        call = [*command, "run", located(logs), *flags, f"--effort={effort}"]
        cost = measure(["env", f"NUMBA_CACHE_DIR={compiled}", *call], Path(folder))
        [record] = workspace.glob("reports/*.json")
        models = json.loads(record.read_text())["models"]
    errors = (f"{m['card']['name']} {m['held_out']['overall']['rmse_pct']:.2f}" for m in models)
    return cost, ", ".join(errors)


def compiling(command: list[str | Path], compiled: Path) -> tuple[Cost, str]:
    cold, warm = (run(command, "20r", each, SHORT)[0] for each in (compiled / "empty", compiled))
    return Cost(cold.wall_s - warm.wall_s, cold.cpu_s - warm.cpu_s, cold.peak_mb), ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path, help="a checkout that is installed in its .venv")
    parser.add_argument("--case", choices=[*CASES, "compiling"], action="append")
    parser.add_argument("--effort", type=float, default=1.0)
    asked = parser.parse_args()
    sides: dict[str, list[str | Path]] = {
        "earlier": [asked.earlier.absolute() / ".venv/bin/socpipe"],
        "this": list(SOCPIPE),
    }

    print("| Case | Commit | Time (s) | CPU (s) | Peak memory (MB) | RMSE | Time ratio |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for side, command in sides.items():
            run(command, "20r", Path(folder, side), SHORT)
        for case in asked.case or [*CASES, "compiling"]:
            earlier_s = None
            for side, command in sides.items():
                if case == "compiling":
                    cost, errors = compiling(command, Path(folder, side))
                else:
                    cost, errors = run(command, case, Path(folder, side), asked.effort)
                earlier_s = earlier_s or cost.wall_s
                print(
                    f"| {case} | {side} | {cost.wall_s:.0f} | {cost.cpu_s:.0f} | "
                    f"{cost.peak_mb:.0f} | {errors} | {cost.wall_s / earlier_s:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
