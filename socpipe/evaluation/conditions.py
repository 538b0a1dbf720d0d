"""The conditions that a set of tests covers, and which further test would help most."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from socpipe.evaluation.results import C_RATE_EDGES, SOC_BANDS, TEMPERATURE_BAND_C, Condition
from socpipe.history import LabelledTest
from socpipe.history.phases import PHASES, SHORTEST_PHASE_S, phase_rows, time_weights_s

_UNKNOWN_BAND = -99
# So that a test at 1C, or at 10 °C, does not count as one beyond it.
_C_RATE_SLACK = 1.05
_ENOUGH_S = 60.0

_Region = Callable[[Condition], bool]


def conditions_of(tests: Iterable[LabelledTest]) -> list[Condition]:
    """The labelled time in each band of phase, SoC, temperature and current that has any."""
    seconds: dict[tuple[int, ...], float] = defaultdict(float)
    for test in tests:
        signals, weights_s = test.signals, time_weights_s(test.signals.time_s)
        # Of the young cell, or a 1C test would pass for a heavier one as the cell fades.
        c_rate = signals.current_a * test.capacity_share / test.capacity_ah
        temperature_band = np.round(signals.temperature_c.clip(-100, 200) / TEMPERATURE_BAND_C)
        rows = test.labelled & np.isfinite(c_rate)
        bands = np.array(
            [
                np.argmax(list(phase_rows(c_rate, weights_s).values()), axis=0)[rows],
                (test.reference_soc[rows] * SOC_BANDS).clip(0, SOC_BANDS - 1),
                np.nan_to_num(temperature_band[rows], nan=_UNKNOWN_BAND) - _UNKNOWN_BAND,
                np.searchsorted(C_RATE_EDGES[1:-1], c_rate[rows] / _C_RATE_SLACK),
            ],
            dtype=np.int64,
        )
        shape = (len(PHASES), SOC_BANDS, -2 * _UNKNOWN_BAND, len(C_RATE_EDGES) - 1)
        totals_s = np.bincount(np.ravel_multi_index(tuple(bands), shape), weights_s[rows])
        for cell in np.flatnonzero(totals_s):
            seconds[tuple(map(int, np.unravel_index(cell, shape)))] += totals_s[cell]
    return [
        Condition(
            phase=PHASES[phase],
            soc_band=soc,
            temperature_c=(warmth + _UNKNOWN_BAND) * TEMPERATURE_BAND_C if warmth else None,
            c_rate_band=current,
            duration_s=round(duration_s, 1),
        )
        for (phase, soc, warmth, current), duration_s in sorted(seconds.items())
    ]


def missing_tests(training: Sequence[Condition], held_out: Sequence[Condition] = ()) -> list[str]:
    """What training lacks, the most useful first: above all, what the held-out tests do meet."""

    def met(region: _Region, conditions: Sequence[Condition], least_s: float) -> bool:
        return sum(each.duration_s for each in conditions if region(each)) >= least_s

    missing = []
    for ladder in _ladders(training):
        # The first rung that is missing says it all: no charge below 10 °C, so none below 0 °C.
        for words, region, least_s in ladder:
            if not met(region, training, least_s):
                missing.append((not met(region, held_out, least_s), words))
                break
    return [words for _, words in sorted(missing, key=lambda each: each[0])]


def _ladders(training: Sequence[Condition]) -> Iterator[list[tuple[str, _Region, float]]]:
    """In order of use to an estimator. Each ladder leads from mild conditions to harsh ones."""

    def phase(name: str, words: str) -> tuple[str, _Region, float]:
        return words, lambda c: c.phase == name, SHORTEST_PHASE_S

    def colder(name: str, noun: str, limit_c: int) -> tuple[str, _Region, float]:
        return (
            f"no {noun} below {limit_c} °C",
            lambda c: c.phase == name and c.temperature_c is not None and c.temperature_c < limit_c,
            SHORTEST_PHASE_S,
        )

    def heavier(c_rate: int) -> tuple[str, _Region, float]:
        return (
            f"no discharge current above {c_rate}C",
            lambda c: C_RATE_EDGES[c.c_rate_band + 1] <= -c_rate,
            _ENOUGH_S,
        )

    def emptier(band: int) -> tuple[str, _Region, float]:
        return f"no SoC below {band / SOC_BANDS:.0%}", lambda c: c.soc_band < band, _ENOUGH_S

    has_temperature = any(c.temperature_c is not None for c in training)
    cold = (20, 10) if has_temperature else ()
    yield [phase("charging", "no charge"), *(colder("charging", "charge", c) for c in cold)]
    yield [phase("driving", "no discharge"), *(colder("driving", "discharge", c) for c in cold)]
    yield [heavier(1), heavier(2)]
    yield [emptier(5), emptier(2)]
    yield [
        (
            "no rest of five minutes between 20% and 80% SoC",
            lambda c: c.phase == "resting" and 2 <= c.soc_band < 8,
            SHORTEST_PHASE_S,
        )
    ]
    yield [
        ("no log with a temperature", lambda c: c.temperature_c is not None, _ENOUGH_S),
        ("no test above 35 °C", lambda c: (c.temperature_c or 0) > 35, SHORTEST_PHASE_S),
    ]
