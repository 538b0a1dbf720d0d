"""Telling a test of another type of cell from one that is only older, colder or driven harder."""

from collections.abc import Collection, Sequence
from itertools import islice, product
from statistics import median, mode
from typing import TYPE_CHECKING

import numpy as np

from socpipe.arrays import Array, grouped
from socpipe.columns import NET_CAPACITY, UNIX_TIME
from socpipe.history.counting import Counted

if TYPE_CHECKING:
    from socpipe.history.join import CellTest

_DEPTHS = np.linspace(0, 1, 21)
_STEP_S, _TIME_CONSTANTS_S = 10.0, (30.0, 300.0)
_LEAST_DEPTH, _LEAST_C_RATE_SPREAD, _LARGEST_RESIDUAL_V = 0.4, 0.12, 0.015
_SAME_LIMIT_V, _SAME_CUT_OFF_V = 0.08, 0.55
_WARM_C, _LIKE_TEMPERATURE_C = 25.0, 7.5
# Cold lowers a fitted curve, since diffusion passes for OCV: by up to 40 mV from 25 °C to 0 °C.
_V_PER_C, _WIDEST_GAP_C = 0.001, 25.0
_MOST_COMPARED = 16
# Two types can differ by no more than a cell does from its aged self. So a change of capacity is
# allowed for only in logs from a known rig. Each pair is the scales, and the RMS difference.
_KNOWN_RIG, _NEW_RIG = (np.geomspace(0.5, 2, 71), 0.035), (np.array([0.99, 1, 1.01]), 0.03)


def open_circuit_v(batch: Counted, capacity_ah: float) -> tuple[float | None, ...]:
    """At every 5% into the deepest discharge, short of its knee, by least squares on

        V = OCV(depth) + R0(depth) I + R1 lag(I, 30 s) + R2 lag(I, 300 s)

    Empty if the load is too steady to tell resistance from OCV, or if the circuit does not fit.
    """
    time_s, fall = batch.time_s, np.maximum.accumulate(batch.charge_ah) - batch.charge_ah
    fall /= capacity_ah
    stop = int(np.argmax(fall >= 0.85 * fall.max()))
    start = int(np.flatnonzero(fall[: stop + 1] <= 1e-4)[-1])
    own, steps = slice(start, stop + 1), (time_s[stop] - time_s[start]) / _STEP_S
    if fall.max() < _LEAST_DEPTH or not 30 < steps < 20_000 or batch.lost_s[own][1:].any():
        return ()
    edges_s = np.arange(time_s[start], time_s[stop], _STEP_S)

    def means(values: Array) -> Array:
        area = np.cumsum(np.diff(time_s[own]) * (values[own][1:] + values[own][:-1]) / 2)
        return np.asarray(np.diff(np.interp(edges_s, time_s[own], np.r_[0, area])) / _STEP_S)

    def ramps(knots: Array) -> Array:
        return np.column_stack([np.interp(depth, knots, each) for each in np.eye(len(knots))])

    volts, load, depth = means(batch.voltage_v), means(batch.current_a) / capacity_ah, means(fall)
    if load[3:].std() < _LEAST_C_RATE_SPREAD:
        return ()
    decays = (np.exp(-_STEP_S / tau_s * np.arange(200)) for tau_s in _TIME_CONSTANTS_S)
    lags = [np.convolve(load, decay / decay.sum())[: len(load)] for decay in decays]
    ohmic = ramps(np.linspace(0, depth.max(), 3)) * load[:, None]
    terms = np.column_stack([ramps(_DEPTHS), ohmic, *lags])
    bends = np.diff(np.eye(len(_DEPTHS), terms.shape[1]), 2, axis=0)
    # A load that repeats itself hides R2, which then passes for OCV. Most cells' is about 0.7 R1.
    usual_r2 = np.r_[np.zeros(terms.shape[1] - 2), 0.7, -1]
    priors = np.r_[0.01 * bends, [0.05 * usual_r2]] * np.sqrt(len(load))
    fitted = np.linalg.lstsq(np.r_[terms, priors], np.r_[volts, np.zeros(len(priors))])[0]
    if (terms @ fitted - volts).std() > _LARGEST_RESIDUAL_V:
        return ()
    seen = (_DEPTHS > 0) & (depth.max() >= _DEPTHS)
    return tuple(
        round(v, 4) if seen[n] else None for n, v in enumerate(fitted[: len(seen)].tolist())
    )


def of_other_types(
    tests: "Sequence[CellTest]", had_roles: Collection[str]
) -> "dict[CellTest, str]":
    """Each with the evidence. The type is that of earlier runs, or else of the commonest rig."""
    earlier = [test for test in tests if any(id in had_roles for id in test.related_ids)]
    vouched = [test for test in tests if test.logs[0].facts.same_type]
    # Labels show a type best, so they decide which is the commonest.
    by_rig = grouped([test for test in tests if _is_ever_full(test)] or tests, rig_of)
    own = [*(earlier or max(by_rig.values(), key=len, default=[])), *vouched]
    others = {}
    if full := [test.limits for test in own if _is_ever_full(test)]:
        usual_v, cut_off_v = mode(each.max_v for each in full), min(each.min_v for each in full)
        accepted = {each for each in full if each.max_v == usual_v}
        accepted |= {test.limits for test in earlier + vouched if _is_ever_full(test)}
        kinds = {(each.max_v, each.is_phosphate) for each in accepted}
        for test in (test for test in tests if test not in earlier and test not in vouched):
            limits, top_v = test.limits, test.survey.highest_v
            if _is_ever_full(test) or limits.is_phosphate:
                if not any(
                    limits.is_phosphate if is_lfp else abs(limits.max_v - v) <= _SAME_LIMIT_V
                    for v, is_lfp in kinds
                ):
                    others[test] = f"it is full at {limits.max_v:g} V, and not {usual_v:g} V"
            elif top_v > max(v for v, _ in kinds) + 2 * _SAME_LIMIT_V:
                others[test] = f"it reaches {top_v:.2f} V, and the others {usual_v:g} V"
            elif limits.min_v + _SAME_CUT_OFF_V < cut_off_v < 0.75 * usual_v:
                others[test] = (
                    f"it runs down to {limits.min_v:g} V, and no other to below {cut_off_v:g} V"
                )

    judged = {*own, *others}
    newcomers = [test for test in tests if test not in judged]
    return others | _with_other_curves(newcomers, own)


def _with_other_curves(
    newcomers: "Sequence[CellTest]", own: "Sequence[CellTest]"
) -> "dict[CellTest, str]":
    """A folder's tests from one rig are judged together, since a single curve may be a poor one."""
    rigs, by_warmth = set(map(rig_of, own)), grouped(filter(_has_a_curve, own), _warmth_c)
    curves = [test for alike in by_warmth.values() for test in alike[:_MOST_COMPARED]]
    formats = {test.logs[0].format for test in own}
    others: dict[CellTest, str] = {}
    uncleared = []
    for (rig, _), batch in grouped(newcomers, lambda t: (rig_of(t), t.logs[0].folder)).items():
        scales, allowed_v = _KNOWN_RIG if rig in rigs else _NEW_RIG
        some = list(islice(filter(_has_a_curve, batch), _MOST_COMPARED))
        gap_c = min((_gap_c(*pair) for pair in product(some, curves)), default=np.inf)
        within_c = _LIKE_TEMPERATURE_C
        if batch[0].logs[0].format not in formats and gap_c > within_c:
            uncleared += batch
            within_c = min(gap_c, _WIDEST_GAP_C)
            allowed_v += _V_PER_C * within_c
        nearest_v = [v for t in some if (v := _nearest_v(t, curves, scales, within_c)) < np.inf]
        if nearest_v and (apart_v := median(nearest_v)) > allowed_v:
            evidence = f"its open-circuit voltage is {1000 * apart_v:.0f} mV from the other tests'"
            others |= dict.fromkeys(batch, evidence)
    names = {test.logs[0].format: test.name for test in others}
    return {
        test: f"it has the format of {name}, which is set aside"
        for test in uncleared
        if (name := names.get(test.logs[0].format))
    } | others


def rig_of(test: "CellTest") -> tuple[str, ...]:
    """A rig is known by the format and the columns of its logs, with dates or without.

    A counter tells nothing either: the reader adds one to a log from which it drops a row.
    """
    own = (name for name in test.survey.columns if name not in (UNIX_TIME, NET_CAPACITY))
    return test.logs[0].format, *own


def _is_ever_full(test: "CellTest") -> bool:
    return test.soc_range[1] >= 1


def _has_a_curve(test: "CellTest") -> bool:
    """Curves compare only if they begin at full."""
    deepest = max(test.cycles, key=lambda cycle: cycle.discharge_ah, default=None)
    return bool(test.survey.ocv_v and deepest and test.labels.at([deepest.peak])[0] > 0.98)


def _nearest_v(
    test: "CellTest", others: "Sequence[CellTest]", scales: Array, within_c: float
) -> float:
    """The least RMS difference from a curve at a like temperature, over these scales of depth."""
    nearest_v, own_v = np.inf, np.array(test.survey.ocv_v, float)
    for other in others:
        if _gap_c(test, other) <= within_c:
            curve_v = np.array(other.survey.ocv_v, float)
            apart_v = np.interp(np.outer(scales, _DEPTHS), _DEPTHS, curve_v, right=np.nan) - own_v
            shared = apart_v[np.isfinite(apart_v).sum(axis=1) >= 6]
            nearest_v = np.sqrt(np.nanmean(shared**2, axis=1)).min(initial=nearest_v)
    return float(nearest_v)


def _gap_c(test: "CellTest", other: "CellTest") -> float:
    return abs(_warmth_c(test) - _warmth_c(other))


def _warmth_c(test: "CellTest") -> float:
    return _WARM_C if test.temperature_c is None else min(test.temperature_c, _WARM_C)
