"""What only the tests together can show: too large a stated capacity, or a mix of cell types."""

from collections.abc import Sequence
from itertools import pairwise

from socpipe.history.cycles import CUT_OFF_SHARE
from socpipe.history.split import listed
from socpipe.storage.lake import StoredTest
from socpipe.storage.lake.records import StoredLog

_WARM_C = 15.0
_LEAST_CAPACITY_SHARE = 0.75
_SAME_CUT_OFF_V = 0.55
_LARGEST_CAPACITY_STEP = 1.4
_ONE_TYPE = "A workspace is for one cell type: give each its own --workspace."


def doubts_about(tests: Sequence[StoredTest], unlabelled: Sequence[StoredLog] = ()) -> list[str]:
    emptied = sorted(filter(_runs_from_full_to_empty, tests), key=_given_ah)
    on_types = _on_sizes(emptied) or _on_cut_offs(emptied, unlabelled)
    doubts = [on_types, _on_capacity(emptied)]
    return [doubt for doubt in doubts if doubt]


def _runs_from_full_to_empty(test: StoredTest) -> bool:
    """A cold cell meets its lower limit long before it is empty."""
    limits = test.limits
    return (
        test.soc_range[1] > 0.98
        and test.soc_range[0] < 0.95
        and not any(log.unlabelled_because for log in test.logs)
        and limits.min_v <= CUT_OFF_SHARE * limits.max_v
        and (test.temperature_c is None or test.temperature_c >= _WARM_C)
    )


def _given_ah(test: StoredTest) -> float:
    return (1 - test.soc_range[0]) * test.logs[0].capacity_ah


def _on_capacity(emptied: Sequence[StoredTest]) -> str:
    if not emptied or 1 - emptied[-1].soc_range[0] >= _LEAST_CAPACITY_SHARE:
        return ""
    most = emptied[-1]
    return (
        f"capacity_ah is {most.logs[0].capacity_ah:g}, but no log gives more than "
        f"{_given_ah(most):.3g} Ah from full to empty ({most.name}). Unless the cell is cold or "
        "worn, or these logs stop early, correct capacity_ah or the unit of the current."
    )


def _on_sizes(emptied: Sequence[StoredTest]) -> str:
    """Fade and load move the charge that a cell gives in small steps."""
    for place, (smaller, larger) in enumerate(pairwise(emptied), 1):
        if _given_ah(larger) > _LARGEST_CAPACITY_STEP * _given_ah(smaller):
            return (
                "The logs seem to be of different cell types: from full to empty, some give "
                f"{_given_ah(smaller):.3g} Ah or less ({_named(emptied[:place])}), others "
                f"{_given_ah(larger):.3g} Ah or more ({_named(emptied[place:])}). {_ONE_TYPE} "
                "If the first were only cold, state their ambient_temperature_celsius."
            )
    return ""


def _on_cut_offs(emptied: Sequence[StoredTest], unlabelled: Sequence[StoredLog]) -> str:
    """A log of another type gets no labels if the stated capacity is far from its own."""
    lowest_v = min((test.limits.min_v for test in emptied), default=0.0)
    deeper = [log for log in unlabelled if 1 < log.limits.min_v < lowest_v - _SAME_CUT_OFF_V]
    if not deeper:
        return ""
    return (
        f"The logs seem to be of different cell types: the labelled ones end at {lowest_v:g} V, "
        f"and others run down to {deeper[0].limits.min_v:g} V ({_named(deeper)}). {_ONE_TYPE}"
    )


def _named(tests: Sequence[StoredTest | StoredLog]) -> str:
    return listed([test.name for test in tests], most=1)
