"""Texts that differ only in their digits, read all at once.

A column of dates has few such shapes, so a pattern is matched once for each and not for each row.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from socpipe.arrays import Array, Rows
from socpipe.logs.values.numbers import PADDING

_LONGEST = 64
_ZERO = np.uint8(ord("0"))


@dataclass(frozen=True)
class Shape:
    rows: Rows | slice
    match: re.Match[bytes]
    """On the texts with every digit as 0."""
    codes: NDArray[np.uint8]
    """Their bytes: (place, row)."""

    def number(self, group: str) -> Array:
        """The digits in a group of the pattern; 0 if it took no part."""
        total = np.zeros(self.codes.shape[1])
        for place in range(*self.match.span(group)):
            total *= 10
            total += self.codes[place] - _ZERO
        return total

    def fraction(self, group: str) -> Array:
        return self.number(group) / 10.0 ** len(self.match[group] or b"")


def match_shapes(text: pl.Series, pattern: re.Pattern[bytes]) -> Iterator[Shape]:
    """The shapes in which `pattern` is found."""
    if text.is_empty():
        return
    codes = _as_codes(text)
    shapes = codes - (codes - _ZERO) * (codes - _ZERO < 10)
    starts = np.flatnonzero(np.append(True, (shapes[:, 1:] != shapes[:, :-1]).any(axis=0)))
    kinds = np.ascontiguousarray(shapes[:, starts].T).view(f"S{len(codes)}").ravel()
    templates, kind_of_run = np.unique(kinds, return_inverse=True)
    groups: Sequence[Rows | slice] = [slice(None)]
    if len(templates) > 1:
        kind_of_row = np.repeat(kind_of_run, np.diff(starts, append=len(text)))
        order = np.argsort(kind_of_row, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(kind_of_row))[:-1])
    for template, rows in zip(templates, groups, strict=True):
        if match := pattern.search(bytes(template)):
            yield Shape(rows, match, codes[:, rows])


def _as_codes(text: pl.Series) -> NDArray[np.uint8]:
    lengths = text.str.len_bytes()
    width = int(lengths[0] or 0)
    if text.has_nulls() or not 0 < width <= _LONGEST or (lengths != width).any():
        text = text.str.strip_chars(PADDING).fill_null("")
        width = int(np.clip(text.str.len_bytes().to_numpy().max(), 1, _LONGEST))
        padded = (text + "\0" * width).cast(pl.Binary).bin.slice(0, width)
        codes = padded.bin.reinterpret(dtype=pl.Array(pl.UInt8, width)).to_numpy()
    else:
        codes = np.frombuffer(text.str.join("").cast(pl.Binary)[0], np.uint8).reshape(-1, width)
    return np.ascontiguousarray(codes.T)
