"""A table of capacity by cycle, which is found and read as a log's table is."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl

from socpipe.columns import CYCLE, UNIX_TIME
from socpipe.errors import LogError, RowError
from socpipe.logs.containers import Readings, opened
from socpipe.logs.containers.sheet import OVERFLOW, Sheet
from socpipe.logs.formats import CAPACITY_TABLE
from socpipe.logs.layout import Layout, find_layouts, layout_at
from socpipe.logs.load import read_numbers
from socpipe.logs.numbers import PADDING, has_decimal_comma
from socpipe.logs.quantities import CHANNEL, CHARGED, COMPLETE, DISCHARGED, Stated

_LARGEST_BYTES = 20_000_000
_VOLTAGE = re.compile("volt|ewe|ecell")
_NO_VALUE = ["nan", "na", "n/a", "#n/a", "null", "none", "-"]
_VERDICTS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class CapacityTable(NamedTuple):
    frame: pl.DataFrame
    """A row for each cycle, in order: its number, its discharge and whatever else the table has."""
    header: str
    """Of the discharge."""
    notes: list[str]


def holds_capacity_table(path: Path) -> bool:
    with opened(path) as sheets:
        return path.stat().st_size <= _LARGEST_BYTES and _find(sheets) is not None


def read_capacities(path: Path) -> CapacityTable:
    with opened(path) as sheets:
        if (found := _find(sheets)) is None:
            raise LogError(
                f"it is no capacity table. It needs the columns {CYCLE} and discharge_capacity_ah."
            )
        return _read(*found)


def _find(sheets: Iterable[Readings]) -> tuple[Sheet, Layout] | None:
    """None if any sheet is a raw log, which may name the same columns but has many rows a cycle."""
    found = None
    for readings in sheets:
        for sheet in readings:
            rows = (n for n, cells in enumerate(sheet.head) if "cyc" in "".join(cells).lower())
            layouts = (layout_at(sheet.head, row, Stated(), CAPACITY_TABLE) for row in rows)
            by_cycle = (each for each in layouts if CYCLE in each.columns)
            layout = next((n for n in by_cycle if DISCHARGED in n.columns or _percentage(n)), None)
            if not (layout and _has_a_row_a_cycle(sheet, layout)):
                # Its other columns may be such as socpipe.toml has to name.
                has_voltage = layout and any(_VOLTAGE.match(each.name) for each in layout.headers)
                if has_voltage or find_layouts(sheet.head, Stated()):
                    return None
            if layout:
                found = found or (sheet, layout)
                break
    return found


def _percentage(layout: Layout) -> str | None:
    """A capacity in percent is found only to be refused by name."""
    names = CAPACITY_TABLE.columns[DISCHARGED]
    shares = (each for each in layout.headers if each.unit and each.unit.dimension == "share")
    return next((n.text for n in shares if any(n.matches(name, "share") for name in names)), None)


def _has_a_row_a_cycle(sheet: Sheet, layout: Layout) -> bool:
    index = layout.columns[CYCLE].index
    cycles = ["".join(row[index:][:1]) for row in sheet.head[layout.first_row :][:50] if any(row)]
    return len(set(cycles)) == len(cycles)


def _read(sheet: Sheet, layout: Layout) -> CapacityTable:
    if DISCHARGED not in layout.columns:
        raise LogError(f"{_percentage(layout)} is a percentage. Give capacity in Ah or mAh.")
    columns, text = layout.columns, _cells(sheet, layout)
    comma = has_decimal_comma([cell for row in text[:200, 1:].rows() for cell in row if cell])

    def refuse_any(wrong: pl.Series, name: str, cause: str) -> None:
        if wrong.any():
            row, cell = text.filter(wrong).select("row", pl.col(name).fill_null("")).row(0)
            raise RowError(f"row {row}: {columns[name].header.text} {cell!r} {cause}.")

    def numbers(name: str) -> pl.Series:
        values = pl.Series(name, read_numbers(text[name], columns[name], comma), nan_to_null=True)
        wrong = values.is_null() & ~text[name].str.to_lowercase().is_in(_NO_VALUE)
        refuse_any(wrong, name, "is not a number. Correct it, or leave it empty")
        # Some cyclers give a discharge its sign.
        return -values if name != CYCLE and (values < 0).sum() > (values > 0).sum() else values

    if CHANNEL in text and len(cells := text[CHANNEL].drop_nulls().unique(maintain_order=True)) > 1:
        raise LogError(
            f"it mixes several cells ({', '.join(cells[:5])}). "
            "Give each a table of its own, and name the others with --sister."
        )
    refuse_any(
        text[OVERFLOW].is_not_null(),
        DISCHARGED,
        "stands in a row with more cells than the header. "
        "If that comes of a decimal comma, write a point",
    )
    cycles = numbers(CYCLE)
    uncountable = ((cycles < 0) | (cycles > 1e9) | (cycles % 1 != 0)).fill_null(True)
    refuse_any(uncountable, CYCLE, "is no cycle number. Give a whole number from 0 up")
    others = [numbers(name) for name in (DISCHARGED, CHARGED, UNIX_TIME) if name in text]
    if COMPLETE in text and text[COMPLETE].count():
        words = text[COMPLETE].str.to_lowercase().str.strip_suffix(".0")
        others.append(words.replace_strict(_VERDICTS, default=None, return_dtype=pl.Boolean))
        refuse_any(others[-1].is_null(), COMPLETE, "is no verdict. Write true or false")

    frame = pl.DataFrame([cycles.cast(pl.Int64), *others])
    is_new = frame.select(pl.struct(CYCLE, DISCHARGED).is_first_distinct()).to_series()
    refuse_any(
        is_new & ~cycles.is_first_distinct(),
        CYCLE,
        "comes twice, with different capacities. If the table mixes several cells, give each its "
        "own; otherwise number the cycles through",
    )
    notes = [note.message for note in sheet.notes]
    notes += [f"Repeated rows were dropped ({(~is_new).sum():,})."] * (not is_new.all())
    return CapacityTable(frame.filter(is_new).sort(CYCLE), columns[DISCHARGED].header.text, notes)


def _cells(sheet: Sheet, layout: Layout) -> pl.DataFrame:
    """As text, after each row's number. Rows with no digit, and remarks after a #, are left out."""
    known = (CYCLE, DISCHARGED, CHARGED, COMPLETE, CHANNEL, UNIX_TIME)
    places = {name: layout.columns[name].index for name in known if name in layout.columns}
    if UNIX_TIME in places and not layout.columns[UNIX_TIME].header.name.startswith("unixtime"):
        del places[UNIX_TIME]
    # The cell after the header's last is read too, so that 1,1,05 does not pass as 1 Ah.
    beyond = [len(layout.headers)] * any(len(row) > len(layout.headers) for row in sheet.head)
    names = [*map(str, [*places.values(), *beyond]), OVERFLOW]
    frames = sheet.frames(layout.first_row, dict.fromkeys([*places.values(), *beyond], False))
    empty = pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    rows = pl.concat([empty, *(frame.cast(pl.String) for frame in frames)], how="diagonal")
    rows = rows.select(pl.all().str.strip_chars(PADDING).replace("", None)).select(
        *(pl.col(str(index)).alias(name) for name, index in places.items()),
        pl.coalesce(names[len(places) :]).alias(OVERFLOW),
    )
    is_remark = pl.col(min(places, key=places.__getitem__)).str.starts_with("#").fill_null(False)
    has_digit = pl.any_horizontal(pl.col(list(places)[:2]).str.contains(r"^\W*\d"))
    return rows.with_row_index("row", layout.first_row + 1).filter(has_digit, ~is_remark)
