"""Columns of numbers of any length, worked on a block at a time. Long ones spill to disk."""

import tempfile
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from socpipe.arrays import Array, Mask, Rows

ROWS_IN_MEMORY = 4_000_000
"""Of ten columns. A wider table keeps fewer."""
BLOCK_ROWS = 250_000
_SAMPLE_ROWS = 200_000
_SAMPLE_RUNS = 50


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
    rows: int
    spill: _Spill | None
    held: dict[str, Array] = field(default_factory=dict)
    places: dict[str, int] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name in self.places and self.spill:
            return self.spill.read(self.places[name], self.rows)
        return self.held[name] if name in self.held else np.broadcast_to(np.nan, self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.held or name in self.places

    def __setitem__(self, name: str, values: Array) -> None:
        if self.spill:
            self.places[name] = self.spill.write(values, self.places.get(name))
        else:
            self.held[name] = values


class Table:
    """Every column is of floats, with NaN for no value."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.rows = 0
        self._blocks: list[_Block] = []
        self._spill: _Spill | None = None

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def append(self, columns: Mapping[str, Array]) -> None:
        if self.rows * max(len(columns) / 10, 1) >= ROWS_IN_MEMORY and not self._spill:
            self._spill = _Spill()
        self._add(columns, self._spill)

    def extend(self, other: "Table") -> None:
        for block in other._blocks:
            self.append({name: block[name] for name in other.names})

    def blocks(self, *names: str) -> Iterator[list[Array]]:
        return ([block[name] for name in names] for block in self._blocks)

    def windows(self, *names: str) -> Iterator[list[Array]]:
        """Blocks that begin with the row before; the first has its first row twice."""
        before: list[Array] = []
        for arrays in self.blocks(*names):
            before = before or [values[:1] for values in arrays]
            yield [np.concatenate(pair) for pair in zip(before, arrays, strict=True)]
            before = [values[-1:] for values in arrays]

    def row_numbers(self) -> Iterator[Rows]:
        return (np.arange(start, start + block.rows) for start, block in self._placed())

    def put(self, name: str, arrays: Iterable[Array]) -> None:
        for block, values in zip(self._blocks, arrays, strict=True):
            block[name] = values
        self.names.add(name)

    def compute(self, name: str, function: Callable[..., Array], *inputs: str) -> None:
        """Set a column to `function` of `inputs`, or of the column itself."""
        self.put(name, (function(*arrays) for arrays in self.blocks(*(inputs or [name]))))

    def drop(self, *names: str) -> None:
        self.names -= set(names)
        for block in self._blocks:
            for name in names:
                block.held.pop(name, None)
                block.places.pop(name, None)

    def ensure(self, *names: str) -> None:
        """Add those that are missing as empty columns, which cost nothing until they are used."""
        self.names |= set(names)

    def assign(self, name: str, rows: Rows, values: Array | float) -> None:
        """`rows` must be in order."""
        self.ensure(name)
        for start, block in self._placed():
            first, stop = np.searchsorted(rows, [start, start + block.rows])
            if first < stop:
                column = block[name].copy()
                column[rows[first:stop] - start] = np.broadcast_to(values, len(rows))[first:stop]
                block[name] = column

    def marked(self, name: str) -> Rows:
        """The rows in which a column that is mostly empty holds more than 0."""
        found = (at + np.flatnonzero(b[name] > 0) for at, b in self._placed() if name in b)
        return np.concatenate([np.empty(0, np.intp), *found])

    def revise(
        self,
        mend: Callable[..., list[Array] | None],
        *names: str,
        margin: int,
        near: Rows | None = None,
    ) -> None:
        """Replace columns by what `mend` makes of each block and `margin` rows on either side.

        It gives them all back, in order, or None to change nothing. Blocks are passed over unless
        they reach one of the rows in `near`, if that is given.
        """
        mended_blocks: deque[tuple[int, _Block, list[Array]]] = deque()

        def store_up_to(row: int) -> None:
            # Not before the blocks that have it in their margin have seen it as it was.
            while mended_blocks and mended_blocks[0][0] <= row:
                _, block, columns = mended_blocks.popleft()
                for name, values in zip(names, columns, strict=True):
                    block[name] = values

        for start, block in self._placed():
            stop = start + block.rows
            first, last = max(start - margin, 0), min(stop + margin, self.rows)
            store_up_to(first)
            if near is None or np.ptp(np.searchsorted(near, [first, last])):
                before, after = np.arange(first, start), np.arange(stop, last)
                padded = (
                    np.concatenate([self.at(name, before), block[name], self.at(name, after)])
                    for name in names
                )
                if (mended := mend(*padded)) is not None:
                    mended_blocks.append(
                        (stop, block, [v[start - first : stop - first] for v in mended])
                    )
        store_up_to(self.rows)

    def keep(self, masks: Iterable[Mask]) -> None:
        """Only the rows that are true in the mask of their block."""
        for block, mask in zip(self._blocks, masks, strict=True):
            if not mask.all():
                columns = {name: block[name][mask] for name in self.names if name in block}
                block.rows = int(mask.sum())
                for name, values in columns.items():
                    block[name] = values
        self._blocks = [block for block in self._blocks if block.rows]
        self.rows = sum(block.rows for block in self._blocks)

    def find(self, test: Callable[..., Mask], *names: str) -> Rows:
        """The rows that pass `test`, which is given windows and answers for their own rows."""
        places = zip(self._placed(), self.windows(*names), strict=True)
        return np.concatenate([at + np.flatnonzero(test(*arrays)) for (at, _), arrays in places])

    def at(self, name: str, rows: Rows | list[int]) -> Array:
        """The values in `rows`, which must be in order. Rows beyond either end give that end."""
        rows = np.clip(rows, 0, self.rows - 1).astype(np.intp)
        found = [np.empty(0)]
        for start, block in self._placed():
            first, stop = np.searchsorted(rows, [start, start + block.rows])
            if first < stop:
                found.append(block[name][rows[first:stop] - start])
        return np.concatenate(found)

    def has_blanks(self, name: str) -> bool:
        return any(np.isnan(values).any() for (values,) in self.blocks(name))

    def extremes(self, name: str) -> tuple[float, float]:
        ends = [(np.fmin.reduce(values), np.fmax.reduce(values)) for (values,) in self.blocks(name)]
        return float(np.fmin.reduce(ends)[0]), float(np.fmax.reduce(ends)[1])

    def sample(self, name: str) -> Array:
        """The column or, if it is long, runs from all over it with a NaN after each."""
        if self.rows <= _SAMPLE_ROWS:
            return np.concatenate([values for (values,) in self.blocks(name)])
        length = _SAMPLE_ROWS // _SAMPLE_RUNS
        starts = np.linspace(0, self.rows - length, _SAMPLE_RUNS, dtype=np.intp)
        runs = self.at(name, (starts[:, None] + np.arange(length)).ravel()).reshape(-1, length)
        runs[:, -1] = np.nan
        return runs.ravel()

    def shift(self, name: str, rows: Rows, amounts: Array) -> None:
        """Add each of `amounts` to its row and to all that follow."""
        totals = np.concatenate([[0.0], np.cumsum(amounts)])
        offsets = (totals[np.searchsorted(rows, each, "right")] for each in self.row_numbers())
        self.put(name, (v + add for (v,), add in zip(self.blocks(name), offsets, strict=True)))

    def split(self, keys: Iterable[Array | Rows]) -> dict[int, "Table"]:
        """A table for each key, given a key for each row of each block."""
        parts: dict[int, Table] = defaultdict(Table)
        for block, block_keys in zip(self._blocks, keys, strict=True):
            columns = {name: block[name] for name in self.names}
            for key in np.unique(block_keys):
                rows = np.flatnonzero(block_keys == key)
                parts[int(key)]._add({n: v[rows] for n, v in columns.items()}, block.spill)
            block.held.clear()
        return dict(sorted(parts.items()))

    def reverse(self) -> None:
        self._blocks.reverse()
        for name in self.names:
            self.compute(name, lambda values: values[::-1].copy())

    def _add(self, columns: Mapping[str, Array], spill: _Spill | None) -> None:
        block = _Block(len(next(iter(columns.values()))), spill)
        if block.rows:
            for name, values in columns.items():
                block[name] = values
            self._blocks.append(block)
            self.names |= set(columns)
            self.rows += block.rows

    def _placed(self) -> Iterator[tuple[int, _Block]]:
        start = 0
        for block in self._blocks:
            yield start, block
            start += block.rows
