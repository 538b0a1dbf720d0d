"""Sorting tests into groups, and drawing a bounded sample in which every group has its part."""

import heapq
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Groups and their members keep the order in which they came."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def fair_sample(
    strata: Iterable[Sequence[Item]], cost: Callable[[Item], Sequence[float]]
) -> list[Item]:
    """As many items as fit, and at least one. `cost` gives an item's share of each budget.

    The stratum that has cost least so far always goes next. So a rare one is taken whole, and
    the common ones share the rest (dominant resource fairness, Ghodsi et al. 2011).
    """
    waiting = [(0.0, place, 0, items) for place, items in enumerate(strata)]
    chosen: list[Item] = []
    spent = np.zeros(1)
    while waiting:
        own, place, position, items = heapq.heappop(waiting)
        shares = np.array(cost(items[position]))
        if not chosen or (spent + shares <= 1).all():
            chosen.append(items[position])
            spent, own = spent + shares, own + float(shares.max())
        if position + 1 < len(items):
            heapq.heappush(waiting, (own, place, position + 1, items))
    return chosen
