"""What is decided from scores: which model is champion, whether it is fit to ship, and drift.

The choice of champion sees validation scores and no others. Held-out scores say only whether it
is fit to ship.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple, get_args

from socpipe.evaluation.results import (
    ALL_STATED,
    LONG_RUN,
    UNKNOWN_START,
    Evaluation,
    Load,
    Metrics,
    ScoredTest,
    ShownFor,
)
from socpipe.settings.operations import ShipSettings

NOT_VALIDATED = "It is not validated: "
_PART_FULL = 0.9
_LEAST_WORSENING_PCT = 0.1
"""A temperature is never "much worse" by less than this, however small its error."""
_LEAST_DRIFT_PCT = 0.5
_LOWEST_COVERAGE = 0.6
"""Errors within a test are so correlated that one test's coverage often falls well below 95%."""
_MOST_OUTSIDE_RANGE = 0.1


class Verdict(NamedTuple):
    winner_id: str | None
    """None if the champion stays."""
    reasons: list[str]

    def after(self, *reasons: str) -> "Verdict":
        """The same verdict, with these reasons put first."""
        return Verdict(self.winner_id, [*reasons, *self.reasons])


def best_of(validations: Mapping[str, Evaluation]) -> Verdict:
    """Choose where there is no champion to beat. `validations` are by model id."""
    ranked = _ranked(validations)
    _, best_id = ranked[0]
    scores = ", ".join(f"{id} {score_pct:.2f}" for score_pct, id in ranked)
    return Verdict(best_id, [f"{best_id} has the lowest validation score, in points: {scores}."])


def challenge(
    champion_id: str, validations: Mapping[str, Evaluation], margin: float, tolerance: float
) -> Verdict:
    """The best other model that wins by `margin` with no temperature worse by over `tolerance`.

    Both are shares of the champion's figure. All must be scored on the same tests.
    """
    reasons, contenders = [], dict(validations)
    champion = contenders.pop(champion_id)
    to_beat_pct = champion.selection_score_pct
    for score_pct, id in _ranked(contenders):
        scores = f"{id} scores {score_pct:.2f} points against {to_beat_pct:.2f} for {champion_id}"
        if not score_pct < to_beat_pct * (1 - margin):
            reasons.append(f"{scores}, which is not {margin:.0%} better.")
        elif worse := _much_worse(champion, contenders[id], tolerance):
            reasons.append(f"{scores}, but its RMSE is {' and '.join(worse)}.")
        else:
            reasons.append(f"{scores}, and is not much worse at any temperature.")
            return Verdict(id, reasons)
    return Verdict(None, reasons)


def _ranked(validations: Mapping[str, Evaluation]) -> list[tuple[float, str]]:
    return sorted((found.selection_score_pct, id) for id, found in validations.items())


def _much_worse(champion: Evaluation, contender: Evaluation, tolerance: float) -> list[str]:
    before_pct = {group.temperature_c: group.metrics.rmse_pct for group in champion.by_temperature}
    worse = []
    for group in contender.by_temperature:
        old_pct, new_pct = before_pct[group.temperature_c], group.metrics.rmse_pct
        if new_pct - old_pct > max(tolerance * old_pct, _LEAST_WORSENING_PCT):
            known = group.temperature_c is not None
            where = f"{group.temperature_c:g} °C" if known else "unknown temperature"
            worse.append(f"{new_pct:.2f} against {old_pct:.2f} at {where}")
    return worse


def shown_for(held_out: Evaluation | None, label_from: object) -> ShownFor | None:
    """None if no held-out test was scored, or only by an earlier method."""
    if not (held_out and (tests := [test for test in held_out.tests if test.load])):
        return None
    main = [test for test in tests if test.load == "varying loads"] or tests
    socs = [soc for test in main for soc in test.trace.reference_soc]
    return ShownFor(
        loads=[load for load in get_args(Load) if any(test.load == load for test in tests)],
        c_rate=(min(test.c_rate[0] for test in main), max(test.c_rate[1] for test in main)),
        temperatures_c=sorted({t.temperature_c for t in main if t.temperature_c is not None}),
        soc=(round(min(socs), 2), round(max(socs), 2)),
        # A test that gets so low either began there, or is cut there by a stress case.
        unknown_starts=min(socs) < _PART_FULL,
        reference="the logs' own SoC column" if label_from == "log" else "counted charge",
    )


def verdict_of(unfit_because: Sequence[str]) -> str:
    if not unfit_because:
        return "fit to ship"
    lacks_tests = all(reason.startswith(NOT_VALIDATED) for reason in unfit_because)
    return "not validated" if lacks_tests else "not fit to ship"


def unfit_because(held_out: Evaluation | None, limits: ShipSettings) -> list[str]:
    """A sentence for each limit that is broken, and for what no held-out test has shown."""
    if held_out is None:
        return [f"{NOT_VALIDATED}no held-out test has a reference SoC."]
    reasons = []
    for key, errors in _errors_by_limit(held_out):
        limit_pct = getattr(limits, key)
        # Written so that an error that is no number breaks the limit too.
        if over := [f"{pct:.2f} points {where}" for where, pct in errors if not pct <= limit_pct]:
            reasons.append(f"Its RMSE is {', '.join(over)}; ship.{key} allows {limit_pct:g}.")
    for where, found in _as_shipped(held_out).items():
        if found.coverage < limits.min_coverage and found.rmse_pct >= limits.negligible_rmse_pct:
            reasons.append(
                f"Its 95% interval covers {found.coverage:.1%} of the held-out time{where}; "
                f"ship.min_coverage asks for {100 * limits.min_coverage:g}%."
            )
        if not found.interval_width_pct <= limits.max_interval_width_pct:
            reasons.append(
                f"Its 95% interval is {found.interval_width_pct:.1f} points wide{where}; "
                f"ship.max_interval_width_pct allows {limits.max_interval_width_pct:g}."
            )
    discharges = (test for test in held_out.tests if test.load != "charges")
    worst = max(discharges, key=lambda test: test.settled_error_pct, default=None)
    if worst and worst.settled_error_pct > limits.max_error_pct:
        reasons.append(
            f"Its error reaches {worst.settled_error_pct:.1f} points on {worst.name}; "
            f"ship.max_error_pct allows {limits.max_error_pct:g}."
        )
    if not (shown := shown_for(held_out, None)):
        reasons.append(f"{NOT_VALIDATED}an earlier socpipe scored it. `socpipe run` does so again.")
    elif "varying loads" not in shown.loads or not shown.unknown_starts:
        reasons.append(
            f"{NOT_VALIDATED}no held-out test has a varying load, such as a drive cycle, "
            f"below {_PART_FULL:.0%} SoC."
        )
    return reasons


def _as_shipped(held_out: Evaluation) -> dict[str, Metrics]:
    """On the tests as they were logged, and as the product would have read them."""
    own = {f" with {one.case}": one.metrics for one in held_out.field if one.case == ALL_STATED}
    return {"": held_out.overall} | own


def _errors_by_limit(held_out: Evaluation) -> Iterator[tuple[str, list[tuple[str, float]]]]:
    shipped = _as_shipped(held_out).items()
    yield "max_rmse_pct", [(f"on the held-out tests{how}", one.rmse_pct) for how, one in shipped]

    groups = [(f"while {score.phase}", score.metrics.rmse_pct) for score in held_out.by_phase]
    groups += [
        (f"at {score.temperature_c:g} °C", score.metrics.rmse_pct)
        for score in held_out.by_temperature
        if score.temperature_c is not None
    ]
    drives = [test.metrics.rmse_pct for test in held_out.tests if test.load == "varying loads"]
    starts = [score.metrics.rmse_pct for score in held_out.stress if score.family == UNKNOWN_START]
    means = {"under varying loads": drives, "from an unknown start": starts}
    groups += [(where, fmean(each)) for where, each in means.items() if each]
    yield "max_group_rmse_pct", groups

    stressed = [
        (f"over {score.case}", score.metrics.rmse_pct)
        for score in held_out.stress
        if score.family == LONG_RUN
    ]
    if (mean_pct := held_out.stressed_rmse_pct) is not None:
        stressed.insert(0, ("under stress", mean_pct))
    yield "max_stressed_rmse_pct", stressed


def signs_of_drift(test: ScoredTest, validation: Evaluation | None, factor: float) -> list[str]:
    """Empty if the champion does on `test` about as its `validation` promised.

    One that was never validated has promised nothing but its interval.
    """
    signs = []
    rmse_pct = test.metrics.rmse_pct
    usual_pct = _usual_rmse_pct(test.temperature_c, validation) if validation else math.inf
    if rmse_pct > max(factor * usual_pct, usual_pct + _LEAST_DRIFT_PCT):
        signs.append(f"RMSE is {rmse_pct:.2f} points, against {usual_pct:.2f} in validation")
    if test.metrics.coverage < _LOWEST_COVERAGE:
        signs.append(f"the 95% interval covers {test.metrics.coverage:.0%} of the time")
    if validation and test.outside_training_range > _MOST_OUTSIDE_RANGE:
        signs.append(f"{test.outside_training_range:.0%} of the time is outside the training range")
    return signs


def _usual_rmse_pct(temperature_c: float | None, validation: Evaluation) -> float:
    """A cold test is held to the error in the cold, but none to less than the overall error."""
    by_temperature = {
        group.temperature_c: group.metrics.rmse_pct
        for group in validation.by_temperature
        if group.temperature_c is not None
    }
    if temperature_c is None or not by_temperature:
        return validation.overall.rmse_pct
    nearest_c = min(by_temperature, key=lambda c: abs(c - temperature_c))
    return max(by_temperature[nearest_c], validation.overall.rmse_pct)
