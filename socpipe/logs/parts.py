"""Sheets that continue each other are joined; channels that share a table are parted."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.columns import SURFACE_TEMPERATURE, TIME, UNIX_TIME, VOLTAGE
from socpipe.logs import limits
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.draft import Draft
from socpipe.logs.layout import Layout, layout_at
from socpipe.logs.signals import CHANNEL, MARKS
from socpipe.logs.stated import Stated
from socpipe.logs.values.numbers import is_number, parse_numbers

_SUMMARY = re.compile("statis|summary|acim", re.IGNORECASE)
_STEPS_OR_CYCLES = re.compile(r"^(step|cycle)s?($|[_\d])|^工步|^循环", re.IGNORECASE)
_SHEET_CHANNEL = re.compile(r"channel[_ ]?(\d+(?:-\d+)?)", re.IGNORECASE)
_PROBES = re.compile("temp|温度", re.IGNORECASE)
_LONGEST_PAUSE_S = 3600


def may_be_summary(sheet_name: str) -> bool:
    """Named like a sheet with a row for each cycle or step, which may name a voltage too."""
    return bool(_SUMMARY.search(sheet_name) or _STEPS_OR_CYCLES.search(sheet_name))


def holds_more_records(sheet_name: str, layout: Layout, logs: list[Draft]) -> bool:
    """`Cycle2` is no summary if it has the very headers of a sheet that is a log."""
    is_alike = any(layout.headers == log.layout.headers for log in logs)
    return is_alike and not _SUMMARY.search(sheet_name)


def join_sheets(drafts: list[Draft]) -> list[Draft]:
    """A worksheet holds only so many rows, so a long test goes on in the next."""
    joined: list[Draft] = []
    for draft in drafts:
        earlier = next((each for each in reversed(joined) if _continues(each, draft)), None)
        if earlier:
            earlier.table.extend(draft.table)
            earlier.notes += [note for note in draft.notes if note not in earlier.notes]
        else:
            joined.append(draft)
    if len(joined) == 1:
        joined[0].part = ""
    return joined


def add_probe(draft: Draft, sheets: list[Sheet]) -> None:
    """Neware's workbooks keep temperature on sheets of its own, with a row for each record."""
    if SURFACE_TEMPERATURE in draft.table:
        return
    found = [probe for sheet in sheets if (probe := _probe(sheet, draft.facts)) is not None]
    if found and sum(map(len, found)) == draft.table.rows:
        celsius = np.concatenate(found)
        draft.table.put(SURFACE_TEMPERATURE, (celsius[rows] for rows in draft.table.row_numbers()))
    elif found:
        draft.warn("Its sheet of temperatures has other rows than the log, and is not used.")


def _probe(sheet: Sheet, facts: Stated) -> Array | None:
    rows = range(min(3, len(sheet.head) - 1)) if _PROBES.search(sheet.name) else []
    for layout in (layout_at(sheet.head, row, Stated(units=facts.units)) for row in rows):
        column = layout.columns.get(SURFACE_TEMPERATURE)
        if column and any(is_number(r[column.index]) for r in sheet.head[layout.first_row :][:1]):
            frames = sheet.frames(layout.first_row, {column.index: True})
            values = parse_numbers(pl.concat(frames).to_series(), decimal_comma=False).to_numpy()
            return values * column.unit.scale + column.unit.offset if column.unit else values
    return None


def split_channels(draft: Draft, channels: list[str]) -> list[Draft]:
    table = draft.table
    names = [*(name.removesuffix(".0") for name in channels), "unnamed"]
    if len(channels) == 1:
        draft.channel = names[0]
    # A column that is new in nearly every row counts rows, whatever its header says.
    if len(channels) < 2 or len(channels) > table.rows / 2:
        table.drop(CHANNEL)
        return [draft]
    limits.check_parts(len(channels))
    parts = table.split(np.nan_to_num(codes, nan=-1) for (codes,) in table.blocks(CHANNEL))
    for part in parts.values():
        part.drop(CHANNEL)
    return [
        replace(draft.piece(part, f"channel {names[code]}"), channel=names[code])
        for code, part in parts.items()
    ]


def _continues(earlier: Draft, later: Draft) -> bool:
    channels = [_SHEET_CHANNEL.findall(each.part) for each in (earlier, later)]
    if (earlier.table.names ^ later.table.names) - MARKS or channels[0] != channels[1]:
        return False
    if earlier.channel != later.channel:
        return False
    clock = next((name for name in (TIME, UNIX_TIME) if name in later.table), None)
    if clock is None or VOLTAGE not in later.table:
        return False
    pause_s, jump_v = (
        later.table.at(name, [0])[0] - earlier.table.at(name, [earlier.table.rows - 1])[0]
        for name in (clock, VOLTAGE)
    )
    runs_on = pause_s < _LONGEST_PAUSE_S and abs(jump_v) < 0.5
    return bool(pause_s >= 0 and (channels[0] or runs_on))
