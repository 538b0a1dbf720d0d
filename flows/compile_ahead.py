"""After an install, a second process fills Numba's cache while the first is still starting."""

import os
import subprocess
import sys

from socpipe.history import TrainingData
from socpipe.pipeline.ingest_file import end_with
from socpipe.runtime.fused import FUSED
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator


def compile_ahead() -> None:
    """What that process has not reached, or fails at, this one compiles when it needs it."""
    built = FUSED.run.for_python  # type: ignore[attr-defined]
    if built.stats.cache_path and not built._cache._cache_file._load_index():
        command = [sys.executable, "-P", "-m", __name__, str(os.getpid())]
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


if __name__ == "__main__":
    from socpipe.simulation import simulate

    end_with(int(sys.argv[1]))
    # This model needs no logs, and its resampler and filter are two thirds of all compiling.
    model = fit_estimator("ekf", TrainingData((), (), 3), Settings(capacity_ah=3, chemistry="nmc"))
    model.estimate(simulate("aggressive", 25, duration_s=60))
