"""How a file is to be read: its columns, clock, units and sign.

Each question lists its possible answers with a cost, and `choose` takes one or refuses.
The costs come from the headers and from how well a battery explains the rows (`evidence`).
A cost is minus the logarithm of a probability, so the costs of separate evidence add up.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from socpipe.errors import LogError
from socpipe.logs.log import Log

Value = TypeVar("Value", str, float)

CLEAR = 3.0
"""The lead of a reading that is twenty times as likely as the next."""
AGAINST_HEADER = 6.0
"""The cost of taking a header's unit for a mistake."""
_MOST_SURPRISE = 7.0
"""No one measure of a log is trusted further than this."""


def contenders(costs: Mapping[Value, float], declared: Value | None = None) -> list[Value]:
    """The cheapest reading, and those that it does not clearly beat.

    What the file itself declares needs no lead.
    """
    ranked = sorted(costs, key=costs.__getitem__)
    near = [each for each in ranked if not costs[each] >= costs[ranked[0]] + CLEAR]
    return near[:1] if near[:1] == [declared] else near


def choose(
    log: Log,
    setting: str,
    costs: Mapping[Value, float],
    doubt: str,
    declared: Value | None = None,
    remark: Callable[[Value], str] = lambda _: "",
) -> Value:
    """The value of `setting` that wins. A vendor's format gives way only to a clear winner."""
    rivals = contenders(costs, declared)
    if len(rivals) == 1:
        return rivals[0]
    # The right one must be on offer, even where it looks unlikely.
    shown = contenders({each: cost / 1.5 for each, cost in costs.items()})
    lines = (f"\n    {setting} = {json.dumps(n, ensure_ascii=False)}{remark(n)}" for n in shown)
    message = f"{doubt}. State the right one of these in socpipe.toml:\n" + "".join(lines)
    if declared is None or log.layout.format.is_plain:
        raise LogError(message)
    if rivals[0] != declared:
        log.warn(message)
    return declared


def surprise(value: Any, low: Any, high: Any, spread: float) -> Any:
    """The cost of a size that is usually from `low` to `high`, give or take a factor of `spread`.

    A size that is not known costs nothing. An array of sizes gives one of costs.
    """
    beyond = np.log(np.maximum(np.divide(low, value), value / high).clip(1)) / np.log(spread)
    return np.where((value > 0) & (value < np.inf), (beyond**2 / 2).clip(max=_MOST_SURPRISE), 0)
