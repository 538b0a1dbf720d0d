"""The refusal of a table that lacks a column: what was found, and the lines that would mend it."""

from collections.abc import Iterable

import tomlkit

from socpipe.columns import CURRENT, CYCLE, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs import limits, naming
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.layout import Layout, is_numeric, is_row_of_units, layout_at
from socpipe.logs.refusals import IMPEDANCE_SWEEP, NotALogError
from socpipe.logs.signals import COUNTERS, DIMENSIONS, FREQUENCY
from socpipe.logs.stated import Stated
from socpipe.logs.values.numbers import PADDING

_UNITS = {TIME: "s", VOLTAGE: "V", CURRENT: "A"}
_SHOWN_COLUMNS = 40


def why_unmapped(sheets: Iterable[Sheet], file_name: str, facts: Stated) -> LogError:
    tables = [(layout, sheet) for sheet in sheets for layout in _tables(sheet, facts)]
    if not tables:
        return NotALogError(
            f"it has no table of numbers in its first {limits.HEAD_ROWS:,} lines, so it is not "
            "a cycler's log. If it should be, export it again as CSV."
        )
    layout, sheet = min(tables, key=lambda each: (len(each[0].missing), -len(each[0].headers)))
    if not layout.missing:
        header = _quoted(layout.headers[layout.voltage_index or 0].text)
        return LogError(
            f"no number follows the header {header}. If the test has run, export it again."
        )
    if FREQUENCY in layout.columns:
        return NotALogError(IMPEDANCE_SWEEP)
    if len(layout.missing) == 3 and CYCLE in layout.columns and layout.columns.keys() & COUNTERS:
        return NotALogError(
            "it lists capacity by cycle, and is no log of time, voltage and current. "
            "Give it to `socpipe health`."
        )
    lacking = " or ".join(str(DIMENSIONS[signal]) for signal in layout.missing)
    absent = [
        f" socpipe.toml names {_quoted(name)}, which is not there."
        for name in naming.stated_but_absent(layout.headers, facts).values()
    ]
    texts = [_quoted(header.text) for header in layout.headers if header.text]
    shown = texts or [
        f"{n}: {cell.strip()}" for n, cell in enumerate(sheet.head[layout.first_row], 1)
    ]
    found = ", ".join(shown[:_SHOWN_COLUMNS]) + ", …" * (len(shown) > _SHOWN_COLUMNS)
    columns = ", ".join(f"{each} = {_suggestion(layout, each)}" for each in layout.missing)
    units = ", ".join(f'{each} = "{_unit(layout, each)}"' for each in layout.missing)
    is_log = {VOLTAGE, CURRENT} & layout.columns.keys()
    return (LogError if is_log else NotALogError)(
        f"no column is recognised as {lacking}.{''.join(absent)}\n"
        + f"Its columns {'are' if texts else 'have no headers; by number they begin'} {found}.\n"
        + "To name them, by header or by number, complete these lines in socpipe.toml:\n\n"
        + f"    [logs.{_quoted(file_name.replace('[', '[[]'))}]\n"
        + f"    columns = {{ {columns} }}\n"
        + f"    units = {{ {units} }}"
    )


def _tables(sheet: Sheet, facts: Stated) -> Iterable[Layout]:
    """With each row as its header that names a voltage or stands right above numbers."""
    filled = [row for row, cells in enumerate(sheet.head) if "".join(cells).strip(PADDING)]
    numeric = {row for row in filled if is_numeric(sheet.head[row])}
    above = [
        row
        for place, row in enumerate(filled)
        if row not in numeric
        and not is_row_of_units(sheet.head, row)
        and (numeric & set(filled[place + 1 : place + 3]) or row == filled[-1])
    ]
    for row in [*above[:20], *sorted(numeric)[:1]]:
        layout = layout_at(sheet.head, row, facts)
        if len(layout.headers) > 1 and (layout.first_row in numeric or len(layout.missing) < 2):
            yield layout


def _candidate(layout: Layout, signal: str) -> int | None:
    """The first free column whose unit is of the right kind."""
    taken = {column.index for column in layout.columns.values()}
    for index, header in enumerate(layout.headers):
        if index not in taken and header.unit and header.unit.dimension == DIMENSIONS[signal]:
            return index
    return None


def _suggestion(layout: Layout, signal: str) -> str:
    index = _candidate(layout, signal)
    if not any(header.text for header in layout.headers):
        return "NUMBER"
    return _quoted("HEADER" if index is None else layout.headers[index].text)


def _unit(layout: Layout, signal: str) -> str:
    index = _candidate(layout, signal)
    return _UNITS[signal] if index is None else layout.headers[index].unit_text


def _quoted(text: str | int) -> str:
    return tomlkit.item(text).as_string()
