"""Columns of numbers of any length, worked on a block at a time. Long ones spill to disk."""

import tempfile
import threading
import weakref
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from socpipe.arrays import Array, Mask, Rows

ROW = "row"
"""A column that every table has: the number of each row, from 0."""
ROWS_IN_MEMORY = 4_000_000
"""Of ten columns. A wider table keeps fewer."""
BLOCK_ROWS = 250_000
_SAMPLE_RUNS, _SAMPLE_RUN_ROWS, _WHOLE_ROWS = 15, 4_000, 200_000
_START = attrgetter("start")


class _Spill:
    """A temporary file with no name, so that not even a killed process leaves it behind."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, values: Array, place: int | None) -> int:
        with self._lock:
            place = self._file.seek(0, 2) if place is None else self._file.seek(place)
            self._file.write(np.ascontiguousarray(values).data)
        return place

    def read(self, place: int, rows: int) -> Array:
        with self._lock:
            self._file.seek(place)
            return np.frombuffer(self._file.read(8 * rows))


@dataclass
class _Block:
    start: int
    rows: int
    spill: _Spill | None
    columns: dict[str, Any] = field(default_factory=dict)
    """The values of each or, if the block is spilled, their place."""

    def __getitem__(self, name: str) -> Array:
        if name == ROW:
            return np.arange(self.start, self.start + self.rows, dtype=float)
        if name not in self.columns:
            return np.broadcast_to(np.nan, self.rows)
        return self.spill.read(self.columns[name], self.rows) if self.spill else self.columns[name]

    def __setitem__(self, name: str, values: Array) -> None:
        spill = self.spill
        self.columns[name] = spill.write(values, self.columns.get(name)) if spill else values


class BlockTable:
    """Every column is of floats, with NaN for no value. Lists of rows are always in order."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.rows = 0
        self._blocks: list[_Block] = []
        self._spill: _Spill | None = None

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def blocks(self, *names: str) -> Iterator[list[Array]]:
        return ([block[name] for name in names] for block in self._blocks)

    def at(self, name: str, rows: Rows | list[int]) -> Array:
        """Rows beyond either end give that end."""
        found = self._holding(np.minimum(np.maximum(rows, 0), self.rows - 1).astype(np.intp))
        return np.concatenate([np.empty(0), *(block[name][own] for block, own, _ in found)])

    def change(self, name: str, rows: Rows) -> Array:
        """From the row before each of `rows`."""
        return self.at(name, rows) - self.at(name, rows - 1)

    def extremes(self, name: str) -> tuple[float, float]:
        ends = [(np.fmin.reduce(values), np.fmax.reduce(values)) for (values,) in self.blocks(name)]
        return float(np.fmin.reduce(ends)[0]), float(np.fmax.reduce(ends)[1])

    def is_blank(self, name: str) -> bool:
        return all(np.isnan(values).all() for (values,) in self.blocks(name))

    def sample(self, name: str) -> Array:
        """The column or, if it is long, runs from all over it with a NaN after each."""
        if self.rows <= _WHOLE_ROWS:
            return self._slice(name, 0, self.rows)
        starts = np.linspace(0, self.rows - _SAMPLE_RUN_ROWS, _SAMPLE_RUNS, dtype=np.intp)
        runs = np.array([self._slice(name, start, start + _SAMPLE_RUN_ROWS) for start in starts])
        runs[:, -1] = np.nan
        return runs.ravel()

    def find(self, test: Callable[..., Mask], *names: str, margin: int = 0) -> Rows:
        """The rows that pass `test`, which sees `margin` more on either side of each block."""
        found = self.padded(*names, margin=margin)
        return np.concatenate([at + np.flatnonzero(test(*each)[own]) for at, own, each in found])

    def find_changes(self, test: Callable[..., Mask], *names: str) -> Rows:
        """The rows that pass `test`, which is given each column's change from the row before."""

        def passes(*columns: Array) -> Mask:
            return np.append(False, test(*map(np.diff, columns)))

        return self.find(passes, *names, margin=1)

    def decreases(self, name: str) -> Rows:
        return self.find_changes(lambda change: change < 0, name)

    def padded(self, *names: str, margin: int) -> Iterator[tuple[int, slice, list[Array]]]:
        """Each block's first row, its place within the margins, and a copy of it with them."""
        for block in self._blocks:
            first, stop = max(block.start - margin, 0), block.start + block.rows
            own = slice(block.start - first, stop - first)
            yield block.start, own, [self._slice(name, first, stop + margin) for name in names]

    def append(self, columns: Mapping[str, Array], spill: _Spill | None = None) -> None:
        if self.rows * max(len(columns) / 10, 1) >= ROWS_IN_MEMORY and not self._spill:
            self._spill = _Spill()
        block = _Block(self.rows, len(next(iter(columns.values()))), spill or self._spill)
        if block.rows:
            for name, values in columns.items():
                block[name] = values
            self._blocks.append(block)
            self.names |= set(columns)
            self.rows += block.rows

    def compute(self, name: str, function: Callable[..., Array], *inputs: str) -> None:
        """Set a column to `function` of `inputs`, or of the column itself."""
        for block in self._blocks:
            block[name] = function(*(block[each] for each in inputs or [name]))
        self.names.add(name)

    def compute_intervals(self, name: str, function: Callable[..., Array], *inputs: str) -> None:
        """Likewise, but `function` is also given the row before, and gives one value fewer."""
        before = [self.at(each, [0]) for each in inputs]
        for block in self._blocks:
            own = [np.append(row, block[each]) for row, each in zip(before, inputs, strict=True)]
            block[name], before = function(*own), [values[-1:] for values in own]
        self.names.add(name)

    def accumulate(self, name: str, operation: np.ufunc, last: float) -> None:
        """A running sum or maximum, which goes on from `last`."""
        for block in self._blocks:
            running = operation.accumulate(block[name])
            block[name] = operation(running, last, out=running)
            last = running[-1]

    def offset(self, name: str, rows: Rows, amounts: Array) -> None:
        """Add each of `amounts` to its row and to all that follow."""
        totals = np.append(0, np.cumsum(amounts))
        self.compute(name, lambda old, n: old + totals[rows.searchsorted(n, "right")], name, ROW)

    def assign(self, name: str, rows: Rows, values: Array | float) -> None:
        for block, own, places in self._holding(rows):
            column = block[name].copy()
            column[own] = np.broadcast_to(values, len(rows))[places]
            block[name] = column
            self.names.add(name)

    def drop(self, *names: str) -> None:
        self.names -= set(names)
        for block in self._blocks:
            block.columns = {n: each for n, each in block.columns.items() if n in self.names}

    def remove(self, rows: Rows) -> None:
        for block, own, _ in self._holding(rows):
            for name in block.columns:
                block[name] = np.delete(block[name], own)
            block.rows -= len(own)
        self._renumber([block for block in self._blocks if block.rows])

    def reverse(self) -> None:
        self._renumber(self._blocks[::-1])
        for name in self.names:
            self.compute(name, lambda values: values[::-1].copy())

    def split(self, key: str) -> dict[int, "BlockTable"]:
        """A table for each value of a column, which they lack. A blank counts as -1."""
        parts: dict[int, BlockTable] = defaultdict(BlockTable)
        for block in self._blocks:
            keys = np.nan_to_num(block[key], nan=-1)
            columns = {name: block[name] for name in self.names - {key}}
            for each in np.unique(keys):
                rows = np.flatnonzero(keys == each)
                parts[int(each)].append({n: v[rows] for n, v in columns.items()}, block.spill)
            block.columns.clear()
        return dict(sorted(parts.items()))

    def _renumber(self, blocks: list[_Block]) -> None:
        self._blocks, self.rows = blocks, 0
        for block in blocks:
            block.start, self.rows = self.rows, self.rows + block.rows

    def _slice(self, name: str, start: int, stop: int) -> Array:
        first = bisect_right(self._blocks, start, key=_START) - 1
        blocks = self._blocks[first : bisect_left(self._blocks, stop, key=_START)]
        return np.concatenate([b[name][max(start - b.start, 0) : stop - b.start] for b in blocks])

    def _holding(self, rows: Rows) -> Iterator[tuple[_Block, Rows, slice]]:
        """Each block that holds some of `rows`, their places in it, and their places in `rows`."""
        for block in self._blocks:
            first, stop = rows.searchsorted([block.start, block.start + block.rows])
            if first < stop:
                yield block, rows[first:stop] - block.start, slice(first, stop)
