"""Columns with few distinct texts (days, states, channels), kept as a number for each."""

import re
from collections.abc import Callable

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.logs.values.numbers import PADDING

_DISCHARGE = re.compile(r"dis|dch|dsg|dsch|^d($|[ _-]|c[cvpr])|^ela$|entlad|d[ée]charg|放电")
_CHARGE = re.compile(r"cha|chg|chrg|^c($|[ _-]|c[cv]$)|^lad|充电")


class Vocabulary:
    """Numbers the texts of a column in the order in which they appear."""

    def __init__(self, admits: Callable[[str], bool] = bool) -> None:
        self._admits = admits
        self._codes: dict[str, int] = {}

    @property
    def words(self) -> list[str]:
        return list(self._codes)

    def code(self, word: str) -> float:
        return self._codes.setdefault(word, len(self._codes)) if self._admits(word) else np.nan

    def encode(self, cells: pl.Series) -> Array:
        texts = cells.cast(pl.String).fill_null("")
        distinct = texts.unique(maintain_order=True)
        codes = pl.Series([self.code(text.strip(PADDING)) for text in distinct], dtype=pl.Float64)
        return texts.replace_strict(distinct, codes).cast(pl.Float64).to_numpy()


def decode(codes: Array, meanings: list[float] | Array) -> Array:
    return np.append(meanings, np.nan)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def direction(state: str) -> float:
    """+1 for a state that charges, -1 for one that discharges, 0 for any other."""
    state = state.casefold()
    return -1.0 if _DISCHARGE.search(state) else 1.0 if _CHARGE.search(state) else 0.0
