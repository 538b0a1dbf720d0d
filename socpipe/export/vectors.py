"""Test vectors: a made-up discharge with every kind of bad sample, and what socpipe says of it."""

import numpy as np
import polars as pl

from socpipe.arrays import Array
from socpipe.runtime.chain import Runtime
from socpipe.runtime.estimator import Estimate, Estimator, spec_of
from socpipe.runtime.spec import Spec

SAMPLE_COLUMNS = ("voltage_v", "current_a", "temperature_c", "dt_s")
TOLERANCE = 0.001
"""How far an export may be from Python: 0.1 point."""

_ROWS, _ROWS_PER_PULSE, _ROWS_PER_STEP = 1200, 15, 5
_VOLTAGE, _CURRENT, _TEMPERATURE, _DT = range(4)


def probe(estimator: Estimator) -> Array:
    """(samples, SAMPLE_COLUMNS), with the voltage of one cell."""
    return _with_faults(_discharge(estimator), spec_of(estimator).sampling.max_gap_s).round(4)


def answers(spec: Spec, samples: Array) -> Array:
    runtime = Runtime(spec)
    return np.array([runtime.step(*sample) for sample in samples.tolist()])


def vectors_csv(estimator: Estimator) -> str:
    samples = probe(estimator)
    expected = answers(spec_of(estimator), samples)
    samples[:, _VOLTAGE] *= estimator.card.cells_in_series
    rows = np.c_[samples.round(4), expected.round(6)]
    table = pl.DataFrame(rows, schema=[*SAMPLE_COLUMNS, *Estimate._fields], orient="row")
    return table.write_csv(float_scientific=False)


def _discharge(estimator: Estimator) -> Array:
    """Pulses within the training range, unevenly sampled. It need not be a true cell's."""
    valid, random = estimator.card.valid_range, np.random.default_rng(0)
    pulses = random.uniform(*valid.current_a, _ROWS // _ROWS_PER_PULSE) / 2
    current_a = pulses.repeat(_ROWS_PER_PULSE)
    load = current_a / max(np.abs(current_a).max(), 1e-9)
    voltage_v = np.interp(np.linspace(0.9, 0.55, _ROWS) + 0.08 * load, (0, 1), valid.voltage_v)
    warmth = np.linspace(0.5, 0.7, _ROWS)
    temperature_c = np.interp(warmth, (0, 1), valid.temperature_c or (np.nan, np.nan))
    periods = random.choice([0.5, 1.0, 1.0, 1.5], _ROWS)
    dt_s = (periods * spec_of(estimator).sampling.step_s / _ROWS_PER_STEP).round(3)
    return np.column_stack([voltage_v, current_a, temperature_c, dt_s])


def _with_faults(samples: Array, max_gap_s: float) -> Array:
    samples[0, _VOLTAGE] = samples[1, _TEMPERATURE] = np.nan
    samples[100:103, _VOLTAGE] = np.nan, np.inf, 100 * samples[100, _VOLTAGE]
    samples[200:203, _CURRENT] = np.nan, -np.inf, 1e9
    samples[300:320, _TEMPERATURE] = np.repeat([np.nan, 850.0], 10)
    samples[400:404, _DT] = np.nan, -1.0, 0.0, np.inf
    # A gap that is bridged, a long rest, and a long gap under load, which makes a cold start.
    samples[[600, 800, 1000], _DT] = max_gap_s / 2, 20 * max_gap_s, 2 * max_gap_s
    samples[790:810, _VOLTAGE], samples[790:810, _CURRENT] = samples[790, _VOLTAGE], 0.0
    samples[1000, _CURRENT] = samples[:200, _CURRENT].min()
    return samples
