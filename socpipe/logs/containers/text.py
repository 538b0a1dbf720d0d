"""Delimited text, in each encoding and dialect that it might be, read a piece at a time."""

import contextlib
import csv
import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TextIO

import charset_normalizer
import numpy as np
import polars as pl

from socpipe.errors import LogError, NotALogError
from socpipe.logs import limits
from socpipe.logs.containers.sheet import ENDING_ROWS, OVERFLOW, Frames, Sheet, Wanted
from socpipe.logs.numbers import is_number
from socpipe.notes import Note

PIECE_BYTES = 8_000_000
END_BYTES = 50_000
"""How much of a file's end shows what a whole line is like."""
_ENCODINGS = """utf_8 utf_16 utf_32 utf_16_le utf_16_be utf_32_le cp1252 gb18030 big5 cp932
    cp949 cp1251 latin_1""".split()  # noqa: SIM905
_KNOWN_WORD = re.compile("℃|[电電][压壓圧流]|[充放][电電]|[温溫]度|전압|온도|апряж|емперат")
"""For voltage, current, charge and temperature, in the scripts of those code pages."""
_SEPARATORS = "\t;,| "
_SAMPLE_BYTES, _HEAD_BYTES = 250_000, 2_000_000
_PIECES_AHEAD = 2
_SPACES = re.compile(r"(?<=\S) ++(?![(\[\r\n])")
# These look behind only once they have met a quote, which is ten times as fast.
_QUOTED_LINE = re.compile(r'"(?<![^\n]")((?:[^"\n]|"")*+)"[,;\t]*\r?$', re.MULTILINE)
_QUOTED_CELL = re.compile(r'"(?<![^,;\t\n]")[^"\n]*+(\n[^"\n]*+){0,29}"')
_STAMP = re.compile(r"^(\d\d:\d\d:\d\d\.\d{3}) -> ", re.MULTILINE)
"""What a serial monitor puts before each line."""
_BREAK = "\udfff"
"""Stands for a line end within a cell, as in `Voltage⏎(V)`. No decoded text holds it."""


class _Text(NamedTuple):
    """A file, and one way in which it may be written."""

    path: Path
    encoding: str
    newline: str | None
    separator: str = ","
    is_quoted: bool = False
    is_stamped: bool = False

    def open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, errors="replace", newline=self.newline)

    def plain(self, text: str) -> str:
        text = _unquoted(text) if self.is_quoted else text
        text = _STAMP.sub(rf"\1{self.separator}", text) if self.is_stamped else text
        return _SPACES.sub("\t", text) if self.separator == " " else text

    def pieces(self, skipped_lines: int) -> Iterator[bytes]:
        """As plain UTF-8. Each but the last ends with a line."""
        is_plain = not (self.is_quoted or self.is_stamped or self.separator == " ")
        with self.open() as text:
            # Lines that end in one line feed byte can be found without decoding.
            is_bytes = self.newline is not None and "\n".encode(self.encoding) == b"\n"
            file: IO[Any] = text.buffer if is_bytes else text
            for _ in range(skipped_lines):
                file.readline()
            while piece := file.read(PIECE_BYTES):
                piece += (rest := file.readline(limits.LINE_BYTES))
                if not (is_plain and is_bytes and piece.isascii()):
                    piece = piece.decode(self.encoding, "replace") if is_bytes else piece
                    piece = self.plain(piece).encode()
                # A computer that crashed leaves zeros where the rest of the file should be.
                if len(rest) == limits.LINE_BYTES and not piece.endswith(b"\0"):
                    raise LogError(
                        f"it has a line of over {limits.LINE_BYTES:,} bytes, which is the limit. "
                        "Export it again with one row for each sample."
                    )
                yield piece.rstrip(b"\0")


def text_readings(path: Path, name: str = "") -> Iterator[Sheet]:
    """The ways to read the file, likeliest first. The right one is that which shows a header."""
    with path.open("rb") as binary:
        sample = binary.read(_SAMPLE_BYTES)
    # Translating line ends is slow, and only a lone carriage return needs it.
    newline = None if sample.count(b"\r") > 2 * sample.count(b"\n") + 1 else "\n"
    for encoding in _encodings(sample):
        with _Text(path, encoding, newline).open() as file:
            start = file.read(_HEAD_BYTES).removeprefix("\ufeff").removesuffix("\n")
        lines = start.split("\n", limits.HEAD_ROWS)[: limits.HEAD_ROWS]
        last, head = [*filter(str.strip, lines)][-20:], _unquoted("\n".join(lines))
        is_quoted = sum(_QUOTED_LINE.match(line) is not None for line in last) > len(last) / 3
        ending, is_stamped = [*map(_unquoted, last)], any(map(_STAMP.match, last))
        for separator in sorted(_SEPARATORS, key=lambda each: -_numbers_in(ending, each)):
            text = _Text(path, encoding, newline, separator, is_quoted, is_stamped)
            yield _sheet(name, text, head)


def _encodings(sample: bytes) -> list[str]:
    """Those in which it is text. First come those that show the most words that we know.

    A few words among numbers are too little for the library, whose own choice for `°C` is Big5.
    """
    # It takes colour codes and padding with zeros for binary data, and needs whole characters.
    sample = (sample[: sample.rfind(b"\n") + 1] or sample).replace(b"\x1b", b" ")
    sample = re.sub(rb"\0\0\0\0+", lambda zeros: b" " * len(zeros[0]), sample)
    sample += bytes(-len(sample) % 4 if b"\0" in sample else 0)
    # With a low threshold, it would give up at a little noise in the first line.
    matches = charset_normalizer.from_bytes(
        sample, steps=1, chunk_size=4096, threshold=100, cp_isolation=_ENCODINGS
    )
    words = {
        name: 0 if str(each).isascii() else len(set(_KNOWN_WORD.findall(str(each))))
        for each in matches
        for name in each.could_be_from_charset
        if each.chaos < 1
    }
    if not words:
        raise NotALogError(
            "it is neither text nor a binary format that socpipe reads. "
            "If it is a log, export it from the cycler's software as CSV."
        )
    return sorted(words, key=lambda name: (-words[name], _ENCODINGS.index(name)))


def _sheet(name: str, text: _Text, head: str) -> Sheet:
    is_spaced, separator = text.separator == " ", text.separator.replace(" ", "\t")
    head = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", _BREAK), text.plain(head))
    rows = [_split(line, separator) for line in head.replace(_BREAK, " ").split("\n")]
    limits.COLUMNS.check(0 if is_spaced else max(map(len, rows)))

    def frames(first_row: int, columns: Wanted) -> Frames:
        widths = Counter(map(len, filter(any, sheet.head[first_row : first_row + 100])))
        width = max(widths, key=widths.__getitem__, default=1)
        comma = sheet.has_decimal_comma(first_row, columns)
        parse = partial(_parse, separator, width, comma, columns)
        pieces = text.pieces(first_row + "".join(head.split("\n")[:first_row]).count(_BREAK))
        piece, ahead = next(pieces, b""), deque[Future[pl.DataFrame]]()
        # The next pieces are parsed while the caller works on this one.
        with ThreadPoolExecutor(_PIECES_AHEAD) as pool:
            for following in pieces:
                if len(following) < END_BYTES:
                    piece += following
                    continue
                ahead.append(pool.submit(parse, piece))
                piece = following
                if len(ahead) > _PIECES_AHEAD:
                    yield ahead.popleft().result()
            last = parse(_whole_samples(sheet, piece, separator, width, columns))
            yield from (*(frame.result() for frame in ahead), last)

    sheet = Sheet(name, _in_line(rows) if is_spaced else rows, frames)
    return sheet


def _whole_samples(sheet: Sheet, piece: bytes, separator: str, width: int, read: Wanted) -> bytes:
    """The file's last piece less its summary rows, or a last line that is cut short."""
    whole = piece.rstrip(b"\r\n\0\x1a")
    lines = whole[-END_BYTES:].decode(errors="replace").split("\n")[1:][-ENDING_ROWS:]
    ending = [_split(line, separator) for line in lines]
    count = sheet.note_summary(ending)
    if ending and not count and _is_cut_short(ending, width, read, piece.endswith((b"\n", b"\r"))):
        message = "The last line is cut short, as when a test is still running. It is left out."
        sheet.notes.append(Note("repair", message))
        count = 1
    return whole.rsplit(b"\n", count)[0] + b"\n" if count else piece


def _parse(separator: str, width: int, comma: bool, columns: Wanted, piece: bytes) -> pl.DataFrame:
    """At full speed if the piece is regular, else as text."""
    # A stray quote in a column of numbers would make polars panic.
    if max(columns) < width and b'"' not in piece:
        with contextlib.suppress(pl.exceptions.PolarsError):
            rows = pl.scan_csv(
                piece,
                has_header=False,
                separator=separator,
                quote_char=None,
                schema={str(n): pl.Float64 if columns.get(n) else pl.String for n in range(width)},
                decimal_comma=comma,
            )
            frame = rows.select(map(str, columns)).collect()
            # A row with a cell too many or too few would put values under the wrong headers.
            if _count(piece, separator) == len(frame) * (width - 1):
                return frame
    names = [*map(str, range(max(width, max(columns) + 1))), OVERFLOW]
    piece = piece.replace(b"\0", b"").replace(b"\r", b"").removesuffix(b"\n") + b"\n"
    return _as_text(piece, separator, names, [*map(str, columns), OVERFLOW])


def _as_text(piece: bytes, separator: str, names: list[str], wanted: list[str]) -> pl.DataFrame:
    with contextlib.suppress(pl.exceptions.PolarsError):
        text = separator.join(names).encode() + b"\n" + piece
        rows = pl.scan_csv(
            text, separator=separator, infer_schema=False, truncate_ragged_lines=True
        )
        # Fewer rows than lines: a stray quote has swallowed some.
        if len(frame := rows.select(wanted).collect()) == _count(piece, "\n"):
            return frame
    lines = piece.decode().split("\n")[:-1]
    cells = [dict(zip(names, _split(line, separator), strict=False)) for line in lines]
    return pl.DataFrame(cells, schema=dict.fromkeys(wanted, pl.String))


def _is_cut_short(ending: list[list[str]], width: int, columns: Wanted, is_ended: bool) -> bool:
    """Whether the last row lacks cells or digits that the rows above it have."""
    earlier, last = [row for row in ending[:-1] if len(row) == width], ending[-1]
    if not earlier or not any(last):
        return False
    if len(last) >= width:
        is_read = width - 1 in columns
        return is_read and not is_ended and _lacks_digits(last[-1], [row[-1] for row in earlier])
    is_cut = any(any(row[len(last) :]) for row in earlier)
    is_cut &= is_number(last[0]) or not is_number(earlier[-1][0]) or len(last[0]) < 2
    is_cut &= not is_ended or (len(last) <= max(columns) and is_number(last[len(last) // 2]))
    return is_cut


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
    """A stray quote is taken as text, so that it swallows no cell."""
    line = line.replace("\r", "").replace("\0", "")
    if '"' not in line or line.count('"') % 2 or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _count(piece: bytes, character: str) -> int:
    """Several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord(character)))


def _unquoted(text: str) -> str:
    """A spreadsheet may have taken each line for one cell, and saved it so."""
    return _QUOTED_LINE.sub(lambda line: line[1].replace('""', '"'), text)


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
    cells = (cell for line in ending for cell in _split(line, separator)[:50])
    count = separator in "".join(ending) and sum(map(is_number, cells))
    return count * {",": 0.4, " ": 0.01}.get(separator, 1)
