"""One test in several files: a log that starts part-full where another stops carries it on."""

from collections import defaultdict

import numpy as np

from socpipe.arrays import Array, Rows
from socpipe.history.labels.charge import REST_C_RATE
from socpipe.settings import Settings
from socpipe.settings.cell import CellSettings
from socpipe.storage import Location
from socpipe.storage.lake.records import Context, Edge, RawFile, StoredLog

_LONGEST_REST_S = 600.0
_LONGEST_SLEEP_S = 86_400.0
_SLEPT_VOLTAGE_V = 0.01
_SAME_VOLTAGE_V = 0.03
_LARGEST_DROP_V_PER_C = 0.5


def find_continuations(files: list[RawFile], settings: Settings) -> dict[str, Context]:
    """By the id of each log that carries another on. Where two could, neither is taken to."""
    benches: dict[tuple[Location, str, str | None], dict[str, StoredLog]] = defaultdict(dict)
    stated: dict[str, float | None] = {}
    for file in files:
        facts = file.facts_now(settings)
        for log in file.logs:
            if log.blob or log.context.continues:
                benches[file.path.parent, log.format, facts.cell][log.id] = log
                stated[log.id] = facts.start_soc

    capacity_ah = settings.rated_capacity_ah()
    contexts = {}
    for bench in benches.values():
        for earlier, later, after_s in _unrivalled(_joints(list(bench.values()), stated, settings)):
            end, start = earlier.summary.last, later.summary.first
            # A cycler logs the end of each step, so the interval runs at the new current.
            bridged = start.current_a * after_s / 3600 / capacity_ah
            contexts[later.id] = Context(
                continues=earlier.id,
                continues_name=earlier.name,
                starts_after_s=after_s,
                start_soc=None if end.soc is None else end.soc + bridged,
            )
    return contexts


_Joint = tuple[StoredLog, StoredLog, float]


def _joints(
    logs: list[StoredLog], stated: dict[str, float | None], cell: CellSettings
) -> list[_Joint]:
    ends_s = np.array([log.summary.last.time_s for log in logs])
    ends_unix_s = np.array([log.summary.last.unix_time_s for log in logs], float)
    joints = []
    for later in logs:
        start = later.summary.first
        begins_full = start.soc == 1 and not later.context.continues and stated[later.id] is None
        by_wall_s = (np.nan if start.unix_time_s is None else start.unix_time_s) - ends_unix_s
        by_test_s = start.time_s - ends_s
        # The test's clock is the finer, where it runs on; the wall clock must not contradict it.
        after_s = np.where(abs(by_wall_s - by_test_s) > 2, by_wall_s, by_test_s)
        near = np.flatnonzero((after_s >= 0) & (after_s <= _LONGEST_REST_S))
        if not len(near) and (start.soc is None or later.context.continues):
            near = _slept_after(logs, later, by_wall_s, cell)
        for index in near:
            earlier = logs[index]
            if (
                earlier is not later
                and earlier.blob
                and earlier.summary.duration_s > 0
                and not (begins_full and not _is_nearly_full(earlier.summary.last))
                and stated[later.id] in (None, stated[earlier.id])
                and _meet(earlier.summary.last, start, after_s[index], cell)
            ):
                joints.append((earlier, later, round(float(after_s[index]), 6)))
    return joints


def _slept_after(
    logs: list[StoredLog], later: StoredLog, by_wall_s: Array, cell: CellSettings
) -> Rows:
    """The log that ended last, if the voltage shows that the cell has only rested since.

    LFP's voltage cannot show that.
    """
    ended = np.flatnonzero((by_wall_s >= 0) & (by_wall_s <= _LONGEST_SLEEP_S))
    last: Rows = ended[np.argsort(by_wall_s[ended])[:1]]
    for earlier in (logs[index] for index in last):
        moved_v = abs(later.summary.first.voltage_v - earlier.summary.last.voltage_v)
        if earlier.limits.is_phosphate or moved_v > _SLEPT_VOLTAGE_V * cell.cells_in_series:
            return last[:0]
    return last


def _is_nearly_full(end: Edge) -> bool:
    """A test that was cut this early resumes at a voltage that would pass for a full cell's."""
    return end.soc is not None and 0.9 < end.soc < 0.999


def _meet(end: Edge, start: Edge, after_s: float, cell: CellSettings) -> bool:
    capacity_ah = cell.rated_capacity_ah()
    resting = max(abs(end.current_a), abs(start.current_a)) <= REST_C_RATE * capacity_ah
    if not resting and after_s > max(2.0, 3 * end.interval_s, 3 * start.interval_s):
        return False
    step_c = abs(start.current_a - end.current_a) / capacity_ah
    load_c = abs(end.current_a) / capacity_ah
    allowed_v = _SAME_VOLTAGE_V * (1 + load_c) + _LARGEST_DROP_V_PER_C * step_c
    return abs(start.voltage_v - end.voltage_v) <= allowed_v * cell.cells_in_series


def _unrivalled(joints: list[_Joint]) -> list[_Joint]:
    """Channels that run side by side are cut at the same moments, and so have rivals.

    Those are told apart by their part of the file, or else by the start of their names.
    """
    rivals: dict[tuple[str, str], list[tuple[bool, int]]] = defaultdict(list)
    for earlier, later, _ in joints:
        rivals["after", earlier.id].append(_likeness(earlier, later))
        rivals["before", later.id].append(_likeness(earlier, later))
    return [
        (earlier, later, after_s)
        for earlier, later, after_s in joints
        if sum(
            likeness >= _likeness(earlier, later)
            for likeness in rivals["after", earlier.id] + rivals["before", later.id]
        )
        == 2
    ]


def _likeness(earlier: StoredLog, later: StoredLog) -> tuple[bool, int]:
    differing = (
        i for i, (a, b) in enumerate(zip(earlier.name, later.name, strict=False)) if a != b
    )
    return earlier.part == later.part, next(differing, len(earlier.name))
