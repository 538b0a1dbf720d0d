"""The public cells as labelled tests, read, labelled and split as `socpipe run` does it.

The files are looked for in SOCPIPE_DATA, by default ../shared/data.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import polars as pl

from socpipe import columns
from socpipe.history import LabelledTest, TrainingData, label_alone
from socpipe.history.split import Candidate, split_tests
from socpipe.logs import read_log
from socpipe.settings import LogFacts, Settings, glob_matches
from socpipe.signals import Signals

DATA = Path(os.environ.get("SOCPIPE_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Cell:
    folder: str
    """Holds a folder for each chamber temperature, such as `25C` or `n10degC`."""
    capacity_ah: float
    logs_temperature: bool = True
    profile_step: int | None = None
    """The cycler's step in which the drive profile runs, where a test holds more than that."""

    @property
    def cell_type(self) -> str:
        return self.folder.split("/")[0]


# Kollmeyer, Vidal, Naguib and Skells 2020, McMaster University, doi:10.17632/cp3473x7xv.3
LG_HG2 = Cell("lg_hg2/drive_cycles", 3.0)
# Kollmeyer 2018, University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1
PANASONIC = Cell("panasonic_18650pf/drive_cycles", 2.9)
# CALCE, University of Maryland
CALCE_20R = Cell("calce_20r", 2.0, logs_temperature=False, profile_step=7)
CALCE_A123 = Cell("calce_a123", 1.1)


def located(path_in_data: str) -> Path:
    path = DATA / path_in_data
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set SOCPIPE_DATA to the folder of the public data.")
    return path


@cache
def load(cell: Cell, *globs: str, profile_only: bool = False) -> tuple[LabelledTest, ...]:
    """The tests that match a glob, or all. A test's name is its path below the cell's folder.

    With `profile_only`, each is labelled whole and then cut to begin with its drive profile.
    """
    folder = located(cell.folder)
    paths = {f"{path.parent.name}/{path.name}": path for path in sorted(folder.glob("*/*"))}
    return tuple(
        _read(cell, name, path, profile_only)
        for name, path in paths.items()
        if not globs or any(glob_matches(glob, name) for glob in globs)
    )


def split(tests: Sequence[LabelledTest], *holdout: str) -> tuple[TrainingData, list[LabelledTest]]:
    """What fitting may see, and the held-out tests, as with `--holdout GLOB`."""
    candidates = [Candidate(test.name, (test.name,), test.temperature_c) for test in tests]
    roles = split_tests(candidates, holdout).roles
    training, validation, held_out = (
        [test for test in tests if roles[test.name] == role]
        for role in ("training", "validation", "held-out")
    )
    capacity_ah = tests[0].capacity_ah
    if not validation:
        return TrainingData.with_validation_blocks(training, capacity_ah), held_out
    return TrainingData(training, validation, capacity_ah), held_out


def label_log(frame: pl.DataFrame, cell: Settings, facts: LogFacts | None = None) -> pl.DataFrame:
    """As `socpipe.label` does, without its warnings."""
    return pl.concat(label_alone(lambda: [frame], cell, facts).rows(lambda: [frame]))


def as_test(
    name: str, frame: pl.DataFrame, capacity_ah: float, temperature_c: float | None = None
) -> LabelledTest:
    """Of a table with `reference_soc`."""
    reference_soc = frame[columns.REFERENCE_SOC].cast(pl.Float64).to_numpy()
    return LabelledTest(name, Signals.from_frame(frame), reference_soc, capacity_ah, temperature_c)


def _read(cell: Cell, name: str, path: Path, profile_only: bool) -> LabelledTest:
    chamber_c = float(re.sub(r"(deg)?C$", "", path.parent.name).replace("n", "-"))
    facts = LogFacts() if cell.logs_temperature else LogFacts(ambient_temperature_celsius=chamber_c)
    frame = label_log(read_log(path, facts).frame, Settings(capacity_ah=cell.capacity_ah))
    if profile_only and cell.profile_step is not None:
        frame = frame[(frame[columns.STEP_ID] == cell.profile_step).arg_max() :]
    return as_test(name, frame, cell.capacity_ah, chamber_c)
