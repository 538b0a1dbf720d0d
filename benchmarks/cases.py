"""What a lab may have to learn from, and what the estimator then meets.

Each case reads, labels, joins and splits its logs with the code of `socpipe run`. The data is
credited in docs/benchmarks.md.
"""

import atexit
import shutil
import tempfile
from collections.abc import Callable, Sequence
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
from socpipe.training import faults, fit_estimator

Tests = Callable[[], Sequence[LabelledTest]]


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


def is_drive(part: Part) -> bool:
    return part.duty == "drive"


def is_charge(part: Part) -> bool:
    return part.duty == "charge" and part.throughput > 0.3


def from_60(tests: Sequence[LabelledTest]) -> list[LabelledTest]:
    return [start for test in tests if (start := faults.starting_at(test, 0.6))]


LG_DRIVES = Folder(("lg_hg2/drive_cycles",), 3.0, ("*UDDS*", "*US06*"))
LG_FOLDER = Folder(("lg_hg2",), 3.0, ("*UDDS*", "*US06*", "*Charge[46].csv", "*Charge14.csv"))
LG_STEADY = Folder(("lg_hg2/between_drives", "lg_hg2/digatron/*/*C20*"), 3.0, ("*Charge4.csv",))
PANASONIC_DRIVES = Folder(
    ("panasonic_18650pf/drive_cycles",), 2.9, ("*UDDS*", "*US06*", "*HWF*", "*LA92*", "*_NN_*")
)
PANASONIC_FOLDER = Folder(
    ("panasonic_18650pf",), 2.9, ("*03-2[01]-17*", "*06-02-17*", "*07-09-17*", "*07-10-17*")
)
PANASONIC_STEADY = Folder(
    ("panasonic_18650pf/between_drives", "panasonic_18650pf/other/*C20*"), 2.9, ("*3686_Charge7*",)
)
CS2_START = Folder(("calce_cs2/CS2_37/CS2_37_8_*",), 1.1)
CS2_LIFE = Folder(("calce_cs2/CS2_37",), 1.1, ("*CS2_37_9_*", "*CS2_37_1*", "*CS2_37_2_*"))
DRESDEN_OLD = Folder(("dresden",), 3.14, ("*old*",), {"logs": {"*": {"start_soc": 1.0}}})
ABOUT_NMC = Folder(("about_energy/nmc",), 12.5, ("*Drive*",))
ABOUT_LFP = Folder(("about_energy/lfp",), 2.0, ("*Drive*",))
_CHAMBERS = {"N25": -25, "N15": -15, "N05": -5, "P05": 5, "P15": 15, "P35": 35, "P45": 45}
PLETT = Folder(
    ("plett_a123",),
    2.05,
    ("*P05_s1*", "*P35_s1*"),
    {
        "logs": {"*": {"ambient_temperature_celsius": 25}}
        | {f"*{name}_s1*": {"ambient_temperature_celsius": c} for name, c in _CHAMBERS.items()}
    },
)
DMEGC = Folder(("dmegc_18650",), 2.6, ("*R2*",))
BMW = Folder(("bmw_i3",), 60.0, (), {"cells_in_series": 96, "label_from": "log"})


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


def with_current(tests: Sequence[LabelledTest], gain: float) -> list[LabelledTest]:
    return [faults.with_sensor_errors(test, current_gain=gain) for test in tests]


@dataclass(frozen=True)
class Case:
    title: str
    data: Callable[[], TrainingData]
    scored: dict[str, Tests]
    shifted: Tests = list
    """Tests unlike its training that no benchmark holds out. Only `tune` uses them."""


def _case(title: str, folder: Folder, scored: dict[str, Tests], shifted: Tests = list) -> Case:
    return Case(title, lambda: read(folder).training_data(), scored, shifted)


def _drives(folder: Folder) -> dict[str, Tests]:
    return {"drives": folder.held_out, "from 60%": lambda: from_60(folder.held_out())}


CASES = {
    "lg": _case(
        "LG, mixed drives",
        LG_DRIVES,
        {
            "UDDS and US06": LG_DRIVES.held_out,
            "charges": lambda: LG_FOLDER.held_out(is_charge),
            "an LFP cell": lambda: datasets.load(datasets.CALCE_A123, "*FUDS*"),
            "twice the current": lambda: with_current(LG_DRIVES.held_out(), 2),
            "the wrong sign": lambda: with_current(LG_DRIVES.held_out(), -1),
        },
        lambda: LG_FOLDER.training(is_charge)[::6],
    ),
    "lg-folder": _case(
        "LG, whole folder",
        LG_FOLDER,
        {"UDDS and US06": LG_DRIVES.held_out, "charges": lambda: LG_FOLDER.held_out(is_charge)},
    ),
    "lg-steady": _case(
        "LG, no drives", LG_STEADY, _drives(LG_DRIVES), lambda: LG_DRIVES.training()[::4]
    ),
    "panasonic": _case(
        "Panasonic, young drives",
        PANASONIC_DRIVES,
        {"other drives": PANASONIC_DRIVES.held_out, "the aged chain": panasonic_aged},
    ),
    "panasonic-folder": _case(
        "Panasonic, whole folder",
        PANASONIC_FOLDER,
        {"days": panasonic_days, "the aged chain": panasonic_aged},
    ),
    "panasonic-steady": _case(
        "Panasonic, no drives",
        PANASONIC_STEADY,
        _drives(PANASONIC_DRIVES),
        lambda: PANASONIC_DRIVES.training()[::2],
    ),
    "cs2": _case(
        "CS2, first 50 cycles",
        CS2_START,
        {"others of those": CS2_START.held_out, "its life, to 80%": cs2_life},
    ),
    "about-nmc": _case("About:Energy NMC, 4 discharges", ABOUT_NMC, _drives(ABOUT_NMC)),
    "about-lfp": _case("About:Energy LFP, 4 discharges", ABOUT_LFP, _drives(ABOUT_LFP)),
    "plett": _case("A123 LFP, long tests and charges", PLETT, _drives(PLETT)),
    "dmegc": _case("DMEGC, one cell", DMEGC, {"its sister": lambda: DMEGC.held_out(is_drive)}),
    "bmw": _case("BMW i3 pack, its BMS's SoC", BMW, {"other trips": BMW.held_out}),
}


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
