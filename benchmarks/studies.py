"""What the filter is scored on, and what it is tuned on. No test is in both.

A study is what a cell's owner has to learn from, and sets of tests that the filter then meets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks import cases, pybamm_cell
from benchmarks.cell_types import CAMPAIGN, TYPES, CellType
from benchmarks.datasets import located
from socpipe.cell.learning import DataSheet
from socpipe.evaluation import long_runs
from socpipe.history import LabelledTest
from socpipe.signals import Signals
from socpipe.training import faults

DATA_SHEET, PIECES, ITS_CURVE = "a data sheet", "unlabelled pieces", "its curve"
AS_TESTED, UNKNOWN, KEPT = "as tested", "unknown start", "third drive on"
ON_A_CHARGER = "unknown start on a charger"
Tests = Sequence[LabelledTest]
_MOST_TESTS, _MOST_S = 3, 12_000.0
_CS2 = CellType("calce_cs2", "lco", 1.1, (2.7, 4.2), ())
_PYBAMM = replace(TYPES["LG M50"], capacity_ah=pybamm_cell.CAPACITY_AH)


@dataclass(frozen=True)
class Study:
    title: str
    cell: CellType
    regime: str
    learning: Tests
    sets: dict[str, Tests]

    @property
    def sheet(self) -> DataSheet:
        """Logs choose their own chemistry."""
        sheet = DataSheet(None if self.learning else self.cell.chemistry, *self.cell.voltage_v)
        if self.regime != ITS_CURVE:
            return sheet
        table = np.loadtxt(located(self.cell.folder) / "ocv.csv", delimiter=",", skiprows=1)
        return sheet._replace(ocv_table=tuple(map(tuple, table[:, :2])))


def of_type(title: str) -> Iterator[Study]:
    cell = TYPES[title]
    scored = cell.tests(cell.scored)
    sets = {AS_TESTED: scored, UNKNOWN: _unknown_starts(scored, (0.9, 0.6, 0.3))}
    for regime, learning in _regimes(cell, cell.tests(cell.learns_from.get(CAMPAIGN, ()))).items():
        kept = {KEPT: _one_after_another(scored)} if regime == DATA_SHEET else {}
        yield Study(title, cell, regime, learning, sets | kept)


def of_long_runs() -> Iterator[Study]:
    """Logs are read, joined and split as `socpipe run` does it."""
    lg, panasonic, dresden = (TYPES[k] for k in ("LG HG2", "Panasonic 18650PF", "Dresden"))
    drives = cases.LG_DRIVES.held_out()
    charges = {"charges": cases.LG_FOLDER.held_out(cases.is_charge)}
    charges[ON_A_CHARGER] = _on_a_charger(charges["charges"])
    aged = {"the aged chain": cases.panasonic_aged()}
    days = {"days": cases.panasonic_days()}
    life = cases.cs2_life()
    lives = {"its life, to 80%": life, "each charge unseen": list(map(_without_charges, life))}
    for title, cell, regime, folder, sets in (
        ("LG HG2", lg, "mixed drives", cases.LG_DRIVES, charges),
        ("Panasonic", panasonic, "young drives", cases.PANASONIC_DRIVES, aged),
        ("Panasonic", panasonic, "its whole folder", cases.PANASONIC_FOLDER, days | aged),
        ("CS2", _CS2, "50 cycles", cases.CS2_START, lives),
    ):
        yield Study(title, cell, regime, cases.read(folder).training_data().training, sets)
    steady = cases.LG_FOLDER.training(lambda part: part.duty != "drive")
    yield Study("LG HG2", lg, "all but drives", steady, {UNKNOWN: _unknown_starts(drives, (0.6,))})
    old = {"the cell at 64%": _one_after_another(cases.DRESDEN_OLD.held_out())}
    yield Study("Dresden", dresden, "the young cell", dresden.training_tests(), old)
    yield _simulated(seed=11)


def for_tuning() -> Iterator[Study]:
    """Of each type's liveliest training tests, half are run on, and the rest are learned from."""
    folders = {"LG HG2": cases.LG_FOLDER, "Panasonic 18650PF": cases.PANASONIC_FOLDER}
    for title, cell in TYPES.items():
        if cell.sealed or cell.logs_own_soc or not cell.learns_from:
            continue
        liveliest, globs = list(cell.learns_from.items())[-1]
        rest, run = cell.tests(globs)[-2::-2], cell.tests(globs)[::-2]
        run = _few([test for test in run if np.nanmin(test.reference_soc) < 0.5])
        tests = _cut(run)
        sets = {AS_TESTED: tests, UNKNOWN: _cut(_unknown_starts(run, (0.96, 0.75, 0.4)), 0.5)}
        regimes = _regimes(cell, rest if liveliest == CAMPAIGN else ()) | {liveliest: rest}
        yield Study(title, cell, DATA_SHEET, (), sets | {KEPT: _one_after_another(tests)})
        for regime, learning in regimes.items():
            learning = [test for test in learning if all(test is not other for other in run)]
            more = _with_faults(tests) if regime == CAMPAIGN else {}
            more |= _measured_days(folders[title]) if more and title in folders else {}
            if learning:
                yield Study(title, cell, regime, learning, sets | more)
    # The CS2 between 80 and 70% of its capacity, which is never scored.
    parts = zip(cases.read(cases.CS2_LIFE).held_out, cases.CS2_LIFE.held_out(), strict=True)
    worn = [part for part, test in parts if 0.7 < test.capacity_share < 0.8]
    (life,) = cases.CS2_LIFE.unbroken(worn.__contains__)
    awake_s = np.cumsum(np.diff(life.signals.time_s, prepend=0).clip(max=300))
    young = cases.read(cases.CS2_START).training_data().training
    life = life[awake_s < 2e5]
    lives = {"a life": [life], "a life, each charge unseen": [_without_charges(life)]}
    yield Study("CS2", _CS2, "50 cycles", young, lives | {ON_A_CHARGER: _on_a_charger(_few(young))})
    young = sorted(young, key=lambda test: -test.capacity_share)
    yield Study("CS2", _CS2, "its first cycles", young[:1], {"a life": _cut(_few(young[1:]), 2)})
    yield _simulated(seed=1, days=10)


def _regimes(cell: CellType, campaign: Tests) -> dict[str, Tests]:
    regimes = {DATA_SHEET: ()} | {
        name: cell.tests(globs) for name, globs in cell.learns_from.items()
    }
    regimes |= {ITS_CURVE: ()} if (located(cell.folder) / "ocv.csv").exists() else {}
    return regimes | ({CAMPAIGN: campaign, PIECES: _pieces(campaign)} if campaign else {})


def _pieces(tests: Tests) -> Tests:
    """What lies between 15 and 88%, cut in two anywhere, and without its labels."""
    random, pieces = np.random.default_rng(0), []
    for test in tests:
        rows = np.flatnonzero((test.reference_soc > 0.15) & (test.reference_soc < 0.88))
        cut = [round(random.uniform(0.3, 0.7) * len(rows))]
        pieces += [test[part] for part in np.split(rows, cut) if len(part)]
    return [replace(piece, reference_soc=piece.reference_soc * np.nan) for piece in pieces]


def _unknown_starts(tests: Tests, socs: Sequence[float]) -> Tests:
    return [start for test in tests for soc in socs if (start := faults.starting_at(test, soc))]


def _on_a_charger(charges: Tests) -> Tests:
    """From where each first rises through three levels, the last of them in the voltage hold."""
    rises = (
        (test, np.flatnonzero((test.reference_soc[:-1] < soc) & (test.reference_soc[1:] >= soc)))
        for test in charges
        for soc in (0.5, 0.75, 0.92)
    )
    return _cut([test[rows[0] + 1 :] for test, rows in rises if len(rows)], 0.25)


def _one_after_another(tests: Tests) -> Tests:
    """Two hours apart, each charge unseen. The first two have no label, and so no score."""
    if not (tests := [test for test in tests if test.reference_soc[0] > 0.97]):
        return []
    tests = [tests[k % len(tests)] for k in range(min(max(len(tests), 6), 12))]
    tests[:2] = [replace(test, reference_soc=test.reference_soc * np.nan) for test in tests[:2]]
    clocks_s = [test.signals.time_s - test.signals.time_s[0] for test in tests]
    starts_s = np.cumsum([0, *(clock_s[-1] + 7200 for clock_s in clocks_s[:-1])])
    return [tests[0].with_rows_of(tests, list(map(np.add, clocks_s, starts_s)))]


def _without_charges(test: LabelledTest) -> LabelledTest:
    """As a device logs it that is off while it charges. Braking stays."""
    time_s, is_charging = test.signals.time_s, test.signals.current_a > 0
    spell = np.cumsum(np.r_[0, np.diff(is_charging)])
    lasted_s = np.bincount(spell, np.diff(time_s, prepend=time_s[0]).clip(max=60))
    return test[~(is_charging & (lasted_s[spell] > 700))]


def _few(tests: Tests) -> Tests:
    return tests[:: 1 + (len(tests) - 1) // _MOST_TESTS] if tests else []


def _cut(tests: Tests, share: float = 1.0) -> Tests:
    return [t[t.signals.time_s < t.signals.time_s[0] + share * _MOST_S] for t in tests]


def _with_faults(tests: Tests) -> dict[str, Tests]:
    offsets = zip(tests, (0.1, -0.1, -0.03), strict=False)
    return {
        "offset": [faults.with_sensor_errors(t, current_offset_c_rate=c) for t, c in offsets],
        "another resistance": list(map(faults.with_resistance, tests, (1.15, 0.87, 1.3))),
        "wiring": [_through_leads(test, 0.1) for test in tests[:2]]
        + [faults.with_sensor_errors(test, voltage_offset_v=0.01) for test in tests[2:]],
        "a sample a minute": [faults.sampled_every(test, 60.0) for test in tests],
        "a day": [long_runs.day(tests)],
        "a faded day": [long_runs.faded_day(tests)],
    }


def _through_leads(test: LabelledTest, per_c_rate_v: float) -> LabelledTest:
    added_v = per_c_rate_v * test.signals.current_a / test.capacity_ah
    return test.with_signals(voltage_v=test.signals.voltage_v + added_v)


def _measured_days(folder: cases.Folder) -> dict[str, Tests]:
    days, charges = cases.read(folder).training_data().training, folder.training(cases.is_charge)
    # Some pulse tests leave their discharges out of the log.
    counted = [d for d in days if d.joins_s and np.nanmax(np.abs(np.diff(d.reference_soc))) < 0.03]
    charges = _few([test for test in charges if np.ptp(test.signals.time_s) < 1e5])
    return {
        "charges": charges,
        ON_A_CHARGER: _on_a_charger(charges),
        "days": _few(counted),
        "aged days": _few([day for day in days if day.capacity_share < 0.95]),
    }


def _simulated(seed: int, days: int = 30) -> Study:
    def as_test(log: pybamm_cell.Log, offset_c_rate: float = 0.0) -> LabelledTest:
        current_a = log.current_a + offset_c_rate * pybamm_cell.CAPACITY_AH
        signals = Signals(log.time_s, log.voltage_v, current_a, 0 * log.soc + 25)
        return LabelledTest("", signals, log.soc, pybamm_cell.CAPACITY_AH)

    life = as_test(pybamm_cell.life(seed + 1))
    sets = {
        "a month, 0.01C offset": [as_test(pybamm_cell.month(seed, days), 0.01)],
        "a month from 40 to 60%": [as_test(pybamm_cell.month(seed, days // 2, (0.4, 0.6)))],
        "a life, to 81%": [life],
        "a life, each charge unseen": [_without_charges(life)],
    }
    return Study("PyBaMM", _PYBAMM, CAMPAIGN, list(map(as_test, pybamm_cell.lab_tests()[:6])), sets)
