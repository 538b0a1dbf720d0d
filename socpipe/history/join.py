"""Logs joined on one clock: those that carry on one test, or all those of one cell's life."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, takewhile
from operator import eq, itemgetter
from typing import Self

import numpy as np
import polars as pl
from pydantic import BaseModel

from socpipe import columns
from socpipe.arrays import grouped
from socpipe.errors import LogError
from socpipe.history.counting import Batches, count_charge
from socpipe.history.cycles import Cycle, find_cycles
from socpipe.history.fingerprint import Fingerprint, Fingerprinter, overlap
from socpipe.history.labels import Labels
from socpipe.history.limits import VoltageLimits
from socpipe.history.segments import Sample, Segment
from socpipe.history.survey import Survey, survey_log
from socpipe.logs import natural_order
from socpipe.settings import LogFacts
from socpipe.settings.cell import CellSettings
from socpipe.signals import REST_C_RATE

DAY_S = 86_400.0
SEVERAL_CELLS_REMEDY = "Give each cell's logs a folder of their own."
BY_NAME = "Not every log has dates, so they are taken in the order of their names, a day apart."

_LONGEST_REST_S = 600.0
_SLEPT_VOLTAGE_V, _SAME_VOLTAGE_V, _LARGEST_DROP_V_PER_C = 0.01, 0.03, 0.5
_SAME_MOMENT_S, _SAME_READING_V = 2.0, 0.002
# Local clocks fall back an hour each autumn, so a shorter overlap is no sign of a second cell.
_CLOCK_SLACK_S = 3700.0


class SurveyedLog(BaseModel, frozen=True):
    """One channel or test of a raw file, without its rows."""

    id: str
    """Stays the same when the file grows or moves."""
    file_name: str
    part: str | None = None
    survey: Survey
    fingerprint: Fingerprint = Fingerprint()
    format: str = ""
    folder: str = ""
    facts: LogFacts = LogFacts()
    raw_sha256: str = ""
    rows_id: str = ""
    """Changes whenever its rows do."""
    was: str = ""
    """For rows that a raw file held before it was overwritten: that file's name."""

    @classmethod
    def of(cls, name: str, batches: Batches, cell: CellSettings) -> "SurveyedLog":
        """One that is not stored, and so is known by its name."""
        survey = survey_log(batches(), cell)
        fingerprinter = Fingerprinter((survey.first.time_s, survey.last.time_s))
        for batch in batches():
            fingerprinter.add(batch)
        return cls(id=name, file_name=name, survey=survey, fingerprint=fingerprinter.result())

    def replace(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    @property
    def name(self) -> str:
        return self.file_name if self.part is None else f"{self.file_name} [{self.part}]"


Clock = tuple[str | None, "CellTest | None"]
RowsOf = Callable[[SurveyedLog], Iterable[pl.DataFrame]]
"""Gives a log's rows in order, a bounded number at a time."""


@dataclass(frozen=True)
class Piece:
    """A log in a test: all its segments, unless another log repeats some."""

    log: SurveyedLog
    segments: Sequence[Segment]
    after_s: float = 0.0
    """From the last row of the piece before."""
    is_counted_on: bool = True
    """False if the charge that flowed in between is unknown."""


class CellTest:
    """One log, or several on the clock of the first. `History` fills in what its sisters tell."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces, self.logs = tuple(pieces), tuple(piece.log for piece in pieces)
        self.id, self.name = self.logs[0].id, self.logs[0].name
        self.survey, self._shifts = _joined(self.pieces)
        self.labels = Labels.of(self.survey)
        self.names = {n for log in self.logs for n in (log.name, log.file_name, log.was) if n}
        """Every name that it goes by, its copies' too."""
        self.related_ids = {log.id for log in self.logs}
        """Of every log, present or replaced, that shares rows with it."""
        self.temperature_c: float | None = None
        self.cell: str | None = None

    @classmethod
    def of(cls, log: SurveyedLog) -> "CellTest":
        return cls([Piece(log, log.survey.segments)])

    @property
    def limits(self) -> VoltageLimits:
        return self.labels.limits

    @property
    def clock(self) -> Clock:
        """All dated tests of a cell are on one clock, and each other test is on its own."""
        return self.cell, self if self.survey.began_unix_s is None else None

    @cached_property
    def cycles(self) -> list[Cycle]:
        return list(find_cycles(self.survey.segments, self.survey.capacity_ah))

    @property
    def labelled_rows(self) -> int:
        return self.labels.extent[0]

    @property
    def soc_range(self) -> tuple[float, float]:
        return self.labels.extent[1]

    def labelled_rows_of(self, log: SurveyedLog) -> int:
        names = [piece.log.name for piece in self.pieces for _ in piece.segments]
        return int(self.labels.labelled_rows(self.survey.segments)[np.equal(names, log.name)].sum())

    def log_at(self, row: int) -> SurveyedLog:
        pairs = zip(self.pieces, self._shifts, strict=True)
        firsts = [piece.segments[0].first.row + shift.row for piece, shift in pairs]
        return self.logs[int(np.searchsorted(firsts, row, "right")) - 1]

    def rows(self, rows_of: RowsOf, labels: Labels) -> Iterator[pl.DataFrame]:
        """On one clock, with `reference_soc`."""
        for piece, shift in zip(self.pieces, self._shifts, strict=True):
            start, stop = piece.segments[0].first.row, piece.segments[-1].last.row + 1
            for batch in count_charge(rows_of(piece.log), self.survey.cell):
                time_s, charge_ah = batch.time_s + shift.time_s, batch.charge_ah + shift.charge_ah
                frame = labels.added_to(batch.frame, batch.first_row + shift.row, time_s, charge_ah)
                if len(self.pieces) > 1:
                    # These count from the start of each file.
                    frame = frame.drop(columns.NET_CAPACITY, columns.STEP_COUNT, strict=False)
                    frame = frame.with_columns(pl.col(columns.TIME) + shift.time_s)
                yield frame[max(start - batch.first_row, 0) : max(stop - batch.first_row, 0)]

    def frame(self, rows_of: RowsOf, labels: Labels) -> pl.DataFrame:
        return pl.concat(self.rows(rows_of, labels), how="diagonal_relaxed")


def _joined(pieces: Sequence[Piece]) -> tuple[Survey, list[Sample]]:
    """With what is added to each piece's rows, times and charges."""
    survey, shifts = pieces[0].log.survey, [Sample(0, 0.0, 0.0, 0.0, 0.0)]
    if len(pieces) == 1:
        return survey, shifts
    segments = list(pieces[0].segments)
    for piece in pieces[1:]:
        end, start = segments[-1].last, piece.segments[0].first
        # A cycler logs the end of each step, so the interval runs at the new current.
        is_loaded = piece.is_counted_on and not _is_resting(start, survey)
        charge_ah = end.charge_ah + is_loaded * start.current_a * piece.after_s / 3600
        time_s = end.time_s + piece.after_s - start.time_s
        row = end.row + 1 - start.row
        shifts.append(Sample(row, time_s, 0.0, 0.0, charge_ah - start.charge_ah))
        first, *others = (_shifted(segment, shifts[-1]) for segment in piece.segments)
        lost_s = 0.0 if piece.is_counted_on else max(piece.after_s, _SAME_MOMENT_S)
        segments += [replace(first, lost_s=lost_s, opens_log=True), *others]
    surveys = [piece.log.survey for piece in pieces]
    lowest_v, highest_v = min(s.lowest_v for s in surveys), max(s.highest_v for s in surveys)
    return replace(survey, segments=tuple(segments), lowest_v=lowest_v, highest_v=highest_v), shifts


def _shifted(segment: Segment, by: Sample) -> Segment:
    def moved(at: Sample) -> Sample:
        charge_ah = at.charge_ah + by.charge_ah
        return at._replace(row=at.row + by.row, time_s=at.time_s + by.time_s, charge_ah=charge_ah)

    load = segment.load and segment.load._replace(lowest=moved(segment.load.lowest))
    return replace(segment, samples=tuple(map(moved, segment.samples)), load=load)


def join_tests(logs: Iterable[SurveyedLog]) -> list[CellTest]:
    """Logs of any cells. One that starts part-full where another stops carries that test on."""
    alone = [CellTest.of(log) for log in logs]
    benches = grouped(alone, lambda t: (t.logs[0].folder, t.logs[0].format, t.logs[0].facts.cell))
    joints = [joint for bench in benches.values() for joint in _unrivalled(list(_joints(bench)))]
    following = {earlier: (later, after_s) for earlier, later, after_s in joints}
    carrying_on = {later for later, _ in following.values()}
    tests = []
    for test in (test for test in alone if test not in carrying_on):
        pieces, last = list(test.pieces), test
        while last in following:
            last, after_s = following[last]
            pieces.append(replace(last.pieces[0], after_s=after_s))
        tests.append(CellTest(pieces) if pieces[1:] else test)
    return tests


_Joint = tuple[CellTest, CellTest, float]


def _joints(bench: Sequence[CellTest]) -> Iterator[_Joint]:
    ends_s = np.array([test.survey.last.time_s for test in bench])
    ends_unix_s = np.array([test.survey.ended_unix_s for test in bench], float)
    for later in bench:
        start, start_soc = later.survey, later.labels.at([later.survey.first])[0]
        by_wall_s = (np.nan if start.began_unix_s is None else start.began_unix_s) - ends_unix_s
        by_test_s = start.first.time_s - ends_s
        # The test's clock is the finer, where it runs on; the wall clock must not contradict it.
        after_s = np.where(abs(by_wall_s - by_test_s) > _SAME_MOMENT_S, by_wall_s, by_test_s)
        near = np.flatnonzero((after_s >= 0) & (after_s <= _LONGEST_REST_S)).tolist()
        ended = np.flatnonzero((by_wall_s >= 0) & (by_wall_s <= DAY_S))
        if not near and np.isnan(start_soc) and len(ended):
            last = ended[by_wall_s[ended].argmin()]
            near = [last] if _has_only_rested(bench[last], later) else []
        for place in near:
            earlier, end = bench[place], bench[place].survey
            # A test that was cut very early resumes at a voltage that would pass for a full cell's.
            is_new = start_soc == 1 and not 0.9 < earlier.labels.at([end.last])[0] < 0.999
            if (
                earlier is not later
                and end.duration_s > 0
                and start.start_soc in (None, end.start_soc)
                and not (is_new and start.start_soc is None)
                and _meet(end, start, after_s[place])
            ):
                yield earlier, later, round(float(after_s[place]), 6)


def _has_only_rested(earlier: CellTest, later: CellTest) -> bool:
    """LFP's voltage cannot show that."""
    moved_v = abs(later.survey.first.voltage_v - earlier.survey.last.voltage_v)
    return moved_v <= _SLEPT_VOLTAGE_V and not earlier.limits.is_phosphate


def _meet(earlier: Survey, later: Survey, after_s: float) -> bool:
    end, start = earlier.last, later.first
    pace_s = max(earlier.edge_intervals_s[1], later.edge_intervals_s[0])
    rests = _is_resting(end, earlier) and _is_resting(start, later)
    if not rests and after_s > max(_SAME_MOMENT_S, 3 * pace_s):
        return False
    step_c = abs(start.current_a - end.current_a) / later.capacity_ah
    load_c = abs(end.current_a) / later.capacity_ah
    allowed_v = _SAME_VOLTAGE_V * (1 + load_c) + _LARGEST_DROP_V_PER_C * step_c
    return abs(start.voltage_v - end.voltage_v) <= allowed_v


def _is_resting(sample: Sample, survey: Survey) -> bool:
    return abs(sample.current_a) <= REST_C_RATE * survey.capacity_ah


def _unrivalled(joints: Sequence[_Joint]) -> Iterator[_Joint]:
    """Channels that run side by side are cut at the same moments, and so have rivals.

    Those are told apart by their part of the file, or else by the start of their names.
    """

    def likeness(earlier: CellTest, later: CellTest, _: float) -> tuple[bool, int]:
        shared = takewhile(bool, map(eq, earlier.name, later.name))
        return earlier.logs[0].part == later.logs[0].part, sum(shared)

    after, before = grouped(joints, itemgetter(0)), grouped(joints, itemgetter(1))
    for joint in joints:
        rivals = (each for each in after[joint[0]] + before[joint[1]] if each != joint)
        if all(likeness(*rival) < likeness(*joint) for rival in rivals):
            yield joint


def join_life(logs: Sequence[SurveyedLog]) -> tuple[CellTest, list[str]]:
    """Logs that the user gives as one cell's, as one test; and what was dropped or assumed.

    They go by their dates. Without those, by their test time, their cycle index or their names.
    """
    dated, notes = all(log.survey.began_unix_s is not None for log in logs), []
    runs: list[list[Piece]] = []
    for log in sorted(logs, key=lambda log: (_span_s(log, dated), natural_order(log.name))):
        for run in runs:
            if _splice(run, log, dated):
                notes.append(f"{log.name} repeats rows of {run[0].log.name}. They count once.")
                break
        else:
            runs.append([Piece(log, log.survey.segments)])

    def times_s(run: list[Piece]) -> tuple[float, float]:
        return _span_s(run[0].log, dated)[0], _span_s(run[-1].log, dated)[1]

    def cycles(run: list[Piece]) -> tuple[float, float]:
        return run[0].segments[0].cycle_index or 0, run[-1].segments[-1].cycle_index or 0

    def sort_in_turn(span: Callable[[list[Piece]], tuple[float, float]]) -> bool:
        """Whether each then takes up where the one before ends."""
        runs.sort(key=span)
        return all(a[0] < b[0] >= a[1] for a, b in pairwise(map(span, runs)))

    has_one_clock = dated or sort_in_turn(times_s)
    if not (has_one_clock or sort_in_turn(cycles)):
        runs.sort(key=lambda run: natural_order(run[0].log.name))
        notes.append(BY_NAME)
    pieces = list(runs[0])
    for before, (first, *others) in pairwise(runs):
        earlier, later = before[-1].log, first.log
        pause_s = _span_s(later, dated)[0] - times_s(before)[1] if has_one_clock else DAY_S
        shorter_s = min(earlier.survey.duration_s, later.survey.duration_s)
        if min(-pause_s, shorter_s) > min(_CLOCK_SLACK_S, shorter_s / 2):
            raise LogError(
                f"{earlier.name} and {later.name} ran at the same time for "
                f"{min(-pause_s, shorter_s) / 3600:,.1f} h with different readings, so the logs "
                f"mix several cells. {SEVERAL_CELLS_REMEDY}"
            )
        goes_on = 0 <= pause_s <= _LONGEST_REST_S and _meet(earlier.survey, later.survey, pause_s)
        pieces += [replace(first, after_s=max(pause_s, 0.0), is_counted_on=goes_on), *others]
    return CellTest(pieces), notes


def _span_s(log: SurveyedLog, dated: bool) -> tuple[float, float]:
    survey = log.survey
    if dated:
        return survey.began_unix_s or 0.0, survey.ended_unix_s or 0.0
    return survey.first.time_s, survey.last.time_s


def _splice(run: list[Piece], log: SurveyedLog, dated: bool) -> bool:
    """Whether `log` records the same events as the run's last log. If so, add what is new in it."""
    known, segments = run[-1], log.survey.segments
    known_end_s, (start_s, end_s) = _span_s(known.log, dated)[1], _span_s(log, dated)
    if start_s >= known_end_s - _SAME_MOMENT_S:
        return False
    own_s, known_s = (
        np.array([each.end_unix_s if dated else each.last.time_s for each in own], float)
        for own in (segments, known.segments)
    )
    # Either log may be cut in the middle of a segment, so its last one proves nothing.
    shared = np.flatnonzero(own_s[:-1] < known_end_s - _SAME_MOMENT_S)
    after = np.searchsorted(known_s, own_s[shared] - _SAME_MOMENT_S).clip(max=len(known_s) - 1)
    twins = [
        (own, twin)
        for own, twin in zip(shared.tolist(), after.tolist(), strict=True)
        if abs(own_s[own] - known_s[twin]) < _SAME_MOMENT_S
        and abs(segments[own].last.voltage_v - known.segments[twin].last.voltage_v)
        < _SAME_READING_V
    ]
    # Clocks that begin at zero make like tests coincide, so there the fine detail must agree too.
    is_alike = log.survey == known.log.survey or overlap(log.fingerprint, known.log.fingerprint)
    agree = len(twins) >= 0.8 * len(shared) if len(shared) else dated
    if not (agree and (is_alike or (dated and twins))):
        return False
    if end_s > known_end_s + _SAME_MOMENT_S:
        own, twin = twins[-1] if twins else (-1, len(known.segments) - 1)
        run[-1] = replace(known, segments=known.segments[: twin + 1])
        after_s = segments[own + 1].first.time_s - segments[own].last.time_s
        after_s = after_s if twins else start_s - known_end_s
        run.append(Piece(log, segments[own + 1 :], after_s, bool(twins)))
    return True
