"""Sheets that continue each other are joined; channels that share a table are parted."""

import re

import numpy as np

from socpipe.columns import TIME, UNIX_TIME, VOLTAGE
from socpipe.logs import limits
from socpipe.logs.draft import Draft
from socpipe.logs.signals import CHANNEL

_SUMMARY = re.compile(r"statis|summary|^(step|cycle)s?($|[_\d])|acim|^工步|^循环", re.IGNORECASE)
_SHEET_CHANNEL = re.compile(r"channel[_ ]?(\d+(?:-\d+)?)", re.IGNORECASE)
_LONGEST_SEAM_S = 3600


def is_summary(sheet_name: str) -> bool:
    """A sheet with a row for each cycle or step, which may have a log's headers all the same."""
    return _SUMMARY.search(sheet_name) is not None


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


def split_channels(draft: Draft, channels: list[str]) -> list[Draft]:
    table = draft.table
    # A column that is new in nearly every row counts rows, whatever its header says.
    if len(channels) < 2 or len(channels) > table.rows / 2:
        table.drop(CHANNEL)
        return [draft]
    limits.check_parts(len(channels))
    parts = table.split(np.nan_to_num(codes, nan=-1) for (codes,) in table.blocks(CHANNEL))
    names = [*(name.removesuffix(".0") for name in channels), "unnamed"]
    return [draft.piece(part, f"channel {names[code]}") for code, part in parts.items()]


def _continues(earlier: Draft, later: Draft) -> bool:
    channels = [_SHEET_CHANNEL.findall(each.part) for each in (earlier, later)]
    if earlier.table.names != later.table.names or channels[0] != channels[1]:
        return False
    clock = next((name for name in (TIME, UNIX_TIME) if name in later.table), None)
    if clock is None:
        return False
    seam_s, seam_v = (
        later.table.at(name, [0])[0] - earlier.table.at(name, [earlier.table.rows - 1])[0]
        for name in (clock, VOLTAGE)
    )
    return bool(seam_s >= 0 and (channels[0] or (seam_s < _LONGEST_SEAM_S and abs(seam_v) < 0.5)))
