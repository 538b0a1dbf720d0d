"""A table of cycle and capacity that the user already has: text, Parquet or a workbook."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from socpipe.ageing.curve import find_outliers
from socpipe.ageing.cycles import CHARGE, COMPLETE, DISCHARGE, EFFICIENCY, REASON, Cycles, up_to
from socpipe.ageing.mixing import find_revival
from socpipe.ageing.sheets import Cells, Columns, read_cells
from socpipe.ageing.tracked import is_tracked_table, read_tracked_capacity
from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.errors import LogError, SocpipeError

_UNIT = r"( in)?( m? ?a ?hr?)?"
# Headers in lower case, with punctuation as spaces. The first pattern that matches wins.
_HEADERS = {
    CYCLE: (r"cyc(le)?s? ?(count|index|idx|number|num|no|nr|id|n)?( 1)?",),
    DISCHARGE: (
        rf"(discharge|discharging|dischg|dchg) ?(capacity|cap)?{_UNIT}",
        rf"(q|capacity|cap) ?(discharge|dischg|dchg|dis|d){_UNIT}",
        rf"(capacity|cap|q){_UNIT}",
        r"(discharge )?(capacity|cap|q)( in)? percent",  # Found only to be refused by name.
    ),
    CHARGE: (rf"(charge|charging|chg) ?(capacity|cap)?{_UNIT}", rf"q ?(charge|chg|c){_UNIT}"),
    COMPLETE: ("complete",),
    UNIX_TIME: ("unix time (second|s)",),
    "cell": (r"(cell|battery) ?(id|name)?",),
    "voltage": (r"(volt|ewe|ecell).*",),
}
_VERDICTS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_PLAUSIBLE_SOH = (0.1, 2.0)
_LARGEST_BYTES = 20_000_000


@dataclass(frozen=True)
class _Table:
    path: Path
    cells: Cells

    def numbers(self, column: str) -> pl.Series:
        values, unreadable = self.cells.numbers(column)
        self.refuse_any(unreadable, column, "is not a number", "Correct it, or leave it empty")
        return values

    def capacities_ah(self, column: str) -> pl.Series:
        in_mah = re.search(r"\bm ?a ?hr?$", _plain(self.cells.headers[column]))
        values = self.numbers(column) / (1000 if in_mah else 1)
        # Some cyclers give a discharge its sign.
        return -values if (values < 0).sum() > (values > 0).sum() else values

    def refuse_any(self, wrong: pl.Series, column: str, cause: str, remedy: str) -> None:
        if wrong.any():
            row = wrong.arg_true()[0]
            raise SocpipeError(
                f"{self.path}, row {self.cells.row_numbers[row]}: {self.cells.headers[column]} "
                f"{self.cells.text[column][row] or ''!r} {cause}. {remedy}."
            )


def is_capacity_table(path: Path) -> bool:
    try:
        return is_tracked_table(path) or _find_table(path) is not None
    except (LogError, OSError):
        return False


def read_capacity_table(path: Path, rated_ah: float, last_cycle: int | None = None) -> Cycles:
    """Without a `complete` column, outliers are marked: up to `last_cycle`, among those alone."""
    if is_tracked_table(path):
        return read_tracked_capacity(path, last_cycle)
    table = _find_table(path)
    if table is None:
        raise SocpipeError(
            f"{path} is no capacity table. It needs the columns {CYCLE} and {DISCHARGE}."
        )
    frame, notes = _ordered(table, _columns(table))
    _check_scale(table, frame[DISCHARGE], rated_ah)

    measured = pl.col(DISCHARGE).fill_null(0) > 0
    if COMPLETE in frame.columns:
        suspect, why = ~pl.col(COMPLETE), "marked incomplete in the table"
    else:
        suspect, why = pl.col(CYCLE).is_in(_outliers(frame.filter(measured), last_cycle)), "outlier"
    reason = pl.when(~measured).then(pl.lit("no discharge")).when(suspect).then(pl.lit(why))
    frame = frame.with_columns(reason.alias(REASON))
    if CHARGE in frame.columns:
        usable = pl.col(REASON).is_null() & (pl.col(CHARGE) > 0)
        efficiency = pl.when(usable).then(pl.col(DISCHARGE) / pl.col(CHARGE))
        frame = frame.with_columns(efficiency.alias(EFFICIENCY))
    if revival := find_revival(up_to(frame, last_cycle), rated_ah):
        notes += [f"{revival} If the table mixes several cells, give each its own."]
    named = tuple(f"{path.name}: {note}" for note in (*table.cells.notes, *notes))
    return Cycles.of(path.stem, frame, named)


def _find_table(path: Path) -> _Table | None:
    cells = read_cells(path, _as_header, CYCLE) if path.stat().st_size <= _LARGEST_BYTES else None
    # Many voltages a cycle make a raw log, even one whose other columns socpipe.toml has to name.
    if cells is None or ("voltage" in cells.headers and cells.text[CYCLE].is_duplicated().any()):
        return None
    return _Table(path, cells)


def _as_header(row: list[str]) -> Columns:
    if not any("cyc" in cell.lower() for cell in row):
        return {}
    found: Columns = {}
    for column, patterns in _HEADERS.items():
        for pattern in patterns:
            for place, header in enumerate(row):
                if re.fullmatch(pattern, _plain(header)):
                    found.setdefault(column, place)
    return found if {CYCLE, DISCHARGE} <= found.keys() else {}


def _plain(header: str) -> str:
    return re.sub(r"[\W_]+", " ", header.lower().replace("%", " percent")).strip()


def _columns(table: _Table) -> pl.DataFrame:
    text = table.cells.text
    if "cell" in text and len(names := text["cell"].drop_nulls().unique(maintain_order=True)) > 1:
        raise SocpipeError(
            f"{table.path} mixes several cells ({', '.join(names[:5])}). "
            "Give each a table of its own, and name the others with --sister."
        )
    table.refuse_any(
        table.cells.overlong,
        DISCHARGE,
        "stands in a row with more cells than the header",
        "If that comes of a decimal comma, write a point",
    )
    cycles = table.numbers(CYCLE)
    uncountable = ((cycles < 0) | (cycles > 1e9) | (cycles % 1 != 0)).fill_null(True)
    table.refuse_any(uncountable, CYCLE, "is no cycle number", "Give a whole number from 0 up")
    columns = [cycles.cast(pl.Int64)]
    columns += [table.capacities_ah(name) for name in (DISCHARGE, CHARGE) if name in text]
    if UNIX_TIME in text:
        columns.append(table.numbers(UNIX_TIME))
    if COMPLETE in text and text[COMPLETE].count():
        words = text[COMPLETE].str.to_lowercase().str.strip_suffix(".0")
        verdicts = words.replace_strict(_VERDICTS, default=None, return_dtype=pl.Boolean)
        table.refuse_any(verdicts.is_null(), COMPLETE, "is no verdict", "Write true or false")
        columns.append(verdicts)
    return pl.DataFrame(columns)


def _ordered(table: _Table, frame: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    is_new = frame.select(pl.struct(CYCLE, DISCHARGE).is_first_distinct()).to_series()
    table.refuse_any(
        is_new & ~frame[CYCLE].is_first_distinct(),
        CYCLE,
        "comes twice, with different capacities",
        "If the table mixes several cells, give each its own; otherwise number the cycles through",
    )
    repeats = len(frame) - is_new.sum()
    notes = [f"Repeated rows were dropped ({repeats:,})."] if repeats else []
    return frame.filter(is_new).sort(CYCLE), notes


def _check_scale(table: _Table, capacity_ah: pl.Series, rated_ah: float) -> None:
    header = table.cells.headers[DISCHARGE]
    if _plain(header).endswith("percent"):
        raise SocpipeError(f"{table.path}: {header} is a percentage. Give capacity in Ah or mAh.")
    first_ah = capacity_ah.filter(capacity_ah > 0).head(10).to_numpy()
    least, most = _PLAUSIBLE_SOH
    if len(first_ah) and not least <= np.median(first_ah) / rated_ah <= most:
        raise SocpipeError(
            f"{table.path}: {header} begins near "
            f"{np.median(first_ah):.4g} Ah, but the cell is rated {rated_ah:g} Ah. Check "
            "--capacity-ah; if the column is in mAh, name it discharge_capacity_mah."
        )


def _outliers(measured: pl.DataFrame, last_cycle: int | None) -> list[int]:
    def among(frame: pl.DataFrame) -> list[int]:
        return frame[CYCLE].filter(find_outliers(frame[DISCHARGE].to_numpy())).to_list()

    later = [cycle for cycle in among(measured) if last_cycle is not None and cycle > last_cycle]
    return among(up_to(measured, last_cycle)) + later
