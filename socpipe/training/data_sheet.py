"""What the user states of a cell, from the settings and the table that they name."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from socpipe.cell.learning import DataSheet
from socpipe.errors import UsageError
from socpipe.logs.containers import opened
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.numbers import is_number, parse_numbers
from socpipe.settings import Settings

_SOC, _VOLTAGE = re.compile(r"soc|state.of.charge"), re.compile(r"ocv|^volt|^[uv]\b|potential")
_LARGEST_FALL_V = 0.02


def data_sheet(settings: Settings) -> DataSheet:
    stated = {name: getattr(settings, name) for name in DataSheet._fields}
    if isinstance(settings.ocv_table, Path):
        stated["ocv_table"] = read_ocv_table(settings.ocv_table)
    return DataSheet(**stated)


def read_ocv_table(path: Path) -> tuple[tuple[float, float], ...]:
    """SoC as a fraction or in percent, and volts or millivolts, in any order of rows."""
    with opened(path) as sheets:
        found = (_pairs(sheet) for readings in sheets for sheet in readings)
        if (pairs := next((each for each in found if len(each) > 1), None)) is None:
            raise UsageError("ocv_table needs the columns soc and voltage_volt, and two rows.")
        soc, volts = pairs.group_by("soc").mean().sort("soc").to_numpy().T
        soc, volts = soc / (100 if soc[-1] > 2 else 1), volts / (1000 if volts[-1] > 1000 else 1)
        rising_v = np.maximum.accumulate(volts)
        if (rising_v - volts).max() > _LARGEST_FALL_V or soc[0] < -0.2 or soc[-1] > 1.2:
            raise UsageError("the voltage of ocv_table must rise with SoC, from 0 to 1 or 100.")
    return tuple(zip(soc.tolist(), rising_v.tolist(), strict=True))


def _pairs(sheet: Sheet) -> pl.DataFrame:
    """Empty if its columns cannot be told. Without a header, it must have just the two."""
    first = next((n for n, row in enumerate(sheet.head) if sum(map(is_number, row)) > 1), 0)
    names = [name.strip().lower() for name in sheet.head[first - 1]] if first else []
    places = [
        next((n for n, s in enumerate(names) if re.search(word, s)), None)
        for word in (_SOC, _VOLTAGE)
    ]
    if not first and sheet.head and len(sheet.head[0]) == 2:
        places = [0, 1]
    if len(wanted := {place: True for place in places if place is not None}) < 2:
        return pl.DataFrame()
    cells, comma = pl.concat(sheet.frames(first, wanted)), sheet.has_decimal_comma(first, wanted)
    soc, volts = (parse_numbers(cells[str(place)], comma) for place in wanted)
    return pl.DataFrame({"soc": soc, "volts": volts}).filter(
        pl.all_horizontal(pl.all().is_finite())
    )
