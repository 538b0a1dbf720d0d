"""Accuracy of `fused` away from the drive-cycle benchmark: charges, days, ageing, thin data.

python -m benchmarks.shifts [--only cs2] [--models FOLDER]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.cases import CASES, fitted
from socpipe.evaluation import metrics
from socpipe.history import LabelledTest
from socpipe.history.phases import time_weights_s
from socpipe.runtime import Estimator
from socpipe.runtime.chain import Runtime
from socpipe.runtime.estimator import spec_of
from socpipe.settings import Settings

HEADER = ["Learns from", "Scored on", "RMSE", "Worst", "Covers, %", "Width", "Fits, %"]


def figures(estimator: Estimator, tests: Sequence[LabelledTest]) -> list[str]:
    """Means over the tests, each weighed by time. The worst error is of any one sample."""
    scores, fits = [], []
    for test in tests:
        found, rows = Runtime(spec_of(estimator)).run(test.signals), test.labelled
        weights_s = time_weights_s(test.signals.time_s)
        estimate = (found[name][rows] for name in ("soc", "soc_lower", "soc_upper"))
        scores.append(
            metrics.score(test.reference_soc[rows].clip(max=1), *estimate, weights_s[rows])
        )
        fits.append(np.average(found["model_fits"], weights=weights_s))
    mean = metrics.mean_of(scores)
    return [
        f"{mean.rmse_pct:.2f}",
        f"{mean.max_error_pct:.1f}",
        f"{100 * mean.coverage:.0f}",
        f"{mean.interval_width_pct:.1f}",
        f"{100 * np.mean(fits):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=CASES)
    parser.add_argument("--models", type=Path, help="Keep the networks here, and reuse them.")
    arguments = parser.parse_args()
    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|")
    with TemporaryDirectory() as scratch:
        for key in arguments.only or CASES:
            case, kept = CASES[key], arguments.models or Path(scratch)
            fused = fitted("fused", case.data(), Settings(), kept, key)["fused"]
            for title, tests in case.scored.items():
                row = [case.title, title, *figures(fused, tests())]
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
