"""Delimited text, in each dialect that it might be."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import polars as pl

from socpipe.logs import limits
from socpipe.logs.containers import lines
from socpipe.logs.containers.delimited import END_BYTES, Dialect, parse_piece, without_cut_line
from socpipe.logs.containers.sheet import ENDING_ROWS, summary_note, summary_rows
from socpipe.logs.values.numbers import has_decimal_comma, is_number
from socpipe.notes import Note

_SEPARATORS = "\t;,| "
_HEAD_BYTES = 250_000
_PIECES_AHEAD = 2
_QUOTED_LINE = re.compile(rb'^"((?:[^"\n]|"")*+)"[,;\t]*\r?$', re.MULTILINE)
_SPACES = re.compile(rb"(?<=\S) ++(?![(\[\r\n])")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')


@dataclass
class TextSheet:
    path: Path
    encoding: str
    separator: str
    quoted_lines: bool
    """A spreadsheet took each line for one cell, and saved it so."""
    head: list[list[str]]
    line_numbers: list[int]
    """How many lines precede each row of the head, where a cell may span several."""
    name: str
    notes: list[Note] = field(default_factory=list)

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        rows = [row for row in self.head[first_row : first_row + 100] if any(row)]
        dialect = Dialect(
            separator="\t" if self.separator == " " else self.separator,
            width=Counter(map(len, rows)).most_common(1)[0][0] if rows else 1,
            decimal_comma=has_decimal_comma(
                cell for row in rows for index, cell in enumerate(row) if columns.get(index)
            ),
        )
        pieces = self._whole_lines(self._pieces(self.line_numbers[first_row]), dialect, columns)
        # The next pieces are parsed while the caller works on this one.
        with ThreadPoolExecutor(_PIECES_AHEAD) as pool:
            ahead: deque[Future[pl.DataFrame]] = deque()
            for piece in pieces:
                ahead.append(pool.submit(parse_piece, piece, dialect, columns))
                if len(ahead) > _PIECES_AHEAD:
                    yield ahead.popleft().result()
            yield from (frame.result() for frame in ahead)

    def _whole_lines(
        self, pieces: Iterator[bytes], dialect: Dialect, columns: Mapping[int, bool]
    ) -> Iterator[bytes]:
        piece = next(pieces, b"")
        for following in pieces:
            if len(following) < END_BYTES:
                piece += following
            else:
                yield piece
                piece = following
        ending = piece[-END_BYTES:].rstrip().split(b"\n")[1:][-ENDING_ROWS:]
        cells = [_cells(line.decode(errors="replace"), dialect.separator) for line in ending]
        if count := summary_rows(cells):
            piece = piece.rstrip().rsplit(b"\n", count)[0] + b"\n"
            self.notes.append(summary_note(count))
        if (whole := without_cut_line(piece, dialect, columns)) is not None:
            piece = whole
            message = "The last line is cut short, as when a test is still running. It is left out."
            self.notes.append(Note("repair", message))
        yield piece

    def _pieces(self, skipped_lines: int) -> Iterator[bytes]:
        for piece in lines.read_pieces(self.path, self.encoding, lines.PIECE_BYTES):
            if skipped_lines:
                *skipped, piece = piece.split(b"\n", skipped_lines)
                skipped_lines -= len(skipped)
                if skipped_lines:
                    continue
            piece = _unquoted(piece) if self.quoted_lines else piece
            yield _SPACES.sub(b"\t", piece) if self.separator == " " else piece


def text_readings(path: Path, name: str = "") -> Iterator[TextSheet]:
    """The ways to read the file, likeliest first. The right one is that which shows a header."""
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    for encoding in lines.likely_encodings(start):
        head = _head_lines(path, encoding)
        last = [line for line in head if line.strip()][-20:]
        quoted = sum(_QUOTED_LINE.match(line) is not None for line in last) > len(last) / 3
        plain = _unquoted(b"\n".join(head))
        ending = _unquoted(b"\n".join(last)).decode().split("\n")
        for separator in sorted(_SEPARATORS, key=lambda each: -_numbers_in(ending, each)):
            text = _SPACES.sub(b"\t", plain) if separator == " " else plain
            groups = list(_cell_spanning(text.decode().split("\n")))
            rows = [_cells(" ".join(group), separator.replace(" ", "\t")) for group in groups]
            limits.check_columns(max(map(len, rows)) if separator != " " else 0)
            rows = _in_line(rows) if separator == " " else rows
            line_numbers = [0, *accumulate(map(len, groups))]
            yield TextSheet(path, encoding, separator, quoted, rows, line_numbers, name)


def _head_lines(path: Path, encoding: str) -> list[bytes]:
    head: list[bytes] = []
    for count, piece in enumerate(lines.read_pieces(path, encoding, _HEAD_BYTES)):
        head += piece.removesuffix(b"\n").split(b"\n")
        if len(head) >= limits.HEAD_ROWS or count >= 8:
            break
    return head[: limits.HEAD_ROWS]


def _unquoted(piece: bytes) -> bytes:
    return _QUOTED_LINE.sub(lambda line: line[1].replace(b'""', b'"'), piece)


def _in_line(rows: list[list[str]]) -> list[list[str]]:
    """Spaces also stand within headers, so only a row as wide as the data can be trusted."""
    ending = [row for row in rows if any(row)][-5:] or rows
    typical = sorted(ending, key=len)[len(ending) // 2]
    if sum(map(is_number, typical)) < 2:
        return [[""]] * len(rows)
    ends_in_clock = ":" in typical[-1]
    return [row if 0 <= len(typical) - len(row) <= ends_in_clock else [""] for row in rows]


def _numbers_in(ending: list[str], separator: str) -> float:
    """Commas count for less, since they may be decimal ones."""
    count = sum(is_number(cell) for line in ending for cell in _cells(line, separator)[:50])
    return count * {",": 0.4, " ": 0.01}.get(separator, 1) * (separator in "".join(ending))


def _cell_spanning(head: list[str]) -> Iterator[list[str]]:
    """The lines of each row. A header such as `Voltage⏎(V)` takes several."""
    start = 0
    while start < len(head):
        stop = start + 1
        while stop < len(head) and _is_open("".join(head[start:stop])) and stop - start < 30:
            stop += 1
        stop = start + 1 if stop > start + 1 and _is_open("".join(head[start:stop])) else stop
        yield head[start:stop]
        start = stop


def _is_open(line: str) -> bool:
    return line.count('"') % 2 == 1 and _OPEN_QUOTE.search(line) is not None


def _cells(line: str, separator: str) -> list[str]:
    line = line.replace("\r", "").replace("\0", "")
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
