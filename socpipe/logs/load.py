"""A sheet's rows as numbers in our units, less the lines that are no samples."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask
from socpipe.columns import CURRENT, STEP_ID, TIME, UNIX_TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs import layers, naming
from socpipe.logs.containers.sheet import OVERFLOW, Sheet
from socpipe.logs.draft import Draft, counted, scaled
from socpipe.logs.headers import parse_header
from socpipe.logs.layout import Column, Layout
from socpipe.logs.signals import (
    CLOCKS,
    DAY,
    DROPPED,
    ELAPSED_CLOCKS,
    FAULT,
    STEP_TIME,
    TIME_OF_DAY,
    Fault,
)
from socpipe.logs.stated import Stated
from socpipe.logs.table import Table
from socpipe.logs.values.dates import from_serial, is_day, split_moments
from socpipe.logs.values.durations import parse_durations
from socpipe.logs.values.numbers import PADDING, has_decimal_comma, is_number, parse_numbers
from socpipe.logs.values.words import Vocabulary
from socpipe.signals import Runs, interpolated

_LARGEST = 1e25
"""Beyond this stand only infinity and the values that instruments give for an overflow."""

Words = dict[str, Vocabulary]


@dataclass
class _Tally:
    count: int = 0
    first_line: int = 0

    def add(self, rows: Mask, line: int) -> None:
        if rows.any():
            self.first_line = self.first_line or line + int(rows.argmax())
            self.count += int(rows.sum())


def load(sheet: Sheet, layout: Layout, facts: Stated) -> tuple[Draft, Words]:
    """Days, states and channels come as codes, which the words explain."""
    layered = layers.outer_headers(sheet, layout)
    layout = layers.with_outer_columns(layout) if layered else layout
    wanted = {column.index: column.writing == "number" for column in layout.columns.values()}
    rows = sheet.head[layout.first_row : layout.first_row + 100]
    comma = has_decimal_comma(cell for row in rows for n, cell in enumerate(row) if wanted.get(n))
    part = ", ".join(filter(None, [sheet.name, layout.channel]))
    draft = Draft(Table(), layout, facts, part, [])
    if not layered:
        _check_alignment(rows, draft)

    words: Words = defaultdict(Vocabulary, {DAY: Vocabulary(is_day)})
    left_out = _Tally()
    line = layout.first_row + 1
    frames = (
        layers.flat_frames(sheet, layout, layered, wanted)
        if layered
        else sheet.frames(line - 1, wanted)
    )
    for frame in filter(len, frames):
        values: dict[str, Array] = {}
        for signal, column in layout.columns.items():
            values |= _parse(signal, column, frame[str(column.index)], comma, words)
        clock = next(name for name in (TIME, STEP_TIME, DAY, UNIX_TIME) if name in values)
        if clock in (DAY, UNIX_TIME) and TIME_OF_DAY in values:
            values[clock] = np.where(np.isnan(values[TIME_OF_DAY]), np.nan, values[clock])
        untimed = _time_between_neighbours(values, clock)
        stray = np.isnan(values[clock]) | _is_total(values)
        if OVERFLOW in frame.columns:
            stray |= parse_numbers(frame[OVERFLOW], comma).is_not_null().to_numpy()
        if untimed.any():
            values[FAULT] = np.where(untimed, Fault.TIME, np.nan)
        if stray.any():
            _check_headers(frame.filter(stray), layout)
            is_lost = stray & _is_filled(frame)
            left_out.add(is_lost, line)
            if is_lost.any():
                values[DROPPED] = np.append(is_lost[1:], False) * 1.0
            values = {name: column[~stray] for name, column in values.items()}
        draft.table.append(values)
        line += len(frame)

    draft.notes += dict.fromkeys(sheet.notes)
    _report(draft, left_out)
    return draft, words


def _parse(
    signal: str, column: Column, cells: pl.Series, comma: bool, words: Words
) -> dict[str, Array]:
    if column.writing == "word":
        return {signal: words[signal].encode(cells)}
    if signal == TIME_OF_DAY:
        return {signal: split_moments(cells.cast(pl.String), Vocabulary())[1]}
    if column.writing == "date":
        if cells.dtype.is_temporal():
            return {signal: cells.dt.epoch("us").to_numpy() / 1e6}
        days, since_midnight_s = split_moments(cells.cast(pl.String), words[DAY])
        return {DAY: days, signal: since_midnight_s}
    if column.writing == "duration" or cells.dtype.is_temporal():
        return {signal: parse_durations(cells)}
    if column.suffix:
        cells = cells.cast(pl.String).str.strip_chars().str.strip_suffix(column.suffix)
    numbers = parse_numbers(cells, comma)
    values = (from_serial(numbers) if signal == UNIX_TIME else numbers).to_numpy()
    if column.unit and column.unit.scale != 1:
        values = scaled(values, column.unit.scale)
    if column.unit and column.unit.offset:
        values = values + column.unit.offset
    is_huge = np.abs(values) > _LARGEST
    return {signal: np.where(is_huge, np.nan, values) if is_huge.any() else values}


def _time_between_neighbours(values: dict[str, Array], clock: str) -> Mask:
    """Fill in the time that samples lack, so that their charge can be counted. Gives those rows."""
    untimed: Mask = np.isnan(values[clock])
    if untimed.any():
        runs = Runs.of(untimed)
        runs = runs.where((runs.starts > 0) & (runs.stops < len(untimed)))
        before, after = values[clock][runs.starts - 1], values[clock][runs.stops]
        runs = runs.where((before == after) if clock == DAY else (before <= after))
        has_no_time = untimed
        untimed = runs.mask(len(untimed)) & np.isfinite(values.get(VOLTAGE, np.nan))
        for name in values.keys() & (
            {clock} if clock in ELAPSED_CLOCKS else {DAY, UNIX_TIME, TIME_OF_DAY}
        ):
            values[name] = np.where(untimed, interpolated(values[name], has_no_time), values[name])
    return untimed


def _is_total(values: dict[str, Array]) -> Mask | bool:
    """A spreadsheet's row of sums or means has numbers, but neither a date nor a step."""
    if DAY not in values or STEP_ID not in values:
        return False
    bare = np.isnan(values[DAY]) & np.isnan(values[STEP_ID])
    return bare if bare.sum() < 10 else False


def _is_filled(frame: pl.DataFrame) -> Mask:
    has_text = pl.all().cast(pl.String).str.strip_chars(PADDING) != ""
    return frame.select(pl.any_horizontal(has_text).fill_null(False)).to_series().to_numpy()


def _check_alignment(rows: list[list[str]], draft: Draft) -> None:
    """More numbers in a row than headers above it may put each under the wrong one."""
    width = len(draft.layout.headers)
    longer = [row for row in rows if any(map(is_number, row[width:]))]
    if len(longer) > len(rows) / 2:
        is_split = not any(
            "." in cell or "," in cell for row in rows for cell in row if is_number(cell)
        )
        if is_split or not draft.layout.format.is_cycler:
            raise LogError(
                f"line {draft.layout.first_row + rows.index(longer[0]) + 1}: it has "
                f"{len(longer[0])} cells under {width} headers. Give every column a header; if "
                "commas serve as both separator and decimal mark, export it with semicolons."
            )


def _check_headers(strays: pl.DataFrame, layout: Layout) -> None:
    """Files that were joined may differ in their columns or units."""
    for signal in {VOLTAGE, CURRENT, TIME} & layout.columns.keys():
        own = layout.columns[signal]
        for text in strays[str(own.index)].cast(pl.String).drop_nulls().unique().head(50):
            header = parse_header(text)
            is_other = header.name != own.header.name or header.unit not in (None, own.header.unit)
            named = naming.name_columns([header], layout.format, Stated())
            if (
                is_other
                and len(header.name) > 2
                and header.unit
                and named.keys() & {VOLTAGE, CURRENT}
            ):
                raise LogError(
                    f'the header changes part-way, from "{own.header.text}" to "{header.text}". '
                    "Split the file there."
                )


def _report(draft: Draft, left_out: _Tally) -> None:
    if left_out.count > max(draft.table.rows, 200) or not draft.table.rows:
        clock = next(name for name in CLOCKS if name in draft.layout.columns)
        raise LogError(
            f"line {left_out.first_line or draft.layout.first_row + 1}: this is the first of "
            f"{counted(left_out.count, 'line')} with no time under {draft.header(clock)}, "
            f"against {draft.table.rows:,} with one. Export the log again, or "
            "name the right columns in socpipe.toml."
        )
    if left_out.count:
        draft.repaired(
            f"{counted(left_out.count, 'line')} held no sample and went unread; "
            f"the first is line {left_out.first_line}."
        )
    for signal in (each for each in (VOLTAGE, CURRENT) if each in draft.table):
        if all(np.isnan(values).all() for (values,) in draft.table.blocks(signal)):
            raise LogError(
                f"line {draft.layout.first_row + 1}: there is no number under "
                f"{draft.header(signal)}, here or below. Export the log again, or name the right "
                "column in socpipe.toml."
            )
    for signal, name in naming.stated_but_absent(draft.layout.headers, draft.facts).items():
        draft.warn(f'socpipe.toml names "{name}", which is not there, as {signal}.')
