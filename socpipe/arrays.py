"""Names for the NumPy arrays that pass between stages, and a group-by for other things."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Single = NDArray[np.float32]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
# Until it has freed so much at once, glibc hands large arrays back, and pages them in again.
np.empty(30_000_000, bool)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Groups and their members keep the order in which they came."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
