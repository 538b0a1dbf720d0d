"""Logs as what identification fits: voltages, each with the circuit's terms and a weight.

The circuit's errors last for many minutes, so the voltages of a test are far from independent. The
likelihood of such an error has two parts, and so has this table. A *level* is a step's voltage, and
counts for a small share of one observation. A *change* is the difference from the step before, in
which the lasting error cancels. It is what tells the fast resistances apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.cell.model import term_count
from socpipe.history import LabelledTest
from socpipe.runtime.belief import Noise
from socpipe.runtime.compiled import compiled
from socpipe.runtime.ecm import (
    FIRST_OWN,
    FIRST_PAIR,
    HYSTERESIS,
    OHMIC,
    REFERENCE_C,
    SOC,
    Circuit,
    advance_state,
    lasting_pair,
    recent_load,
    rested_state,
    write_gap,
    write_terms,
)
from socpipe.runtime.resample import (
    AGE,
    CURRENT,
    ELAPSED,
    GAP,
    NO_CURRENT,
    NO_VOLTAGE,
    TEMPERATURE,
    VOLTAGE,
    Sampling,
    resample,
)
from socpipe.signals import IDLE_C_RATE

# The circuit's error is a new one after this long, or this much SoC. A change of this C-rate counts
# for this share of an observation.
_ERROR_S, _ERROR_SOC, _CHANGE_C_RATE, _CHANGE_WEIGHT = 3000.0, 0.05, 0.1, 0.05
_MOST_LEVELS, _MOST_CHANGES, _MOST_STRETCHES = 8000, 4000, 100
# The model is the young cell's: a faded one counts for less, and has more resistance.
_YOUNG_FADE = 0.08
_THIN_S, _SETTLED_C_RATE, _FORGOTTEN_S = 15.0, 0.05, 300.0
_MOST_LEADS = 6.0
FULL_SOC = 0.98


@dataclass(frozen=True)
class Observations:
    """Each field has a row for each observation."""

    voltage_v: Array
    terms: Array
    """Of a change, these two are differences."""
    is_level: Mask
    soc: Array
    """In mid-step. In a stretch without a label it is counted from zero, until it is placed."""
    is_labelled: Mask
    soc_change: Array
    weight: Array
    """The independent observations that it stands for."""
    temperature_c: Array
    current: Array
    load: Array
    """C-rates: the step's mean, and the recent root mean square."""
    state: Array
    """The circuit's, at the step's start."""
    fade: Array
    """The share of its capacity that the tested cell had lost."""
    cell: Rows
    stretch: Rows
    """A run of steps through which charge was counted, without a gap."""
    hours: Array
    charged: Array
    """Time, and charge taken in by lasting charges, since the stretch was fullest."""

    def __getitem__(self, rows: Rows | Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.soc)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @classmethod
    def at_rest(cls, circuit: Circuit, soc: Array, voltage_v: Array, weight: float) -> Self:
        """Of a cell at 25 °C, without hysteresis."""
        zero, yes, first = 0 * soc, np.ones(len(soc), bool), np.zeros(len(soc), np.intp)
        return cls(
            *(voltage_v, np.zeros((len(soc), term_count(circuit))), yes, soc, yes, zero),
            *(zero + weight, zero + REFERENCE_C, zero, zero, np.outer(soc, rested_state(circuit))),
            *(zero, first, first, zero, zero),
        )

    def sample(self, most: int) -> Self:
        """Evenly, each with a chance that goes with its weight."""
        chance = np.minimum(self.weight * min(most / max(self.weight.sum(), 1e-12), 60), 1.0)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 1e-9), prepend=0))
        return replace(self[rows], weight=self.weight[rows] / chance[rows])


def cell_names(tests: Sequence[LabelledTest]) -> list[str]:
    return sorted({test.cell or "" for test in tests})


def observe(tests: Sequence[LabelledTest], sampling: Sampling, circuit: Circuit) -> Observations:
    none = Observations.at_rest(circuit, np.empty(0), np.empty(0), 0.0)
    cells, levels, changes, stretches = cell_names(tests), [none], [none], 0
    for test in tests:
        level, change = _observe(test, sampling, circuit, cells.index(test.cell or ""), stretches)
        stretches = int(level.stretch.max(initial=stretches)) + 1
        levels.append(level.sample(_MOST_LEVELS))
        changes.append(change.sample(_MOST_CHANGES))
    # Tests through long leads, beside others without, show the rig and not the cell.
    steps_v = np.array([_step_v(change) for change in changes])
    usual_v = np.nanquantile(steps_v, 0.25, method="lower") if (steps_v > 0).any() else np.inf
    sound = np.flatnonzero(~(steps_v > _MOST_LEADS * usual_v))
    level, change = (Observations.joined([parts[k] for k in sound]) for parts in (levels, changes))
    # Each stretch without a label has an unknown of its own, so only the weightiest are kept.
    weights = np.bincount(level.stretch, level.weight * ~level.is_labelled, stretches)
    kept = np.argsort(-weights)[: min(_MOST_STRETCHES, np.count_nonzero(weights >= 1))]
    seen = Observations.joined(
        [
            part[part.is_labelled | np.isin(part.stretch, kept)].sample(most)
            for part, most in ((level, _MOST_LEVELS), (change, _MOST_CHANGES))
        ]
    )
    for rows, first in ((seen.is_labelled, 0), (~seen.is_labelled, _MOST_STRETCHES)):
        seen.stretch[rows] = first + _in_groups(seen.stretch[rows])
    return replace(seen, stretch=np.unique(seen.stretch, return_inverse=True)[1])


def _step_v(changes: Observations) -> float:
    """How far the voltage steps for each C-rate, at 25 °C. NaN if the load never steps."""
    steps = changes[np.abs(changes.terms[:, OHMIC]) > _SETTLED_C_RATE / 2]
    step_v = np.median(steps.voltage_v / steps.terms[:, OHMIC]) if len(steps) else np.nan
    return float(step_v if step_v > 0 else np.nan)


def _in_groups(numbers: Rows) -> Rows:
    """Each has unknowns of its own in the fit. If there are many, neighbours share them."""
    distinct, rank = np.unique(numbers, return_inverse=True)
    return rank * min(len(distinct), _MOST_STRETCHES) // max(len(distinct), 1)


def _observe(
    test: LabelledTest, sampling: Sampling, circuit: Circuit, cell: int, first_stretch: int
) -> tuple[Observations, Observations]:
    resampled, time_s = resample(test.signals, sampling), test.signals.time_s
    steps, label = resampled.steps, resampled.at_step_ends(test.reference_soc, test.capacity_ah)
    current = steps[:, CURRENT] / circuit.capacity_ah
    rise = steps[:, CURRENT] * steps[:, ELAPSED] / (3600 * test.capacity_ah)
    stretch, starts = np.cumsum(steps[:, AGE] == 0) - 1, np.flatnonzero(steps[:, AGE] == 0)
    is_labelled = np.bincount(stretch, np.isfinite(label))[stretch] > 0
    soc = np.where(is_labelled, label, np.cumsum(rise) - np.cumsum(rise)[starts][stretch])
    # What went before a start under load is unknown, unless the cell was full.
    is_busy = ((np.abs(current[starts]) > IDLE_C_RATE) & ~(label[starts] > FULL_SOC))[stretch]
    usual = is_busy * (np.bincount(stretch, current) / np.bincount(stretch))[stretch]
    terms, state, load = run_circuit(circuit, steps, label, usual)
    fade = max(1 - test.capacity_share, 0.0)
    terms[:, OHMIC:] *= 1 + Noise().resistance_per_fade * fade

    fullness = np.split(np.nan_to_num(label.clip(max=0.995), nan=-np.inf), starts[1:])
    anchors = starts + np.array([np.argmax(part) for part in fullness])
    is_charge = terms[:, FIRST_PAIR + 2 * lasting_pair(circuit)] > 0
    totals = np.cumsum([steps[:, ELAPSED] / 3600, np.maximum(rise, 0) * is_charge], axis=1)
    hours, charged = totals - totals[:, anchors[stretch]]

    # A thin log misses what follows a change of current.
    row = np.searchsorted(resampled.step_of_row, np.arange(len(steps)))
    thinness = np.maximum((time_s[row] - time_s[np.maximum(row - 1, 0)]) / _THIN_S - 1, 0)
    unsettled = np.abs(current[:, None] - state[:, FIRST_OWN:][:, :2]).sum(axis=1)
    trust = np.isfinite(soc) / (1 + (thinness * unsettled / _SETTLED_C_RATE) ** 2)
    trust *= steps[:, NO_VOLTAGE] + steps[:, NO_CURRENT] == 0
    trust /= (1 + (fade / _YOUNG_FADE) ** 2) ** 2
    trust *= np.where(is_busy | ~is_labelled, -np.expm1(-steps[:, AGE] / _FORGOTTEN_S), 1.0)
    weight = steps[:, ELAPSED] / _ERROR_S + np.abs(rise) / _ERROR_SOC + 0.3 * (steps[:, AGE] == 0)
    level = Observations(
        *(steps[:, VOLTAGE], terms, np.ones(len(steps), bool)),
        *(soc - (1 - circuit.read_at) * rise, is_labelled, 0 * rise),
        *(np.minimum(weight, 1.0) * trust, steps[:, TEMPERATURE], current, load, state),
        *(
            np.full(len(steps), fade),
            np.full(len(steps), cell),
            stretch + first_stretch,
            hours,
            charged,
        ),
    )

    by_v, by_terms, by_soc = (
        np.diff(x, axis=0, prepend=x[:1]) for x in (level.voltage_v, terms, level.soc)
    )
    size = np.abs(by_terms[:, OHMIC]) + np.abs(by_terms[:, FIRST_PAIR + 2])
    weight = _CHANGE_WEIGHT * np.minimum(size / _CHANGE_C_RATE, 1) * min(sampling.step_s / 10, 1)
    weight *= np.minimum(trust, np.roll(trust, 1)) * (steps[:, AGE] > 0)
    weight *= thinness + np.roll(thinness, 1) == 0
    change = replace(level, voltage_v=by_v, terms=by_terms, soc_change=by_soc, weight=weight)
    return level, replace(change, is_level=~level.is_level)


def run_circuit(
    circuit: Circuit, steps: Array, soc: Array, earlier: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """For each step: the terms, the state at its start, and the recent load.

    `earlier` is the C-rate that is taken to have gone before a cold start.
    """
    terms, states = np.empty((len(steps), term_count(circuit))), rested_state(circuit)
    states, load = np.tile(states, (len(steps), 1)), np.empty(len(steps))
    states[:, FIRST_OWN:] = np.reshape(earlier, (-1, 1))
    _run_circuit(circuit, steps, soc, terms, states, load)
    return terms, states, load


@compiled
def _run_circuit(
    circuit: Circuit, steps: Array, soc: Array, terms: Array, states: Array, load: Array
) -> None:
    state, gap = np.zeros(states.shape[1]), np.empty(steps.shape[1])
    for row, step in enumerate(steps):
        if step[GAP] > 0:
            write_gap(step, gap)
            advance_state(circuit, state, gap)
        if step[AGE] == 0 and (step[GAP] == 0 or abs(soc[row] - soc[row - 1]) >= 0.02):
            for k in range(len(state)):
                state[k] = states[row, k]
            state[HYSTERESIS] = 1.0 if soc[row] > FULL_SOC else -1.0
        write_terms(circuit, state, step, terms[row])
        load[row], state[SOC] = recent_load(circuit, state, step), soc[row]
        for k in range(len(state)):
            states[row, k] = state[k]
        advance_state(circuit, state, step)
