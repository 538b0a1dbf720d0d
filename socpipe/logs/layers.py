"""Exports that put a line for each cycle and each step among the records, indented by level."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import polars as pl

from socpipe.columns import CYCLE, STEP_ID
from socpipe.logs import naming
from socpipe.logs.containers.sheet import Sheet
from socpipe.logs.headers import key, parse_header
from socpipe.logs.layout import Column, Layout
from socpipe.logs.signals import STATE
from socpipe.logs.stated import Stated
from socpipe.logs.values.numbers import PADDING

_LEVELS = {CYCLE: 0, STEP_ID: 1}


def outer_headers(sheet: Sheet, layout: Layout) -> tuple[list[str], list[str]] | None:
    """The headers of the cycles' lines and of the steps', if the sheet is in layers."""
    rows = sheet.head[: layout.header_row + 1]
    indents = [next((n for n, cell in enumerate(row) if cell.strip(PADDING)), -1) for row in rows]
    if indents and indents[-1] >= 2:
        for n in reversed(range(len(rows) - 2)):
            if indents[n : n + 2] == [0, 1] and "cycle" in key(rows[n][0]).replace("循环", "cycle"):
                return rows[n], rows[n + 1]
    return None


def with_outer_columns(layout: Layout) -> Layout:
    """The layout of `flat_frames`, where the outer layers' columns follow the records' own."""
    outer = {
        signal: Column(-n, parse_header(signal), "word" if signal == STATE else "number", None)
        for n, signal in enumerate([*_LEVELS, STATE], 1)
    }
    return replace(layout, columns=layout.columns | outer)


def flat_frames(
    sheet: Sheet, layout: Layout, headers: tuple[list[str], list[str]], columns: Mapping[int, bool]
) -> Iterator[pl.DataFrame]:
    """Each record gains its cycle, step and state. The outer lines become blank rows."""
    cycle_header, step_header = headers
    named = naming.name_columns([*map(parse_header, step_header)], layout.format, Stated())
    state = named.get(STATE, 1)
    # The first line of a cycle may carry the line of its first step at its end.
    carried = max(n for n, cell in enumerate(cycle_header) if cell.strip(PADDING))
    outer = [n for n in (0, 1, state, carried + 1, carried + state) if n < len(layout.headers)]
    own = [index for index in columns if index >= 0]

    def cell(index: int) -> pl.Expr:
        text = pl.col(str(index)) if index in outer else pl.lit(None)
        return text.cast(pl.String).str.strip_chars(PADDING).replace("", None)

    is_cycle, is_record = cell(0).is_not_null(), cell(0).is_null() & cell(1).is_null()
    of_step = [
        pl.when(is_cycle).then(cell(carried + n)).when(~is_record).then(cell(n)) for n in (1, state)
    ]
    last: tuple[str | None, ...] = (None, None, None)
    for frame in sheet.frames(layout.first_row, dict.fromkeys([*own, *outer], False)):
        flat = frame.select(
            *(
                values.forward_fill().fill_null(pl.lit(before, pl.String)).alias(str(-n))
                for n, (values, before) in enumerate(zip([cell(0), *of_step], last, strict=True), 1)
            ),
            *(pl.when(is_record).then(pl.col(str(index))) for index in own),
        )
        last = flat.row(-1)[:3] if len(flat) else last
        has_voltage = pl.col(str(layout.voltage_index)).is_not_null()
        yield flat.select(pl.when(has_voltage).then(pl.all()))
