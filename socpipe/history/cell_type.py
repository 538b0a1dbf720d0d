"""Telling a test of another type of cell from one that is only older, colder or driven harder."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, mode

import numpy as np

from socpipe.arrays import Array
from socpipe.history.groups import grouped

_DEPTHS = np.linspace(0, 1, 21)
_STEP_S, _TIME_CONSTANTS_S = 10.0, (30.0, 300.0)
_LEAST_DEPTH, _LEAST_C_RATE_SPREAD, _LARGEST_RESIDUAL_V = 0.4, 0.12, 0.015
_SAME_LIMIT_V = 0.08
_WARM_C, _LIKE_TEMPERATURE_C = 25.0, 7.5
_MOST_COMPARED = 16
# Two types can differ by no more than a cell does from its aged self. So a change of capacity is
# allowed for only in logs from a known source. Each pair is the scales, and the RMS difference.
_KNOWN_SOURCE, _NEW_SOURCE = (np.geomspace(0.5, 2, 71), 0.035), (np.array([0.99, 1, 1.01]), 0.022)


@dataclass(frozen=True, eq=False)
class Specimen:
    """What a test shows of its cell."""

    source: tuple[str, ...]
    """Its format and columns, which stand for the rig."""
    folder: str
    limit_v: float | None
    """None unless it reaches a full charge."""
    temperature_c: float | None
    ocv_v: Sequence[float | None]
    has_had_a_role: bool
    is_vouched_for: bool


def open_circuit_v(
    time_s: Array, voltage_v: Array, c_rate: Array, soc: Array
) -> list[float | None]:
    """At every 5% below full, by least squares on the deepest discharge, short of its knee:

        V = OCV(depth) + R0(depth) I + R1 lag(I, 30 s) + R2 lag(I, 300 s)

    Empty if the load is too steady to tell resistance from OCV, or if the circuit does not fit.
    """
    fall = np.nan_to_num(np.fmax.accumulate(soc) - soc)
    stop = int(np.argmax(fall >= 0.85 * fall.max()))
    start = int(np.flatnonzero(fall[: stop + 1] <= 1e-4)[-1]) if stop else 0
    edges_s = np.arange(time_s[start], time_s[stop], _STEP_S)
    if fall.max() < _LEAST_DEPTH or not 30 < len(edges_s) < 20_000:
        return []

    def means(values: Array) -> Array:
        at_s, own = time_s[start : stop + 1], values[start : stop + 1]
        area = np.r_[0, np.cumsum(np.diff(at_s) * (own[1:] + own[:-1]) / 2)]
        return np.asarray(np.diff(np.interp(edges_s, at_s, area)) / _STEP_S)

    def ramps(knots: Array) -> Array:
        return np.column_stack([np.interp(depth, knots, each) for each in np.eye(len(knots))])

    volts, load, depth = means(voltage_v), means(c_rate), 1 - means(soc)
    if not (np.isfinite(depth).all() and load[3:].std() > _LEAST_C_RATE_SPREAD):
        return []
    decays = (np.exp(-_STEP_S / tau_s * np.arange(200)) for tau_s in _TIME_CONSTANTS_S)
    lags = [np.convolve(load, decay / decay.sum())[: len(load)] for decay in decays]
    ohmic = ramps(np.linspace(0, depth.max(), 3)) * load[:, None]
    terms = np.column_stack([ramps(_DEPTHS), ohmic, *lags])
    bends = np.diff(np.eye(len(_DEPTHS), terms.shape[1]), 2, axis=0) * 0.01 * np.sqrt(len(load))
    fitted = np.linalg.lstsq(np.r_[terms, bends], np.r_[volts, np.zeros(len(bends))])[0]
    if (terms @ fitted - volts).std() > _LARGEST_RESIDUAL_V:
        return []
    seen = (max(depth.min(), 0.04) <= _DEPTHS) & (depth.max() >= _DEPTHS)
    return [
        round(float(v), 4) if is_seen else None for v, is_seen in zip(fitted, seen, strict=False)
    ]


def of_other_types(tests: Sequence[Specimen]) -> dict[Specimen, str]:
    """Each with the evidence. The type is that of earlier runs, or else of the commonest rig.

    A folder's tests from one rig are judged together, since a single curve may be a poor one.
    """
    own = [test for test in tests if test.has_had_a_role]
    own = own or max(grouped(tests, lambda test: test.source).values(), key=len, default=[])
    own += [test for test in tests if test.is_vouched_for]
    limits_v = [test.limit_v for test in own if test.limit_v]
    usual_v = {t.limit_v for t in own if t.limit_v and (t.has_had_a_role or t.is_vouched_for)}
    usual_v |= {mode(limits_v)} if limits_v else set()
    others = {
        test: f"it is full at {test.limit_v:g} V, and the other tests at {mode(limits_v):g} V"
        for test in tests
        if test.limit_v and usual_v and all(abs(test.limit_v - v) > _SAME_LIMIT_V for v in usual_v)
    }
    known, sources = set(own), {test.source for test in own}
    by_warmth = grouped((test for test in own if test.ocv_v), _warmth_c)
    curves = [test for alike in by_warmth.values() for test in alike[:_MOST_COMPARED]]
    newcomers = (test for test in tests if test not in known and test not in others)
    for (source, _), batch in grouped(newcomers, lambda test: (test.source, test.folder)).items():
        scales, allowed_v = _KNOWN_SOURCE if source in sources else _NEW_SOURCE
        judged = [test for test in batch if test.ocv_v][:_MOST_COMPARED]
        nearest_v = [v for test in judged if (v := _nearest_v(test, curves, scales)) < np.inf]
        if nearest_v and (apart_v := median(nearest_v)) > allowed_v:
            evidence = f"its open-circuit voltage is {1000 * apart_v:.0f} mV from the other tests'"
            others |= dict.fromkeys(batch, evidence)
    return others


def _nearest_v(test: Specimen, others: Sequence[Specimen], scales: Array) -> float:
    """The least RMS difference from a curve at a like temperature, over these scales of depth."""
    nearest_v, own_v = np.inf, np.array(test.ocv_v, float)
    for other in others:
        if abs(_warmth_c(test) - _warmth_c(other)) <= _LIKE_TEMPERATURE_C:
            curve_v = np.array(other.ocv_v, float)
            apart_v = np.interp(np.outer(scales, _DEPTHS), _DEPTHS, curve_v, right=np.nan) - own_v
            shared = apart_v[np.isfinite(apart_v).sum(axis=1) >= 6]
            nearest_v = np.sqrt(np.nanmean(shared**2, axis=1)).min(initial=nearest_v)
    return float(nearest_v)


def _warmth_c(test: Specimen) -> float:
    return _WARM_C if test.temperature_c is None else min(test.temperature_c, _WARM_C)
