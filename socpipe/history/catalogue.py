"""From surveyed logs to tests: joined across files, each once, with its cell and temperature."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from statistics import median
from typing import Literal, NamedTuple

import polars as pl

from socpipe.history.capacity import at_present_capacity, on_capacity
from socpipe.history.cell_type import of_other_types
from socpipe.history.copies import find_copies, is_usable, once_shared
from socpipe.history.counting import Batches
from socpipe.history.fingerprint import Fingerprint
from socpipe.history.join import CellTest, SurveyedLog, join_tests
from socpipe.history.labels import MOST_CAPACITIES, Labels
from socpipe.history.sisters import label_with_sisters
from socpipe.history.survey import Survey, survey_log
from socpipe.notes import listed
from socpipe.settings import LogFacts
from socpipe.settings.cell import CellSettings, reaches_cut_off, usual_limits_v

_LARGEST_STEP_C, _WIDEST_GROUP_C, _USUAL_SETTING_C = 2.0, 4.0, 5
_FEWEST_TESTS_OF_A_CELLS_FILE = 5
_CELL_IN_NAME = re.compile(r"(?<![a-z])cell[ _-]?(\d+|[a-z])(?![a-z\d]|\.\d)", re.IGNORECASE)
_OF_ANOTHER_TYPE = (
    "It seems to be of another type of cell, since {}. Give that type its own --workspace. "
    "If it is of this type, state same_type = true in socpipe.toml."
)


class LeftOut(NamedTuple):
    role: Literal["unlabelled", "duplicate", "set aside"]
    reason: str


class History:
    """All that some logs of one cell type say, without their rows. It stores nothing.

    `gone` has the fingerprints of logs that are not in use, since their roles still bind their
    rows. `had_roles` has the ids of the logs that earlier runs gave a role.
    """

    def __init__(
        self,
        logs: Iterable[SurveyedLog],
        gone: Mapping[str, Fingerprint] | None = None,
        had_roles: Collection[str] = (),
    ) -> None:
        label_with_sisters(joined := join_tests(logs))
        copies = find_copies(joined)
        originals = [test for test in joined if test not in copies]
        for copy, twins in copies.items():
            for twin in twins:
                twin.related_ids |= copy.related_ids
                # A file that strings several tests together is named for none of them alone.
                twin.names |= copy.names if len(twins) == 1 else set()
        for log_id, test in once_shared(gone or {}, originals):
            test.related_ids.add(log_id)

        usable = list(filter(is_usable, originals))
        _give_temperatures(usable)
        _give_cells(originals)
        others = of_other_types(usable, had_roles)
        self.left_out = {t: _too_little(t) for t in originals if not is_usable(t)}
        """What no model learns from, in `rests` too."""
        for test, twins in copies.items():
            named = listed([twin.name for twin in twins])
            self.left_out[test] = LeftOut("duplicate", f"It repeats rows of {named}.")
        for test, evidence in others.items():
            self.left_out[test] = LeftOut("set aside", _OF_ANOTHER_TYPE.format(evidence))
        self.tests = [test for test in usable if test not in others]
        self.rests = [t for t in originals if not is_usable(t) and t.labelled_rows == t.survey.rows]
        """Labelled throughout, but over too little SoC for a test. They join tests into days."""

    @property
    def voltage_limits_v(self) -> tuple[float, float] | None:
        return limits_shown_v(self.tests)


def limits_shown_v(tests: Sequence[CellTest]) -> tuple[float, float] | None:
    """None if no test is ever full. A cut-off that none reaches is the chemistry's."""
    if not (full := [test.limits for test in tests if test.soc_range[1] >= 1]):
        return None
    upper_v, chemistry = Counter((each.max_v, each.chemistry) for each in full).most_common(1)[0][0]
    usual_v = usual_limits_v(chemistry, upper_v)
    reached_v = sorted(t.limits.min_v for t in tests if reaches_cut_off(t.limits.min_v, usual_v))
    lower_v = reached_v[len(reached_v) // 4] if reached_v else usual_v[0]
    return tests[0].survey.cell.voltage_min_v or lower_v, upper_v


class Alone(NamedTuple):
    """A log that is seen without any other, and labelled as a campaign of just that log is."""

    test: CellTest
    labels: Labels

    @classmethod
    def of(cls, survey: Survey) -> "Alone":
        test = CellTest.of(SurveyedLog(id="", file_name="this log", survey=survey))
        label_with_sisters([test])
        return cls(test, at_present_capacity([test])[test])

    @property
    def warnings(self) -> list[str]:
        on_own = [self.labels.unlabelled_because, *self.labels.doubts()]
        return [*filter(None, on_own), *on_capacity({self.test: self.labels})]

    def rows(self, batches: Batches) -> Iterator[pl.DataFrame]:
        return self.test.rows(lambda _: batches(), self.labels)


def label_alone(batches: Batches, cell: CellSettings, facts: LogFacts | None = None) -> Alone:
    return Alone.of(survey_log(batches(), cell, facts.start_soc if facts else None))


def _too_little(test: CellTest) -> LeftOut:
    survey = test.survey
    amount = (
        "more than a cell holds" if survey.span > MOST_CAPACITIES else "too little to learn from"
    )
    return LeftOut(
        "unlabelled",
        f"Its {survey.rows:,} rows span {survey.span:.1%} of the capacity, {amount}. "
        "If it holds a whole discharge, check capacity_ah.",
    )


def _give_temperatures(tests: Sequence[CellTest]) -> None:
    """Tests whose temperatures lie close together form a group.

    A group goes by its ambient temperature. With only surface sensors, which read a degree or two
    off, it goes by the nearest multiple of five.
    """
    measured_c: dict[CellTest, float] = {}
    for test in tests:
        for reading_c in (test.survey.coolest_surface_c, test.survey.ambient_c):
            measured_c |= {} if reading_c is None else {test: reading_c}
    groups: list[list[CellTest]] = []
    for test in sorted(measured_c, key=measured_c.__getitem__):
        if (
            groups
            and measured_c[test] - measured_c[groups[-1][-1]] < _LARGEST_STEP_C
            and measured_c[test] - measured_c[groups[-1][0]] <= _WIDEST_GROUP_C
        ):
            groups[-1].append(test)
        else:
            groups.append([test])
    for group in groups:
        ambient = [test for test in group if test.survey.ambient_c is not None]
        middle_c = median(measured_c[test] for test in ambient or group)
        # A surface sensor errs on the warm side.
        setting_c = round((middle_c - 0.5) / _USUAL_SETTING_C) * _USUAL_SETTING_C
        for test in group:
            test.temperature_c = float(round(middle_c) if ambient else setting_c)


def _give_cells(tests: Sequence[CellTest]) -> None:
    """As stated in socpipe.toml; or else as the path, the channel or the file suggests.

    Data sets often keep all the tests of a cell in one file. Files with dates may as well be
    stretches of one cell's life.
    """
    in_file = Counter(test.logs[0].raw_sha256 for test in tests)
    for test in tests:
        log = test.logs[0]
        if log.facts.cell:
            test.cell = log.facts.cell
        elif named := _CELL_IN_NAME.search(test.name):
            test.cell = f"cell {named[1].upper().lstrip('0') or 0}"
        elif log.part and "channel" in log.part.lower():
            test.cell = log.part
        elif in_file[log.raw_sha256] >= _FEWEST_TESTS_OF_A_CELLS_FILE:
            test.cell = log.file_name if test.survey.began_unix_s is None else None
