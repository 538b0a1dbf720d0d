"""Read a file into logs: open its sheets, find their tables, load them, and mend them."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from socpipe.columns import AMBIENT_TEMPERATURE, CURRENT, NET_CAPACITY, TIME
from socpipe.errors import LogError, UsageError
from socpipe.logs import limits, parts
from socpipe.logs.containers import open_sheets
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.containers.signal_rows import PivotedSheet, pivoted
from socpipe.logs.draft import Draft
from socpipe.logs.layout import Layout, find_layouts
from socpipe.logs.load import load
from socpipe.logs.log import Log
from socpipe.logs.refusals import naming_file
from socpipe.logs.repairs import repair
from socpipe.logs.repairs.calendar import settle_dates
from socpipe.logs.signals import CHANNEL, CLOCKS, DAY, STATE, kept
from socpipe.logs.stated import Stated
from socpipe.logs.unmapped import why_unmapped
from socpipe.logs.values.words import decode, direction

if TYPE_CHECKING:
    from socpipe.settings.logs import LogFacts

READER_VERSION = 3
"""Raised whenever a file would be read to other values, so that lakes read theirs again."""


def read_logs(path: Path | str, facts: "LogFacts | None" = None) -> list[Log]:
    """One log for each channel or test in the file.

    A fault of the file is a `LogError`. A fault of the disk stays an `OSError`: it may pass.
    """
    path = Path(path)
    if not path.is_file():
        cause = "it is a folder. Name one file" if path.is_dir() else "no such file. Check the path"
        raise UsageError(f"{path}: {cause}.")
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with naming_file(path), folder as scratch, np.errstate(all="ignore"):
        drafts = _drafts(path, Stated.of(facts), Path(scratch))
        tests = [test for draft in drafts for test in repair(draft)]
        limits.check_parts(len(tests))
    return [_finished(test) for test in tests]


def read_log(path: Path | str, facts: "LogFacts | None" = None, part: str | None = None) -> Log:
    """The one log in the file, or the one whose `part` has this name or number."""
    logs = read_logs(path, facts)
    for number, log in enumerate(logs, 1):
        if (part is None and len(logs) == 1) or (part and part in (log.part, str(number))):
            return log
    names = "; ".join(f"{n}: {log.part or 'all of it'}" for n, log in enumerate(logs, 1))
    if part:
        raise UsageError(f'{path}: it has no part "{part}". Its parts are {names}.')
    raise LogError(
        f"{path}: it holds {len(logs)} tests or channels ({names}). "
        "Take one out with `socpipe convert --part NUMBER`."
    )


def _drafts(path: Path, facts: Stated, scratch: Path) -> list[Draft]:
    drafts: list[Draft] = []
    summaries: list[tuple[Sheet, list[Layout]]] = []
    unread: list[Sheet] = []
    for readings in open_sheets(path, scratch):
        tried = []
        for sheet in readings:
            if layouts := find_layouts(sheet.head, facts):
                break
            tried.append(sheet)
            if (wide := pivoted(sheet)) and len(wide.head[0]) > 2:
                sheet = wide
                if layouts := find_layouts(sheet.head, facts):
                    break
                tried.append(sheet)
        if not layouts:
            unread += tried
        elif parts.may_be_summary(sheet.name):
            summaries.append((sheet, layouts))
        else:
            drafts += _channels(sheet, layouts, facts)
    drafts += [
        draft
        for sheet, layouts in summaries
        if not drafts or parts.holds_more_records(sheet.name, layouts[0], drafts)
        for draft in _channels(sheet, layouts, facts)
    ]
    if not drafts:
        raise why_unmapped(unread, path.name, facts)
    drafts = parts.join_sheets(drafts)
    if len(drafts) == 1:
        parts.add_probe(drafts[0], unread)
    return drafts


def _channels(sheet: Sheet, layouts: list[Layout], facts: Stated) -> Iterator[Draft]:
    limits.check_parts(len(layouts))
    for layout in layouts:
        draft, words = load(sheet, layout, facts)
        draft.row_is_reading = isinstance(sheet, PivotedSheet)
        settle_dates(draft, words[DAY].words, sheet.head)
        if STATE in draft.table:
            directions = [direction(state) for state in words[STATE].words]
            draft.table.compute(STATE, partial(decode, meanings=directions))
        yield from parts.split_channels(draft, words[CHANNEL].words)


def _finished(test: Draft) -> Log:
    texts = {signal: column.header.text for signal, column in test.layout.columns.items()}
    current = ", ".join(texts[signal] for signal in test.layout.current_sources)
    headers = texts | {
        TIME: next(texts[clock] for clock in CLOCKS if clock in texts),
        NET_CAPACITY: ", ".join(texts.get(signal, current) for signal in test.counters),
    }
    if current:
        headers[CURRENT] = current
    if test.facts.ambient_temperature_celsius is not None:
        headers[AMBIENT_TEMPERATURE] = "socpipe.toml"
    sources = {name: headers[name] for name in kept(test.table.names) if name in headers}
    return Log(
        test.part or None,
        test.layout.format.name,
        tuple(test.notes),
        sources,
        test.table,
        test.assumptions,
    )
