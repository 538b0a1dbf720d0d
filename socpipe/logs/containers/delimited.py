"""One piece of delimited text as a frame: at full speed if it is regular, else cell by cell."""

import contextlib
import csv
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from socpipe.logs.containers.sheet import OVERFLOW
from socpipe.logs.values.numbers import is_number

END_BYTES = 50_000
"""How much of a file's end shows what a whole line is like."""


@dataclass(frozen=True)
class Dialect:
    separator: str
    width: int
    """The number of cells in a typical row."""
    decimal_comma: bool


def parse_piece(piece: bytes, dialect: Dialect, columns: Mapping[int, bool]) -> pl.DataFrame:
    with contextlib.suppress(pl.exceptions.PolarsError):
        # A stray quote in a column of numbers would make polars panic.
        if max(columns) < dialect.width and b'"' not in piece:
            frame = _typed(piece, dialect, columns)
            # A row with a cell too many or too few would put values under the wrong headers.
            if _count(piece, dialect.separator) == len(frame) * (dialect.width - 1):
                return frame
    return _as_text(piece, dialect, columns)


def _typed(piece: bytes, dialect: Dialect, columns: Mapping[int, bool]) -> pl.DataFrame:
    schema = {str(n): pl.Float64 if columns.get(n) else pl.String for n in range(dialect.width)}
    rows = pl.scan_csv(
        piece,
        has_header=False,
        separator=dialect.separator,
        quote_char=None,
        schema=schema,
        decimal_comma=dialect.decimal_comma,
    )
    return rows.select(map(str, columns)).collect()


def _as_text(piece: bytes, dialect: Dialect, columns: Mapping[int, bool]) -> pl.DataFrame:
    names = [*map(str, range(max(dialect.width, max(columns) + 1))), OVERFLOW]
    wanted = [*map(str, columns), OVERFLOW]
    piece = piece.replace(b"\0", b"").replace(b"\r", b"").removesuffix(b"\n") + b"\n"
    with contextlib.suppress(pl.exceptions.PolarsError):
        rows = pl.scan_csv(
            dialect.separator.join(names).encode() + b"\n" + piece,
            separator=dialect.separator,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
        frame = rows.select(wanted).collect()
        # Fewer rows than lines: a stray quote has swallowed some.
        if len(frame) == _count(piece, "\n"):
            return frame
    cells = [_split(line, dialect.separator) for line in piece.decode().split("\n")[:-1]]
    places = {name: names.index(name) for name in wanted}
    return pl.DataFrame(
        {name: [row[n] if n < len(row) else None for row in cells] for name, n in places.items()},
        schema=dict.fromkeys(wanted, pl.String),
    )


def without_cut_line(piece: bytes, dialect: Dialect, columns: Mapping[int, bool]) -> bytes | None:
    """The file's last piece less its last line, if that lacks cells or digits; else None."""
    end = piece[-END_BYTES:].rstrip(b"\r\n\0\x1a")
    *lines, last = end.decode(errors="replace").split("\n")[-50:]
    earlier = [_split(line, dialect.separator) for line in lines[1:]]
    earlier = [row for row in earlier if len(row) == dialect.width]
    cells = _split(last, dialect.separator)
    if not earlier or not any(cells):
        return None
    is_ended = piece.endswith((b"\n", b"\r"))
    if len(cells) < dialect.width:
        is_cut = any(any(row[len(cells) :]) for row in earlier)
        is_cut &= is_number(cells[0]) or not is_number(earlier[-1][0]) or len(cells[0]) < 2
        is_cut &= not is_ended or (len(cells) <= max(columns) and is_number(cells[len(cells) // 2]))
    else:
        is_cut = not is_ended and _lacks_digits(cells[-1], [row[-1] for row in earlier])
        is_cut &= dialect.width - 1 in columns
    start = len(piece) - len(piece[-END_BYTES:]) + end.rfind(b"\n") + 1
    return piece[:start] if is_cut else None


def _lacks_digits(cell: str, earlier: list[str]) -> bool:
    if not is_number(earlier[-1]):
        return len(cell) < min(map(len, earlier)) and earlier[-1].startswith(cell[:3])
    decimals = set(map(_decimals, earlier))
    # Where numbers vary in length, only a very short one is suspect.
    could_be_whole = len(decimals) > 1 and (_decimals(cell) > 1 or not cell.strip("0.,"))
    return not is_number(cell) or (_decimals(cell) < min(decimals) and not could_be_whole)


def _decimals(number: str) -> int:
    return len(number.strip().replace(",", ".").partition(".")[2])


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\r", "")
    if line.count('"') % 2 or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator), [])


def _count(piece: bytes, character: str) -> int:
    """Several times faster than `bytes.count`."""
    codes = np.frombuffer(piece, np.uint8)
    step = 1 << 18
    starts = range(0, len(codes), step)
    return sum(int(np.count_nonzero(codes[n : n + step] == ord(character))) for n in starts)
