"""Which tests follow one another on the same cell, and joining their rows."""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from socpipe.history import LabelledTest
from socpipe.history.groups import grouped
from socpipe.pipeline.campaign.parts import Part
from socpipe.signals import Signals

DAY_S = 86_400.0
# A count from full and a count back from the next full differ by a point or two.
_SAME_SOC = 0.03


def sequences(parts: Sequence[Part]) -> list[list[Part]]:
    """Every part once, in runs. Within a run the cell only rested between parts.

    A part follows the last one that ended, within a day before it, at the SoC where it begins.
    """
    runs: list[list[Part]] = []
    for own in grouped(parts, lambda part: (part.cell, _is_dated(part) or part.whole.id)).values():
        ended: list[tuple[float, list[Part]]] = []
        for part in sorted(own, key=lambda part: (_start_s(part), part.id)):
            waiting = reversed(range(bisect_right(ended, _start_s(part) + 1, key=lambda e: e[0])))
            run = None
            for place in waiting:
                if ended[place][0] < _start_s(part) - DAY_S:
                    break
                if _meets(ended[place][1][-1], part):
                    run = ended.pop(place)[1]
                    break
            if run is None:
                runs.append(run := [])
            run.append(part)
            ended.insert(bisect_right(ended, _end_s(part), key=lambda e: e[0]), (_end_s(part), run))
    return runs


def in_days(
    run: Iterable[Part], key: Callable[[Part], Hashable], most_throughput: float = np.inf
) -> Iterator[list[Part]]:
    """Cut where `key` or the chamber changes, and before a day's logging is exceeded."""
    for _, alike in groupby(run, key):
        day: list[Part] = []
        for part in alike:
            longer = [*day, part]
            if day and (
                sum(each.logged_s for each in longer) > DAY_S
                or sum(each.throughput for each in longer) > most_throughput
                or len({each.temperature_c for each in longer if each.load != "charge"}) > 1
            ):
                yield day
                longer = [part]
            day = longer
        yield day


def joined(parts: Sequence[Part], tests: Sequence[LabelledTest]) -> LabelledTest:
    """`tests` are the rows of `parts`. The day is on the first one's clock."""
    if len(tests) == 1:
        return tests[0]
    times_s = [tests[0].signals.time_s]
    for (earlier, later), test in zip(pairwise(parts), tests[1:], strict=True):
        start_s = times_s[-1][-1] + _pause_s(earlier, later)
        times_s.append(test.signals.time_s - test.signals.time_s[0] + start_s)
    signals = Signals(
        np.concatenate(times_s),
        np.concatenate([test.signals.voltage_v for test in tests]),
        np.concatenate([test.signals.current_a for test in tests]),
        np.concatenate([test.signals.temperature_c for test in tests]),
    )
    main = max(range(len(parts)), key=lambda n: (parts[n].load != "charge", parts[n].throughput))
    return replace(
        tests[main],
        name=f"{tests[0].name} to {tests[-1].name}",
        signals=signals,
        reference_soc=np.concatenate([test.reference_soc for test in tests]),
        epoch_s=tests[0].epoch_s,
        joins_s=tuple(float(time_s[0]) for time_s in times_s[1:]),
    )


def _meets(earlier: Part, later: Part) -> bool:
    if earlier.whole.id == later.whole.id:
        return earlier.first_cycle + len(earlier.cycles) == later.first_cycle
    if earlier.row_span.stop < earlier.whole.rows or later.row_span.start:
        return False
    end_soc, start_soc = earlier.cycles[-1].edge_socs[1], later.cycles[0].edge_socs[0]
    return end_soc is not None and start_soc is not None and abs(end_soc - start_soc) <= _SAME_SOC


def _pause_s(earlier: Part, later: Part) -> float:
    return max(_start_s(later) - _end_s(earlier), 0.0)


def _is_dated(part: Part) -> bool:
    return part.began_unix_s is not None


def _start_s(part: Part) -> float:
    return (part.began_unix_s or 0.0) + part.cycles[0].start_s


def _end_s(part: Part) -> float:
    """The wall clock goes on while a test is paused, so the two clocks may end apart."""
    end_s = (part.began_unix_s or 0.0) + part.cycles[-1].end_s
    if _is_dated(part) and part.row_span.stop == part.whole.rows:
        return part.logs[-1].summary.last.unix_time_s or end_s
    return end_s
