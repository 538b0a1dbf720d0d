"""The conditions that a set of tests covers."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from socpipe.evaluation.results import C_RATE_EDGES, SOC_BANDS, TEMPERATURE_BAND_C, Condition, Load
from socpipe.history import LabelledTest
from socpipe.history.cycles import LEAST_SWING
from socpipe.signals import phase_rows, time_weights_s

# So that a test at 1C, or at 10 °C, does not count as one beyond it.
_C_RATE_SLACK = 1.05
_LEAST_STEP_C_RATE = 0.1
_LOOK_S, _CHANGE_SHARE, _LEAST_CHANGE_C_RATE, _FEWEST_CHANGES = 10.0, 0.2, 0.03, 12


def conditions_of(tests: Iterable[LabelledTest]) -> list[Condition]:
    """The labelled time in each band of phase, SoC, temperature and current that has any."""
    if not (each := [_summed(_bands_of_rows(test)) for test in tests]):
        return []
    total = _summed(pl.concat(each)).with_columns(pl.col("duration_s").round(1))
    return [Condition(**row) for row in total.iter_rows(named=True)]


def _bands_of_rows(test: LabelledTest) -> pl.DataFrame:
    signals, weights_s = test.signals, time_weights_s(test.signals.time_s)
    # Of the young cell, or a 1C test would pass for a heavier one as the cell fades.
    c_rate = signals.current_a * test.capacity_share / test.capacity_ah
    before = np.searchsorted(signals.time_s, signals.time_s - _LOOK_S * 1.01)
    warmth = np.round(signals.temperature_c.clip(-100, 200) / TEMPERATURE_BAND_C)
    phases = phase_rows(c_rate, weights_s)
    bands = {
        "phase": pl.Series(list(phases)).gather(np.argmax(list(phases.values()), axis=0)),
        "soc_band": np.floor(test.reference_soc * SOC_BANDS).clip(0, SOC_BANDS - 1),
        "temperature_c": warmth * TEMPERATURE_BAND_C,
        "c_rate_band": np.searchsorted(C_RATE_EDGES[1:-1], c_rate / _C_RATE_SLACK),
        "follows_a_step": np.abs(c_rate - c_rate[before]) > _LEAST_STEP_C_RATE,
        "duration_s": weights_s,
    }
    counts = test.labelled & np.isfinite(c_rate) & (weights_s > 0)
    return pl.DataFrame(bands, nan_to_null=True).filter(counts)


def _summed(bands: pl.DataFrame) -> pl.DataFrame:
    return bands.group_by(pl.exclude("duration_s"), maintain_order=True).sum()


def load_of(test: LabelledTest) -> Load:
    """A load varies if it changes often with no rest or charge between, unlike a pulse test's."""
    time_s, c_rate = test.signals.time_s, np.nan_to_num(test.signals.current_a) / test.capacity_ah
    weights_s = time_weights_s(time_s)
    driving = phase_rows(c_rate, weights_s)["driving"] & test.labelled
    if (weights_s * driving) @ np.maximum(-c_rate, 0) < 3600 * LEAST_SWING:
        return "charges"
    rows = np.flatnonzero(driving & (np.diff(time_s // _LOOK_S, prepend=-1) > 0))
    least = max(_CHANGE_SHARE * np.abs(c_rate[rows]).mean(), _LEAST_CHANGE_C_RATE)
    has_changed = np.abs(np.diff(c_rate[rows], prepend=0)) > least
    changes = np.bincount(np.cumsum(~driving)[rows], has_changed).max()
    return "varying loads" if changes >= _FEWEST_CHANGES else "steady or pulsed discharges"
