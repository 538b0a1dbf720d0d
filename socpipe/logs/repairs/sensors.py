"""Optional columns that say nothing, stop saying it, or are not wanted."""

import numpy as np

from socpipe.columns import AMBIENT_TEMPERATURE, NET_CAPACITY, OPTIONAL, STEP_ID
from socpipe.logs.draft import Draft
from socpipe.logs.signals import TEMPERATURES
from socpipe.logs.table import Table

_COLDEST_C, _HOTTEST_C = -100, 400
_SHORTEST_DEATH = 5


def drop_empty_columns(table: Table) -> None:
    for name in table.names.intersection(OPTIONAL):
        if not any(np.isfinite(values).any() for (values,) in table.blocks(name)):
            table.drop(name)
    # Some writers number the rows under the name of the step.
    if STEP_ID in table and table.rows > 20 and np.mean(np.diff(table.sample(STEP_ID)) == 1) > 0.9:
        table.drop(STEP_ID)


def drop_unwanted_columns(draft: Draft) -> None:
    """Those that the user leaves out, though other columns or the preamble could make them."""
    draft.table.drop(*draft.facts.left_out.intersection(OPTIONAL))
    if NET_CAPACITY in draft.facts.left_out:
        draft.counters = ()


def check_temperatures(draft: Draft) -> None:
    for signal in TEMPERATURES:
        if signal in draft.table:
            _check_unit(draft, signal)
            _blank_if_dead(draft, signal)
    if (stated_c := draft.facts.ambient_temperature_celsius) is not None:
        numbers = draft.table.row_numbers()
        draft.table.put(AMBIENT_TEMPERATURE, (np.full(len(rows), stated_c) for rows in numbers))


def _check_unit(draft: Draft, signal: str) -> None:
    low, high = draft.table.extremes(signal)
    if 220 < low <= high < 370 and not draft.unit_is_stated(signal):
        draft.table.compute(signal, lambda kelvin: kelvin - 273.15)
        draft.repaired(f"{draft.header(signal)} reads about {low:.0f}, so it is in kelvin.")


def _blank_if_dead(draft: Draft, signal: str) -> None:
    """An open probe reads a fixed value that is impossible, or leaps to exactly zero."""
    table = draft.table
    last = table.at(signal, [table.rows - 1])[0]
    if last != 0 and not (last < _COLDEST_C or last > _HOTTEST_C):
        return
    changes = table.find(lambda values: (values[1:] == last) & (values[:-1] != last), signal)
    since = int(changes[-1]) if len(changes) else 0
    if since == 0:
        could_be_set = signal == AMBIENT_TEMPERATURE or not draft.layout.format.is_cycler
        if last != 0 or not could_be_set:
            table.drop(signal)
            draft.repaired(f"{draft.header(signal)} reads {last:g} throughout: there is no probe.")
    elif (
        table.rows - since >= _SHORTEST_DEATH
        and not abs(table.at(signal, [since - 1])[0] - last) < 3
    ):
        pairs = zip(table.blocks(signal), table.row_numbers(), strict=True)
        table.put(signal, (np.where(rows < since, values, np.nan) for (values,), rows in pairs))
        draft.repaired(
            f"{draft.header(signal)} leaps to {last:g} at row {since + 1:,} and stays there: "
            "the probe has failed. It is blank from there on."
        )
