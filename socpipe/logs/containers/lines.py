"""A text file of any encoding and line ending, as pieces of UTF-8 that end with a line."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.refusals import NotALogError

PIECE_BYTES = 8_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHINESE_WORD = re.compile("[一-龥]{2,}")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def likely_encodings(start: bytes) -> list[str]:
    """Best first. Numbers are ASCII in all, so a code page matters only to a header's words."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [encoding]
    even, odd = start[:2000:2], start[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return [encoding]
    if len(_CONTROL.findall(start[:4000])) > 0.02 * len(start[:4000]):
        raise NotALogError(
            "it is neither text nor a binary format that socpipe reads. "
            "If it is a log, export it from the cycler's software as CSV."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        is_chinese = len(_CHINESE_WORD.findall(start.decode("gb18030", "replace"))) > 1
        return ["gb18030", "cp1252"] if is_chinese else ["cp1252"]
    return ["utf-8"]


def read_pieces(path: Path, encoding: str, piece_bytes: int) -> Iterator[bytes]:
    """Only the last piece may lack its line feed."""
    rest, ends_in_cr = b"", None
    for data in _as_utf8(path, encoding, piece_bytes):
        if ends_in_cr is None:
            ends_in_cr = data.count(b"\r", 0, 50_000) > 2 * data.count(b"\n", 0, 50_000) + 1
        if ends_in_cr:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = data.rfind(b"\n") + 1
        if end:
            yield rest + data[:end]
        rest = data[end:] if end else rest + data
        if len(rest.rstrip(b"\0")) > limits.LINE_BYTES:
            raise LogError(
                f"it has a line of over {limits.LINE_BYTES:,} bytes, which is the limit. "
                "If it is a log, export it again with one row for each sample."
            )
        # A computer that crashed leaves zeros where the rest of the file should be.
        rest = rest[: limits.LINE_BYTES]
    if rest:
        yield rest


def _as_utf8(path: Path, encoding: str, piece_bytes: int) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    is_wide = encoding.startswith(("utf-16", "utf-32"))
    with path.open("rb") as file:
        start = 3 if file.read(3) == codecs.BOM_UTF8 else 0
        while True:
            # Looking for a line's end first saves copying the piece to cut it there.
            file.seek(start + piece_bytes)
            size = piece_bytes + len(file.readline(10_000))
            file.seek(start)
            if not (data := file.read(size)):
                return
            start += len(data)
            is_utf8 = not is_wide and data.isascii() and not decoder.getstate()[0]
            yield data if is_utf8 else decoder.decode(data).encode()
