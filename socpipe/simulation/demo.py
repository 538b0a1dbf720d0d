"""A small lab's folder of raw logs: four cyclers, four temperatures, and two mishaps."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path

import polars as pl

from socpipe import columns
from socpipe.outputs import Outputs
from socpipe.simulation import exports
from socpipe.simulation.bench import simulate
from socpipe.simulation.cell import SimulatedCell
from socpipe.simulation.profiles import Profile

_FIRST_DAY = datetime(2025, 3, 3, 9)
_EXPORTS = (
    (".csv", exports.digatron_csv),
    (".csv", exports.arbin_csv),
    (".mat", exports.matlab_struct),
    (".bdf.csv", exports.bdf_csv),
)


def write_demo_logs(
    folder: Path,
    seed: int = 0,
    *,
    temperatures_c: Sequence[float] = (0, 10, 25, 40),
    profiles: Sequence[Profile] = ("urban", "highway", "aggressive", "mixed"),
    faults: bool = True,
    force: bool = False,
) -> SimulatedCell:
    """Write a test from full for each profile and temperature, such as `25degC_urban.csv`.

    With `faults`, one more log needs a repair and another cannot be used.
    The same arguments give the same bytes.
    """
    cell, files = SimulatedCell(), {}
    plan = list(product(enumerate(temperatures_c), enumerate(profiles)))
    for day, ((row, temperature_c), (column, profile)) in enumerate(plan):
        test = simulate(profile, temperature_c, seed=1000 * seed + day, cell=cell)
        suffix, export = _EXPORTS[(row + column) % len(_EXPORTS)]
        name = f"{temperature_c:g}degC_{profile}{suffix}"
        files[name] = export(test, _FIRST_DAY + timedelta(days=day))
    for day, (name, test) in enumerate(_mishaps(cell, seed) if faults else (), start=len(plan)):
        files[name] = exports.bdf_csv(test, _FIRST_DAY + timedelta(days=day))
    Outputs("`socpipe demo`", force).write(folder, files)
    return cell


def _mishaps(cell: SimulatedCell, seed: int) -> Iterator[tuple[str, pl.DataFrame]]:
    pulses = simulate("pulses", 25, seed=1000 * seed + 998, cell=cell).drop(columns.NET_CAPACITY)
    yield "25degC_pulses_reversed_current.bdf.csv", pulses.with_columns(-pl.col(columns.CURRENT))

    mixed = simulate("mixed", 25, seed=1000 * seed + 999, cell=cell)
    lead_is_on = pl.col(columns.TIME) < 0.6 * mixed.height
    voltage = pl.col(columns.VOLTAGE) * pl.when(lead_is_on).then(1.0).otherwise(0.02)
    yield "25degC_mixed_loose_sense_lead.bdf.csv", mixed.with_columns(voltage)
