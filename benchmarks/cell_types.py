"""The public cell types: their data sheets, their kinds of test, and how each test is labelled.

The files are looked for in SOCPIPE_DATA. docs/benchmarks.md credits the people who measured them.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

import polars as pl

import socpipe
from benchmarks.datasets import located
from socpipe import columns
from socpipe.files import replacing
from socpipe.history import LabelledTest
from socpipe.logs import read_logs
from socpipe.runtime.resample import Sampling
from socpipe.signals import IDLE_C_RATE, Signals

KEPT = Path(__file__).parents[1] / "build" / "cell_types"
"""Logs are read once, and kept here. Delete it after a change to reading or labelling."""

Globs = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class CellType:
    """Globs match a file's path below `folder`, with `#` and the part's name if it has parts."""

    folder: str
    chemistry: str
    capacity_ah: float
    voltage_v: tuple[float, float]
    scored: Globs
    learns_from: dict[str, Globs] = field(default_factory=dict)
    start_soc: dict[str, float] = field(default_factory=dict)
    """Where the protocol gives it and no logged charge does."""
    logs_own_soc: bool = False
    cells_in_series: int = 1
    chamber: str | None = None
    """For logs without a temperature: a pattern that finds it in their path."""
    may_ship: str = ""
    """Its credit, if its licence lets numbers that are fitted from it ship in the priors."""
    sealed: bool = False
    """Kept for one look at the end: nothing is tuned, fitted or chosen on it."""
    family: str = ""
    """Types that are nearly the same cell share one, and are left out together."""

    @property
    def left_out_as(self) -> str:
        return self.family or self.folder

    @property
    def group(self) -> str:
        """Whose figures are averaged together."""
        if self.logs_own_soc and self.cells_in_series > 1:
            return "a car, against its BMS"
        return {"lfp": "LFP", **dict.fromkeys(("nmc", "nca"), "NMC and NCA")}.get(
            self.chemistry, "others"
        )

    @property
    def sampling(self) -> Sampling:
        lowest_v, highest_v, capacity_ah = *self.voltage_v, self.capacity_ah
        limits = (lowest_v / 2, 1.2 * highest_v, 30 * capacity_ah, IDLE_C_RATE * capacity_ah)
        return Sampling(10.0, *limits, assumed_temperature_c=25.0)

    def training_tests(self) -> list[LabelledTest]:
        return self.tests(tuple(glob for globs in self.learns_from.values() for glob in globs))

    def tests(self, globs: Globs) -> list[LabelledTest]:
        paths = sorted(path for path in located(self.folder).rglob("*") if path.is_file())
        named = {path.relative_to(located(self.folder)).as_posix(): path for path in paths}
        return [
            test
            for name in named
            if any(fnmatch(name, glob.partition("#")[0]) for glob in globs)
            for test in _tests_in(self, name)
            if test.labelled.any() and any(fnmatch(test.name, glob) for glob in globs)
        ]


@cache
def _tests_in(cell: CellType, name: str) -> list[LabelledTest]:
    kept = KEPT / cell.folder / f"{name}.parquet"
    if not kept.exists():
        # Another benchmark may be running, and must not read half a file.
        with replacing(kept) as begun:
            pl.concat(_labelled(cell, name), how="diagonal_relaxed").write_parquet(begun)
    return [
        LabelledTest(
            str(test),
            Signals.from_frame(frame, cell.cells_in_series),
            frame[columns.REFERENCE_SOC].cast(pl.Float64).to_numpy(),
            cell.capacity_ah,
        )
        for (test,), frame in pl.read_parquet(kept).group_by("test", maintain_order=True)
    ]


def _labelled(cell: CellType, name: str) -> Iterator[pl.DataFrame]:
    logs = read_logs(located(cell.folder) / name)
    for log in logs:
        frame, test = log.frame, f"{name}#{log.part}" if len(logs) > 1 else name
        if cell.chamber and (found := re.search(cell.chamber, name)):
            chamber_c = float(found[1].replace("N", "-").replace("P", ""))
            frame = frame.with_columns(pl.lit(chamber_c).alias(columns.AMBIENT_TEMPERATURE))
        with warnings.catch_warnings(action="ignore", category=socpipe.LogWarning):
            frame = socpipe.label(
                frame,
                cell.capacity_ah,
                start_soc=next((z for g, z in cell.start_soc.items() if fnmatch(test, g)), None),
                cells_in_series=cell.cells_in_series,
                label_from="log" if cell.logs_own_soc else "count",
            )
        yield frame.with_columns(test=pl.lit(test))


ONE_SLOW, SLOW, FAST, PULSES = "one slow test", "slow tests", "fast discharges", "pulse tests"
CAMPAIGN = "a campaign"
_ABOUT_ENERGY = {ONE_SLOW: ("*Co20*",), FAST: ("*_1C*", "*_2C*", "*Co2.csv")}
_LG_FAST = ("between_drives/*Cap_1C*",)

TYPES = {
    "LG HG2": CellType(
        *("lg_hg2", "nmc", 3.0, (2.8, 4.2)),
        scored=("drive_cycles/*UDDS*", "drive_cycles/*US06*"),
        learns_from={
            ONE_SLOW: ("digatron/25degC/*C20*",),
            SLOW: ("*C20*",),
            FAST: _LG_FAST,
            CAMPAIGN: ("drive_cycles/*Mixed*",),
        },
        start_soc={"*Cap_1C*": 1.0},
        may_ship="LG HG2, Kollmeyer et al. 2020 (CC BY)",
    ),
    "Panasonic 18650PF": CellType(
        *("panasonic_18650pf", "nca", 2.9, (2.5, 4.2)),
        scored=tuple(f"drive_cycles/*{load}*" for load in ("UDDS", "US06", "HWF", "LA92", "_NN_")),
        learns_from={
            ONE_SLOW: ("*C20*",),
            FAST: ("between_drives/*Dis1C_[12]*",),
            PULSES: ("*HPPC*",),
            CAMPAIGN: ("drive_cycles/*Cycle_*",),
        },
        may_ship="Panasonic 18650PF, Kollmeyer 2018 (CC BY)",
    ),
    "Samsung 20R": CellType(
        *("calce_20r", "nmc", 2.0, (2.5, 4.2)),
        scored=("*FUDS*",),
        learns_from={CAMPAIGN: ("*DST*", "*US06*")},
        chamber=r"^(\d+)C/",
    ),
    "About:Energy NMC": CellType(
        "about_energy/nmc", "nmc", 12.5, (2.7, 4.2), ("*Drive*",), _ABOUT_ENERGY
    ),
    "DMEGC": CellType(
        *("dmegc_18650", "nmc", 2.6, (2.5, 4.2)),
        scored=("*R2.mat#rw_data(*[05])",),
        learns_from={
            ONE_SLOW: ("*R1.mat#ocv_data",),
            FAST: ("*R1.mat#ref_data", "*R1.mat#Rt_*"),
            PULSES: ("*R1.mat#pulse_data",),
            CAMPAIGN: ("*R1.mat#*",),
        },
        start_soc={"*": 1.0},
        may_ship="DMEGC, Wang et al. 2025 (MIT)",
    ),
    "Dresden": CellType(
        *("dresden/young", "nmc", 3.14, (2.5, 4.2)),
        scored=("[258]_3_0*", "[25]_4_*"),
        learns_from={CAMPAIGN: ("[0134679]_*", "1[0-3]_*")},
        start_soc={"*": 1.0},
    ),
    "TU/e NMC": CellType(
        *("tue_nmc", "nmc", 2.85, (2.5, 4.2)),
        scored=("validation*",),
        learns_from={CAMPAIGN: ("random*",)},
        may_ship="TU/e NMC, Sheikh et al. 2025 (BSD-3-Clause)",
    ),
    "LG M50T": CellType(
        *("lg_m50t", "nmc", 4.85, (2.5, 4.2)),
        scored=("udds*",),
        learns_from={ONE_SLOW: ("*c20*",), PULSES: ("hppc*",)},
        start_soc={"udds*": 0.8},
        may_ship="LG M50T, Pozzato et al. 2022 (MIT)",
        family="lg_m50",
    ),
    "BMW i3": CellType(
        *("bmw_i3", "nmc", 60.0, (2.7, 4.2)),
        scored=("TripA?[37]*",),
        learns_from={CAMPAIGN: ("TripA?[159]*",)},
        logs_own_soc=True,
        cells_in_series=96,
    ),
    "Tesla 2170": CellType("tesla_2170", "nca", 4.5, (2.5, 4.2), ("*.mat",), sealed=True),
    "Plett 25 Ah": CellType(
        *("plett_25ah", "nmc", 25.0, (2.1, 4.1)),
        scored=("dynamic_45*",),
        learns_from={CAMPAIGN: ("*25degC*",)},
        start_soc={"dynamic*": 1.0},
        sealed=True,
    ),
    "TU/e 1 Ah": CellType(
        *("tue_nmc_1ah", "nmc", 1.0, (2.5, 4.2)),
        scored=("*validation*",),
        learns_from={CAMPAIGN: ("*identification*",)},
        sealed=True,
    ),
    "CALCE A123": CellType(
        "calce_a123", "lfp", 1.1, (2.0, 3.6), ("*FUDS*",), {CAMPAIGN: ("*US06*",)}
    ),
    "About:Energy LFP": CellType(
        "about_energy/lfp", "lfp", 2.0, (2.0, 3.65), ("*Drive*",), _ABOUT_ENERGY
    ),
    "Plett A123": CellType(
        *("plett_a123", "lfp", 2.05, (2.0, 3.6)),
        scored=("*P05_s1*", "*P35_s1*"),
        learns_from={CAMPAIGN: ("*N?5_s1*", "*P[124]5_s1*", "*P25_s3*")},
        chamber=r"_([NP]\d\d)_s1",
    ),
    "Berkeley LFP": CellType(
        "berkeley_lfp", "lfp", 1.2, (2.0, 3.6), ("plateau*",), logs_own_soc=True
    ),
    "LG M50": CellType(
        *("lg_m50", "nmc", 5.0, (2.5, 4.2)),
        scored=("discharge_1C*",),
        learns_from={SLOW: ("discharge_0p1C*",), FAST: ("discharge_0p5C*", "discharge_2C*")},
        may_ship="LG M50, Widanage (MIT)",
    ),
    "Oxford NCA": CellType(
        *("oxford_nca", "nca", 3.0, (2.5, 4.2)),
        scored=("three*",),
        learns_from={ONE_SLOW: ("capacity*",)},
    ),
    "Samsung 30Q": CellType(
        *("samsung_30q", "nca", 3.0, (2.5, 4.2)),
        scored=("*_[13]C*",),
        learns_from={ONE_SLOW: ("*0p1C*",), FAST: ("*_[24]C*",)},
        start_soc={"*": 1.0},
        sealed=True,
    ),
    "Nissan Leaf": CellType(
        *("nissan_leaf", "lmo", 33.0, (3.0, 4.2)),
        scored=("cell-discharge-bitrode-[12]c*",),
        learns_from={PULSES: ("*hppc-25c*",)},
    ),
    "Hakadi sodium": CellType(
        *("hakadi_sodium", "sodium", 1.5, (1.5, 4.1)),
        scored=("cell2*",),
        learns_from={FAST: ("cell1*",)},
        may_ship="Hakadi sodium, Mönikes (CC0)",
    ),
    "Lead-acid": CellType(
        *("lead_acid", "lead-acid", 17.0, (1.75, 2.4)),
        scored=("*_[12]A*", "*2p5A*"),
        learns_from={ONE_SLOW: ("*0p5A*",), FAST: ("*1p5A*", "*_3A*")},
        start_soc={"*": 1.0},
        cells_in_series=6,
        may_ship="Lead-acid, Sulzer et al. 2019 (BSD-3-Clause)",
    ),
    "LTO": CellType("lto_18650", "lto", 1.5, (1.5, 2.8), ("*.parquet",)),
    "Waterloo LFP": CellType("waterloo_lfp", "lfp", 2.36, (2.0, 3.65), ("hppc*",)),
}
