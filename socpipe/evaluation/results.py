"""What an evaluation finds, as plain data for JSON, the gate and the report.

Every `_pct` is in percentage points of SoC; SoC itself and coverage are fractions.
"""

import math
from statistics import fmean
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from socpipe.arrays import Array, Rows
from socpipe.signals import Phase

SCORING_METHOD = 7
"""Scores compare only within one method. Raise it when a stored model would score otherwise."""
LONG_RUN, UNKNOWN_START = "long run", "unknown start"
OWN_SENSORS, ALL_STATED, FIELD_FAULT = "your sensors", "all of [sensors] together", "field fault"
Load = Literal["varying loads", "steady or pulsed discharges", "charges"]
ROOM_C = 25.0
SOC_BANDS = 10
TEMPERATURE_BAND_C = 5.0
C_RATE_EDGES = (-math.inf, -5, -3, -2, -1, -0.5, -0.1, -0.01, 0.01, 0.1, 0.5, 1, 2, math.inf)


class Result(BaseModel):
    model_config = ConfigDict(frozen=True)


class Metrics(Result):
    """Means over time. Over several tests, the mean of the tests' own, but the maximum error."""

    rmse_pct: float
    mae_pct: float
    max_error_pct: float
    r2: float | None
    """None where the reference does not vary."""
    nrmse_pct: float | None
    """Root mean square of error / reference (Aryal et al.), where the reference is above 1%."""
    mape_pct: float | None
    """Mean of |error| / reference, over the same rows."""
    coverage: float
    interval_width_pct: float
    interval_score_pct: float | None = None
    """The width, plus 40 times the distance by which it misses (Gneiting and Raftery 2007)."""
    sure_and_wrong: float | None = None
    """The share of time over 3 points off and outside the interval, with no flag raised."""


class Trace(Result):
    """Some of a test's labelled rows, its worst one among them, for plotting."""

    time_s: list[float]
    reference_soc: list[float]
    soc: list[float]
    soc_lower: list[float]
    soc_upper: list[float]


class ScoredTest(Result):
    name: str
    temperature_c: float | None
    metrics: Metrics
    outside_training_range: float
    """The share of time with an input beyond what the model was trained on."""
    trace: Trace
    load: Load | None = None
    """None in the scores of an earlier method."""
    c_rate: tuple[float, float] = (0.0, 0.0)
    settled_error_pct: float = 0.0
    """The largest error after the first minute. Before that, the interval alone is judged."""


class TemperatureScore(Result):
    temperature_c: float | None
    tests: int
    metrics: Metrics


class PhaseScore(Result):
    phase: Phase
    duration_s: float
    metrics: Metrics
    """Each test weighs as much as the time that it spends in this phase."""


class Condition(Result):
    """The time that some tests spend in one band of SoC, temperature and current."""

    phase: Phase
    soc_band: int
    temperature_c: float | None
    """The middle of the band."""
    c_rate_band: int
    """From this place in `C_RATE_EDGES` to the next."""
    duration_s: float
    follows_a_step: bool = False
    """Whether the current has just changed, which alone shows the fast resistance."""


class SocBandScore(Result):
    soc_from: float
    soc_to: float
    rmse_pct: float


class CalibrationPoint(Result):
    nominal: float
    observed: float


class StressScore(Result):
    case: str
    """Readable as it stands, such as "start at 60%"."""
    family: str
    """What the case varies, such as "unknown start" or "current offset"."""
    metrics: Metrics


class ShownFor(Result):
    """What held-out tests cover. The ranges are those of the loads that vary, if there are any."""

    loads: list[Load]
    c_rate: tuple[float, float]
    temperatures_c: list[float]
    """Empty if the logs have none."""
    soc: tuple[float, float]
    unknown_starts: bool
    reference: str

    def __str__(self) -> str:
        ends_c = dict.fromkeys(f"{c:g}" for c in self.temperatures_c[:1] + self.temperatures_c[-1:])
        rates = dict.fromkeys(f"{c_rate:+.2g}C" if c_rate else "rest" for c_rate in self.c_rate)
        return (
            f"{' and '.join(self.loads)}, {' to '.join(rates)}, "
            f"at {' to '.join(ends_c) + ' °C' if ends_c else 'an unknown temperature'}, "
            f"from {self.soc[1]:z.0%} to {self.soc[0]:z.0%} SoC, "
            f"{'with' if self.unknown_starts else 'without'} unknown starts, "
            f"against {self.reference}"
        )


class Consistency(Result):
    """How a model's circuit agrees with held-out logs that have no label. It is no error of SoC."""

    tests: int
    voltage_rmse_mv: float
    count_miss_pct: float | None
    """Between the counted charge and what the voltage shows, from a stretch's start to its end."""

    def __str__(self) -> str:
        miss = self.count_miss_pct
        return (
            f"On held-out logs without labels ({self.tests:,}), its voltage is off by "
            f"{self.voltage_rmse_mv:.1f} mV RMS"
            + (
                ". They are too flat or too short to check its counts."
                if miss is None
                else f", and its counts close within {miss:.1f} points RMS."
            )
        )


class Evaluation(Result):
    """One estimator on one set of tests."""

    overall: Metrics
    tests: list[ScoredTest]
    by_temperature: list[TemperatureScore]
    by_soc: list[SocBandScore]
    calibration: list[CalibrationPoint]
    stress: list[StressScore]
    field: list[StressScore] = []
    """The product's own sensors, and faults in the field. No mean or selection score has them."""
    by_phase: list[PhaseScore] = []
    method: int = 1

    @property
    def is_current(self) -> bool:
        return self.method == SCORING_METHOD

    @property
    def stressed_rmse_pct(self) -> float | None:
        """The mean of the stress cases that are made from one test at a time."""
        return self._mean_rmse_pct(long_runs=False)

    @property
    def long_run_rmse_pct(self) -> float | None:
        return self._mean_rmse_pct(long_runs=True)

    @property
    def selection_score_pct(self) -> float:
        """What champions are chosen by: clean, stressed and long-run RMSE, in equal parts."""
        parts = (self.overall.rmse_pct, self.stressed_rmse_pct, self.long_run_rmse_pct)
        return fmean(part for part in parts if part is not None)

    def _mean_rmse_pct(self, long_runs: bool) -> float | None:
        cases = [s.metrics.rmse_pct for s in self.stress if (s.family == LONG_RUN) == long_runs]
        return fmean(cases) if cases else None


class CellTables(Result):
    """What a model's ECM says of the cell. Each table is [temperature][soc]."""

    soc: list[float]
    temperatures_c: list[float | None]
    """One None for a model that does without temperature."""
    tested: list[list[bool]]
    """False where no test showed the open-circuit voltage, so that it is the prior's."""
    tested_by_table: dict[str, list[list[bool]]] = {}
    """The same for the hysteresis and each resistance."""
    ocv_v: list[list[float]]
    hysteresis_v: list[list[float]]
    """A rested cell is this much above `ocv_v` after a charge, and below it after a discharge."""
    discharge_a: float
    charge_a: float
    """The currents of the pulses. A table is None if training had no current in its direction."""
    discharge_10s_ohm: list[list[float]] | None
    discharge_600s_ohm: list[list[float]] | None
    charge_10s_ohm: list[list[float]] | None

    @property
    def room_row(self) -> int:
        """The row whose temperature is nearest to a room's."""
        distances_c = [0 if c is None else abs(c - ROOM_C) for c in self.temperatures_c]
        return distances_c.index(min(distances_c))


def extreme_rows(time_s: Array, values: Array, most: int) -> Rows:
    """At most `most` rows, in order: the ends, and the least and greatest value of each stretch.

    Half of the stretches are equal in rows and half in time, so that neither a thinly logged
    charge nor a short, densely logged pulse is crowded out. `values` must have no NaN.
    """
    count, stretches = len(values), max(most // 4 - 1, 1)
    if count <= most:
        return np.arange(count)
    by_rows = np.arange(stretches) * count // stretches
    by_time = np.searchsorted(time_s, np.linspace(time_s[0], time_s[-1], stretches, endpoint=False))
    starts = np.union1d(by_rows, by_time[by_time < count])
    lengths = np.diff(starts, append=count)
    rows = [np.array([0, count - 1])]
    for extreme in (np.minimum, np.maximum):
        reached = np.flatnonzero(values == extreme.reduceat(values, starts).repeat(lengths))
        rows.append(reached[np.searchsorted(reached, starts)])
    return np.unique(np.concatenate(rows))
