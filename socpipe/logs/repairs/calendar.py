"""Dates to Unix time. A date with no zone is taken as UTC: a log does not say where it ran."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.columns import TIME, UNIX_TIME
from socpipe.errors import LogError
from socpipe.logs.draft import Draft
from socpipe.logs.signals import DAY, STEP_TIME, TIME_OF_DAY
from socpipe.logs.values.dates import is_date, midnight_s, split_moments
from socpipe.logs.values.durations import DAY_S
from socpipe.logs.values.words import Vocabulary, decode

_REMEDY = 'State date_order = "day-first" or "month-first" in socpipe.toml.'


def settle_dates(draft: Draft, days: list[str], head: Sequence[Sequence[str]]) -> None:
    table = draft.table
    if DAY in table:
        index = draft.layout.columns[UNIX_TIME].index
        midnights = _midnights(draft, days, twelve_hours=_has_twelve_hours(head, index))
        table.compute(UNIX_TIME, lambda day, s: decode(day, midnights) + s, DAY, UNIX_TIME)
    if TIME_OF_DAY in table and UNIX_TIME in table and TIME not in table:
        table.compute(UNIX_TIME, np.add, UNIX_TIME, TIME_OF_DAY)
    table.drop(DAY, TIME_OF_DAY)
    if UNIX_TIME not in table and TIME in table:
        _date_from_time(draft, head)


def _midnights(draft: Draft, days: list[str], twelve_hours: bool) -> Array:
    month_first, day_first = (
        np.array([midnight_s(d, order) for d in days]) for order in (False, True)
    )
    if draft.facts.date_order:
        stated = day_first if draft.facts.date_order == "day-first" else month_first
        if np.isnan(stated).any():
            day = days[int(np.isnan(stated).argmax())]
            raise LogError(f"{day} is no {draft.facts.date_order} date. {_REMEDY}")
        return stated
    if np.isnan(month_first).any() and np.isnan(day_first).any():
        one, other = (days[int(np.isnan(each).argmax())] for each in (month_first, day_first))
        raise LogError(
            f"{one} has its day first and {other} its month, as when a spreadsheet has converted "
            "some dates. Export the log again."
        )
    if np.isnan(day_first).any() or np.array_equal(month_first, day_first):
        return month_first
    if np.isnan(month_first).any():
        return day_first

    # Both readings are dates. The right one goes from each day to the next.
    steps = [np.diff(np.unique(each)).max(initial=0) for each in (month_first, day_first)]
    if min(steps) == DAY_S and max(steps) > DAY_S:
        return day_first if steps[1] < steps[0] else month_first
    if "." in days[0] or draft.layout.format.date_order == "day-first":
        return month_first if draft.layout.format.date_order == "month-first" else day_first
    if twelve_hours or draft.layout.format.date_order:
        return month_first
    doubtful = days[int((month_first != day_first).argmax())]
    doubt = f"{doubtful} could have its day or its month first"
    if steps[0] != steps[1] and not {TIME, STEP_TIME} & draft.table.names:
        raise LogError(f"{doubt}, and the log's length depends on it. {_REMEDY}")
    order, midnights = ("day", day_first) if steps[1] < steps[0] else ("month", month_first)
    draft.warn(f"{doubt}. It is read {order} first, which affects only {UNIX_TIME}. {_REMEDY}")
    return midnights


def _has_twelve_hours(rows: Sequence[Sequence[str]], index: int) -> bool:
    """AM and PM go with the American order."""
    return any(index < len(row) and row[index].upper().endswith(("AM", "PM")) for row in rows)


def _date_from_time(draft: Draft, head: Sequence[Sequence[str]]) -> None:
    table, label = draft.table, draft.layout.format.start_label
    if 9e8 < table.at(TIME, [0])[0] < 4e12:
        if table.at(TIME, [0])[0] > 9e11:
            draft.rescale(1e-3, TIME)
        table.compute(UNIX_TIME, np.copy, TIME)
        table.drop(TIME)
        return
    lines = (" ".join(row) for row in head[: draft.layout.header_row])
    stated = (
        line.removeprefix(label).strip(" :") for line in lines if label and line.startswith(label)
    )
    if text := next(filter(is_date, stated), None):
        days = Vocabulary()
        clock_s = split_moments(pl.Series([text]), days)[1][0]
        start_s = midnight_s(days.words[0], draft.facts.date_order == "day-first") + clock_s
        table.compute(UNIX_TIME, lambda time_s: time_s + start_s, TIME)
