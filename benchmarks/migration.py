"""Models that commit 7a6a4a9 trained, on their held-out tests: as it ran them, and as they run now.

    python -m benchmarks.migration EARLIER [--kept FOLDER]

EARLIER is a checkout of that commit, installed in its .venv. Both sides are scored against its
labels. Today's side leaves each cell type out of the filter's tuning.
"""

import argparse
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import socpipe
from benchmarks.left_out import left_out
from benchmarks.scoreboard import print_row
from socpipe.runtime.estimator import estimate_signals
from socpipe.signals import Signals, time_weights_s

CELL_TYPES = {
    "lg": "lg_hg2",
    "panasonic": "panasonic_18650pf",
    "cs2": "calce_cs2",
    "about-nmc": "about_energy/nmc",
    "about-lfp": "about_energy/lfp",
    "plett": "plett_a123",
    "dmegc": "dmegc_18650",
}
_IN_EARLIER = """
import sys, pathlib, numpy
from benchmarks.cases import CASES, fitted
from socpipe.model.estimator import spec_of
from socpipe.model.runtime import Runtime
from socpipe.settings import Settings

key, folder = sys.argv[1], pathlib.Path(sys.argv[2])
model = fitted("fused", CASES[key].data(), Settings(), folder, key)["fused"]
# A case's later sets are of other cells and of spoiled sensors.
for title, tests in list(CASES[key].scored.items())[:2]:
    (folder / title).mkdir(exist_ok=True)
    for k, test in enumerate(tests()):
        soc = Runtime(spec_of(model)).run(test.signals)["soc"]
        numpy.save(folder / title / str(k), [test.reference_soc, soc, *vars(test.signals).values()])
model.save(folder / "model")
"""


def rmses(model: socpipe.Estimator, test: Path) -> np.ndarray:
    """Then and now, in points."""
    reference, then, *signals = np.load(test)
    now, rows = estimate_signals(model, Signals(*signals))[0], np.isfinite(reference)
    errors = (np.array([then, now]) - reference.clip(max=1))[:, rows]
    return 100 * np.sqrt(np.average(errors**2, axis=1, weights=time_weights_s(signals[0])[rows]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--kept", type=Path, help="Keep the earlier models here, and reuse them.")
    asked = parser.parse_args()
    python = asked.earlier.absolute() / ".venv/bin/python"
    print_row("Case", "Scored on", "RMSE then", "Now")
    with TemporaryDirectory() as scratch:
        for key, cell_type in CELL_TYPES.items():
            (folder := Path(asked.kept or scratch, key).absolute()).mkdir(exist_ok=True)
            if not (folder / "model").exists():
                call = [python, "-c", _IN_EARLIER, key, folder]
                subprocess.run(call, cwd=asked.earlier, check=True)
            with left_out(cell_type):
                model = socpipe.load(folder / "model")
            for tests in sorted({test.parent for test in folder.glob("*/*.npy")}):
                print_row(key, tests.name, *np.mean([rmses(model, t) for t in tests.iterdir()], 0))


if __name__ == "__main__":
    main()
