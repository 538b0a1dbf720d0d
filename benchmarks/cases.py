"""What a lab may have to learn from, and what the estimator then meets.

Each case reads, labels, joins and splits its logs with the code of `socpipe run`. The data is
credited in docs/benchmarks.md.
"""

import atexit
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import socpipe
from benchmarks import datasets
from socpipe.data_contracts import Suites
from socpipe.history import LabelledTest, TrainingData
from socpipe.history.campaign import Campaign
from socpipe.history.parts import Part, joined
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.ingest import fill_lake
from socpipe.runtime import Estimator
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.training.fitting import fit_estimator


@dataclass(frozen=True, eq=False)
class Folder:
    globs: tuple[str, ...]
    capacity_ah: float
    holdout: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    def held_out(self, where: Callable[[Part], bool] = bool) -> list[LabelledTest]:
        return read(self).read(filter(where, read(self).held_out))

    def training(self, where: Callable[[Part], bool] = bool) -> list[LabelledTest]:
        return read(self).read(filter(where, read(self).training))

    def unbroken(self, where: Callable[[Part], bool]) -> list[LabelledTest]:
        """Held-out logs as one, in the order of their clocks."""
        parts = sorted(filter(where, read(self).held_out), key=lambda part: part.began_unix_s)
        return [joined(parts, read(self).read(parts))]


@cache
def read(folder: Folder) -> Campaign:
    paths = [path for glob in folder.globs for path in sorted(datasets.located("").glob(glob))]
    stated = {"capacity_ah": folder.capacity_ah, "holdout": folder.holdout, **folder.settings}
    atexit.register(shutil.rmtree, root := tempfile.mkdtemp(), ignore_errors=True)
    lake, settings = Workspace(root).lake, Settings(**stated)
    fill_lake(lake, paths, settings, Suites())
    return Catalogue(lake).campaign(settings)


def is_charge(part: Part) -> bool:
    return part.duty == "charge" and part.throughput > 0.3


LG_DRIVES = Folder(("lg_hg2/drive_cycles",), 3.0, ("*UDDS*", "*US06*"))
LG_FOLDER = Folder(("lg_hg2",), 3.0, ("*UDDS*", "*US06*", "*Charge[46].csv", "*Charge14.csv"))
PANASONIC_DRIVES = Folder(
    ("panasonic_18650pf/drive_cycles",), 2.9, ("*UDDS*", "*US06*", "*HWF*", "*LA92*", "*_NN_*")
)
PANASONIC_FOLDER = Folder(
    ("panasonic_18650pf",), 2.9, ("*03-2[01]-17*", "*06-02-17*", "*07-09-17*", "*07-10-17*")
)
CS2_START = Folder(("calce_cs2/CS2_37/CS2_37_8_*",), 1.1)
CS2_LIFE = Folder(("calce_cs2/CS2_37",), 1.1, ("*CS2_37_9_*", "*CS2_37_1*", "*CS2_37_2_*"))
DRESDEN_OLD = Folder(("dresden",), 3.14, ("*old*",), {"logs": {"*": {"start_soc": 1.0}}})


def cs2_life() -> list[LabelledTest]:
    """From cycle 50 or so, until the last log in which the cell has 80% of its capacity."""
    parts = read(CS2_LIFE).held_out
    young = [p for p, t in zip(parts, CS2_LIFE.held_out(), strict=True) if t.capacity_share >= 0.8]
    return CS2_LIFE.unbroken(young.__contains__)


def panasonic_aged() -> list[LabelledTest]:
    return PANASONIC_FOLDER.unbroken(lambda part: "aged" in part.name)


def panasonic_days() -> list[LabelledTest]:
    campaign = read(PANASONIC_FOLDER)
    return list(campaign.days([part for part in campaign.held_out if "aged" not in part.name]))


def fitted(
    name: str, data: TrainingData, settings: Settings, kept: Path, label: str
) -> dict[str, Estimator]:
    """The estimator, and the GRU if it needs one. The slow ones are taken from `kept` if there."""
    found: dict[str, Estimator] = {}
    for each in ("gru", name) if name == "fused" else (name,):
        folder = kept / f"{label}-{settings.seed}-{settings.effort:g}-{each}"
        if folder.exists():
            found[each] = socpipe.load(folder)
            continue
        found[each] = fit_estimator(each, data, settings, fitted=found)
        if each in ("gru", "gpr"):
            found[each].save(folder)
    return found
