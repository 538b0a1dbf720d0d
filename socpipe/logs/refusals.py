"""Tables that are no log of one battery, or lack a column: what was found, and what to do."""

import json
from collections.abc import Iterable
from functools import partial

import numpy as np

from socpipe.columns import CURRENT, CYCLE, VOLTAGE
from socpipe.errors import LogError, NotALogError
from socpipe.logs import limits, naming
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.layout import Layout, is_numeric, is_row_of_units, layout_at
from socpipe.logs.log import Log
from socpipe.logs.numbers import PADDING
from socpipe.logs.quantities import CHANNEL, COUNTERS, DIMENSIONS, FREQUENCY, Stated
from socpipe.logs.robust import quantile

_IMPEDANCE_SWEEP = (
    "it is an impedance sweep, with a row for each frequency, and no log of a cell under load. "
    "There is no state of charge to learn from it."
)
_BY_CYCLE = (
    "it lists capacity by cycle, and is no log of time, voltage and current. "
    "Give it to `socpipe health`."
)
_AS_A_TABLE = "export it again as CSV: a line of headers, then a line of numbers for each sample."
_SHOWN_COLUMNS = 40
_quoted = partial(json.dumps, ensure_ascii=False)


def refuse_other_tables(log: Log) -> None:
    """Those that have a log's headers, and are no log of one battery."""
    table = log.table
    # A few sweeps within a cycling test are part of it.
    if FREQUENCY in table and np.mean(table.sample(FREQUENCY) > 0) > 0.9:
        raise NotALogError(_IMPEDANCE_SWEEP)
    table.drop(FREQUENCY)
    if CYCLE in table and table.names & set(COUNTERS) and table.rows > 2:
        is_by_cycle = np.mean(np.diff(table.sample(CYCLE)) >= 1) > 0.9
        if is_by_cycle and quantile(np.diff(table.sample(log.clock)), 0.5) > 300:
            raise NotALogError(_BY_CYCLE)


def refuse_mixed_batteries(log: Log) -> None:
    """Where batteries take turns, each row is more like one further up than like the last."""
    if log.layout.format.is_plain and log.rows > 50 and CHANNEL not in log.stated.columns:
        voltage_v = log.table.sample(VOLTAGE)[:10_000]
        last_v, *others_v = (np.abs(voltage_v[n:] - voltage_v[:-n]) for n in range(1, 17))
        nearest_v = min(quantile(each, 0.75) for each in others_v)
        if quantile(last_v, 0.4) > 1.5 * max(nearest_v, 1e-3 * quantile(voltage_v, 0.5)):
            raise LogError(
                "its rows seem to be of several batteries in turn. Name the column that tells them "
                f'apart, as in columns.{CHANNEL} = "HEADER", in socpipe.toml; or "" if none does.'
            )


def why_unmapped(sheets: Iterable[Sheet], file_name: str, stated: Stated) -> LogError:
    tables = [(layout, sheet) for sheet in sheets for layout in _tables(sheet, stated)]
    if not tables:
        return NotALogError(
            f"it has no table of numbers in its first {limits.HEAD_ROWS:,} lines, so it is not "
            f"a cycler's log. If it should be, {_AS_A_TABLE}"
        )
    layout, sheet = min(tables, key=lambda each: (len(each[0].missing), -len(each[0].headers)))
    if not layout.missing:
        own = _quoted(layout.headers[layout.voltage_index or 0].text)
        return LogError(f"no number follows the header {own}. If the test ran, {_AS_A_TABLE}")
    if FREQUENCY in layout.columns:
        return NotALogError(_IMPEDANCE_SWEEP)
    if len(layout.missing) == 3 and CYCLE in layout.columns and layout.columns.keys() & COUNTERS:
        return NotALogError(_BY_CYCLE)
    lacking = " or ".join(str(DIMENSIONS[quantity]) for quantity in layout.missing)
    names = naming.stated_but_absent(layout.headers, stated).values()
    absent = [f" socpipe.toml names {_quoted(name)}, which is not there." for name in names]
    texts = [_quoted(header.text) for header in layout.headers if header.text]
    shown = texts or [f"{n}: {c.strip()}" for n, c in enumerate(sheet.head[layout.first_row], 1)]
    found = ", ".join(shown[:_SHOWN_COLUMNS]) + ", …" * (len(shown) > _SHOWN_COLUMNS)
    blank = '"HEADER"' if texts else "NUMBER"
    columns = ", ".join(f"{each} = {blank}" for each in layout.missing)
    is_log = {VOLTAGE, CURRENT} & layout.columns.keys() and layout.first_row < len(sheet.head)
    return (LogError if is_log else NotALogError)(
        f"no column is recognised as {lacking}.{''.join(absent)}\n"
        + f"Its columns {'are' if texts else 'have no headers; by number they begin'} {found}.\n"
        + "If the battery's own are among them, complete these lines in socpipe.toml:\n\n"
        + f"    [logs.{_quoted(file_name.replace('[', '[[]'))}]\n"
        + f"    columns = {{ {columns} }}"
    )


def _tables(sheet: Sheet, stated: Stated) -> Iterable[Layout]:
    """With each row as its header that names a voltage or stands right above numbers."""
    filled = [row for row, cells in enumerate(sheet.head) if "".join(cells).strip(PADDING)]
    numeric = {row for row in filled if is_numeric(sheet.head[row], share=1 / 3)}
    above = [
        row
        for place, row in enumerate(filled)
        if row not in numeric
        and not is_row_of_units(sheet.head, row)
        and (numeric & set(filled[place + 1 : place + 3]) or row == filled[-1])
    ]
    for row in [*above[:20], *sorted(numeric)[:1]]:
        layout = layout_at(sheet.head, row, stated)
        if len(layout.headers) > 1 and (layout.first_row in numeric or not layout.missing):
            yield layout
