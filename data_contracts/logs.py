"""The contracts of a read log and of a labelled one, on every row of any number of logs.

Great Expectations is slow per row, so it is spared the rows that cannot change its verdict. A
column lies in a range exactly if its least and greatest values do, and has no null exactly if none
is found. So it is first shown those three values of each log, all logs at once, and then whole
columns only where one of them fails. Expectations of any other kind always see every row.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.data_contracts.physics import physics
from socpipe.data_contracts.runner import LISTED_ROWS, Finding, Runner
from socpipe.data_contracts.suites import NOT_NULL, Rule, Suites, for_cell
from socpipe.evaluation.record import ContractOutcome
from socpipe.history.counting import Batches, floats
from socpipe.history.limits import VoltageLimits
from socpipe.settings.cell import CellSettings
from socpipe.signals import Runs, with_holes
from socpipe.storage.lake import ahead

_MAY_BE_ABSENT = re.compile(
    "|".join(columns.OPTIONAL)
    + r"|counter_drift|throughput_at_one_temperature|cell_\d+_voltage_volt"
)
_ABSENT = (np.nan, np.nan, np.nan)

_Judge = Callable[[pl.DataFrame, list[Rule]], dict[Rule, Finding]]


class LabelledLog:
    """Making one takes a pass over its rows. Only a log that is in doubt is read `again`."""

    def __init__(
        self,
        rows: Iterable[pl.DataFrame],
        again: Batches,
        limits: VoltageLimits,
        cell: CellSettings,
    ) -> None:
        self.again, self.limits = again, limits
        self.extremes: dict[str, tuple[float, float, float]] = {}
        """By column: its least value, its greatest, and NaN if it has a null (else the least)."""
        for batch, facts in _with_physics(ahead(iter(rows)), limits, cell):
            for name, values in ({n: with_holes(batch, n) for n in batch.columns} | facts).items():
                least, greatest, null = self.extremes.get(name, (np.nan, np.nan, np.inf))
                least = np.fmin.reduce(values, initial=least)
                greatest = np.fmax.reduce(values, initial=greatest)
                self.extremes[name] = least, greatest, values.min(initial=null)


@dataclass
class Breach:
    """What a rule has found in all the batches of a log."""

    rule: Rule
    passed: bool = True
    broken: int = 0
    judged: int = 0
    remark: str = ""
    examples: list[str] = field(default_factory=list)
    stretches_s: list[Array] = field(default_factory=list)
    """The first and last time of each run of rows that is listed."""

    def add(self, finding: Finding, table: pl.DataFrame, first_row: int) -> None:
        self.broken, self.judged = self.broken + finding.broken, self.judged + finding.judged
        self.passed &= finding.passed
        listed = np.zeros(len(table), bool)
        listed[np.asarray(finding.rows, int)] = True
        if not finding.passed and finding.remark:  # It is about the whole of a column.
            self.remark, listed = self.remark or finding.remark, ~listed
        if listed.any():
            ends = np.column_stack(Runs.of(listed)) - np.arange(2)
            self.stretches_s.append(floats(table, columns.TIME)[ends])
        for row in finding.rows[: LISTED_ROWS - len(self.examples)]:
            value = with_holes(table, self.rule.kwargs.column or "")[row]
            self.examples.append(f"{first_row + row:,}" + f" ({value:.4g})" * (not np.isnan(value)))

    @property
    def stands(self) -> bool:
        sound = (self.judged - self.broken) / max(self.judged, 1)
        return not self.passed and bool(self.remark or sound < self.rule.kwargs.mostly)

    def __str__(self) -> str:
        rows = f"row{'s' * (len(self.examples) > 1)} {', '.join(self.examples)}"
        counted = f"{self.broken:,} of {self.judged:,} rows, first at {rows}{self.rule.allowed}"
        return self.remark or counted


def check_logs(
    logs: Sequence[LabelledLog], cell: CellSettings, suites: Suites
) -> list[list[ContractOutcome]]:
    """The outcomes for each log. A rule about a column that it may lack is left out."""
    rules, runner, outcomes = for_cell(suites.rules_for_logs(), cell), Runner(), []
    applying = {names: _applying(rules, names) for names in {tuple(log.extremes) for log in logs}}
    for log, cleared in zip(logs, _cleared(rules, logs), strict=True):
        own = applying[tuple(log.extremes)]
        found = {}
        if in_doubt := [rule for rule in own if rule not in cleared]:
            found = _breaches(runner.validate, in_doubt, _tables(log.again(), log.limits, cell))
        said = [rule for rule in own if not (rule in found and _repeats(rule, found))]
        outcomes.append([r.failed(str(found[r])) if r in found else r.passed for r in said])
    return outcomes


def locate_breaches(
    batches: Iterable[pl.DataFrame], limits: VoltageLimits, cell: CellSettings, suites: Suites
) -> list[Breach]:
    """With every broken row, for a picture and not for a verdict.

    So ranges and holes are found here: Great Expectations takes longer to load than a log to draw.
    """
    runner = Runner(every_row=True)

    def judge(table: pl.DataFrame, rules: list[Rule]) -> dict[Rule, Finding]:
        found = {rule: each for rule in rules if (each := _out_of_range(rule, table))}
        return found | runner.validate(table, [rule for rule in rules if rule not in found])

    rules = for_cell(suites.rules_for_logs(), cell)
    found = _breaches(judge, rules, _tables(batches, limits, cell))
    return [breach for rule, breach in found.items() if not _repeats(rule, found)]


def _with_physics(
    batches: Iterable[pl.DataFrame], limits: VoltageLimits, cell: CellSettings
) -> Iterator[tuple[pl.DataFrame, dict[str, Array]]]:
    """Each batch is given the last rows before it."""
    before = None
    for batch in batches:
        if cell.cells_in_series > 1:
            batch = batch.with_columns(pl.col(columns.VOLTAGE) / cell.cells_in_series)
        joined = batch if before is None else pl.concat([before.tail(2), batch], rechunk=True)
        facts = physics(joined, cell.rated_capacity_ah(), limits)
        yield batch, {name: values[len(joined) - len(batch) :] for name, values in facts.items()}
        before = batch


def _tables(
    batches: Iterable[pl.DataFrame], limits: VoltageLimits, cell: CellSettings
) -> Iterator[pl.DataFrame]:
    both = _with_physics(batches, limits, cell)
    return ahead(batch.hstack(pl.DataFrame(facts)) for batch, facts in both)


def _applying(rules: list[Rule], present: Collection[str]) -> list[Rule]:
    return [r for r in rules if not any(map(_MAY_BE_ABSENT.fullmatch, r.needs.difference(present)))]


def _repeats(rule: Rule, broken: Iterable[Rule]) -> bool:
    """Where a column breaks an error's wide bounds, its warning has nothing to add."""
    condemned = {each.kwargs.column for each in broken if each.passed.severity == "error"}
    return rule.passed.severity == "warning" and rule.kwargs.column in condemned - {None}


def _cleared(rules: list[Rule], logs: Sequence[LabelledLog]) -> list[set[Rule]]:
    """For each log, the rules that hold on every row because they hold on its extremes."""
    names = {name for log in logs for name in log.extremes}
    table = {name: np.ravel([log.extremes.get(name, _ABSENT) for log in logs]) for name in names}
    asked = [rule for rule in rules if rule.extremes_decide and rule.kwargs.column in names]
    cleared = [{rule for rule in asked if rule.kwargs.column in log.extremes} for log in logs]
    for rule, finding in Runner(every_row=True).validate(pl.DataFrame(table), asked).items():
        all_listed = not finding.remark and len(finding.rows) == finding.broken
        for row in finding.rows if all_listed else range(len(logs) * len(_ABSENT)):
            cleared[row // len(_ABSENT)].discard(rule)
    return cleared


def _breaches(
    judge: _Judge, rules: list[Rule], tables: Iterable[pl.DataFrame]
) -> dict[Rule, Breach]:
    """Rules that compare rows see their columns whole. The others see a batch at a time."""
    found = {rule: Breach(rule) for rule in rules}

    def seeing(what: str, table: pl.DataFrame) -> tuple[pl.DataFrame, list[Rule]]:
        own = [rule for rule in _applying(rules, table.columns) if rule.sees == what]
        needed = {columns.TIME}.union(*(rule.needs for rule in own))
        return table[[name for name in table.columns if name in needed or what == "header"]], own

    def add(table: pl.DataFrame, own: list[Rule], first_row: int = 1) -> None:
        for rule, finding in judge(table, own).items():
            found[rule].add(finding, table, first_row)

    first_row, gathered = 1, []
    for table in tables:
        if first_row == 1:
            add(*seeing("header", table.head(1)))
        add(*seeing("batches", table), first_row)
        part, on_whole = seeing("columns", table)
        gathered += [part] if on_whole else []
        first_row += len(table)
    if gathered:
        add(pl.concat(gathered), on_whole)
    return {rule: breach for rule, breach in found.items() if breach.stands}


def _out_of_range(rule: Rule, table: pl.DataFrame) -> Finding | None:
    """None unless the rule is about holes or plain bounds."""
    given = rule.kwargs.model_dump(exclude_none=True)
    low, high = given.get("min_value", -np.inf), given.get("max_value", np.inf)
    are_numbers = isinstance(low, int | float) and isinstance(high, int | float)
    if not (rule.extremes_decide and are_numbers and given.get("column") in table.columns):
        return None
    values = with_holes(table, given["column"])
    broken, judged = np.isnan(values), len(values)
    if rule.type != NOT_NULL:
        below = values <= low if given.get("strict_min") else values < low
        above = values >= high if given.get("strict_max") else values > high
        broken, judged = below | above, judged - int(broken.sum())
    return Finding(not broken.any(), np.flatnonzero(broken), int(broken.sum()), judged)
