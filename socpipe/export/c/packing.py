"""How few bits a model needs, judged by its answers with rounded tables."""

from dataclasses import replace

import numpy as np

from socpipe.arrays import Array
from socpipe.cell.tables import service_steps
from socpipe.export import vectors
from socpipe.export.c.program import Program
from socpipe.export.c.tables import step_of
from socpipe.runtime.chain import Runtime, run_stages
from socpipe.runtime.resample import STEP_WIDTH, TEMPERATURE, VOLTAGE
from socpipe.runtime.spec import Spec
from socpipe.runtime.stage import OUT_HALF_WIDTH, OUT_SOC
from socpipe.training.episodes import Episodes
from socpipe.training.simulated_drives import simulate_episodes

_PIECES, _PIECE_ROWS, _DAMPING = 60, 150, 0.01
_DRIVES, _DRIVE_STEPS = 60, 400
_MOST_MOVED = 0.5 * vectors.TOLERANCE


def with_fewest_bits(program: Program, samples: Array) -> Program:
    """Packed tables, or else floats, or else mixed precision."""
    drives = _simulated_drives(program)

    def answers(spec: Spec) -> Array:
        outputs = run_stages((*spec.core, spec.interval), drives)
        estimates = outputs[:, [OUT_SOC]] + outputs[:, [OUT_HALF_WIDTH]] * (0, -1, 1)
        return np.vstack([vectors.answers(spec, samples), estimates.clip(0, 1)])

    if not any(stage.magnifies_rounding for stage, _ in program.spec.stages):
        exact = answers(program.spec)
        for bits in (8, 12, 16, None):
            spec = _with_recurrence_rounded(program.spec, samples) if bits == 8 else program.spec
            trial = replace(program, spec=spec, weight_bits=bits)
            if np.abs(answers(trial.spec_as_read) - exact).max() < _MOST_MOVED:
                return trial
    return replace(program, precision="mixed")


def _simulated_drives(program: Program) -> Array:
    """Steps from unknown starts, all over the valid range, of cells that differ from the circuit as
    much as it allows. A filter that is unsure there magnifies what the test vectors do not show."""
    ecm, valid = getattr(program.spec.core[-1], "ecm", None), program.card.valid_range
    if ecm is None:
        return np.zeros((0, STEP_WIDTH))
    steps = service_steps(ecm.circuit, step_s := program.spec.sampling.step_s)
    known_c = valid.temperature_c or [program.spec.sampling.assumed_temperature_c] * 2
    steps[:, VOLTAGE] = np.linspace(*valid.voltage_v, len(steps))
    steps[:, TEMPERATURE] = np.linspace(*known_c, len(steps))
    usual, lasting_s = Episodes(steps, np.linspace(0, 1, len(steps))), step_s * _DRIVE_STEPS
    random = np.random.default_rng(0)
    return simulate_episodes(ecm, usual, np.full(_DRIVES, lasting_s), step_s, random).steps


def _with_recurrence_rounded(spec: Spec, samples: Array) -> Spec:
    runtime, hidden = Runtime(replace(spec, core=spec.core[:1])), []
    if "gru.hidden" not in runtime.arrays:
        return spec
    state = runtime.arrays["gru.hidden"]
    for sample in _varied(samples, spec).tolist():
        runtime.step(*sample)
        hidden.append(state.astype(float))
    changed = {}
    for layer, states in enumerate(np.stack(hidden, axis=1)):
        weights = spec.values[name := f"gru.layers.{layer}.state.weight"]
        changed[name] = rounded_to_8_bits(weights, states[:, : weights.shape[1]])
    return spec.with_values(changed)


def _varied(samples: Array, spec: Spec) -> Array:
    """Pieces of the samples, each from a cold start, all over the training range."""
    random, (lowest, highest, _) = np.random.default_rng(0), spec.interval.ranges.T
    pieces = []
    for first in random.integers(len(samples) - _PIECE_ROWS, size=_PIECES):
        piece = samples[first : first + _PIECE_ROWS] * (1, random.random(), 1, 1)
        piece[:, 0] += random.uniform(-0.3, 0.25) * (highest[0] - lowest[0])
        piece[:, 2], piece[0, 3] = random.uniform(lowest[2], highest[2]), 1e5
        pieces.append(piece)
    return np.vstack(pieces)


def rounded_to_8_bits(weights: Array, inputs: Array) -> Array:
    """Column by column. The columns still to come make up for each one's rounding error, as far as
    their `inputs` go together with its own (Frantar et al. 2023)."""
    products = inputs.T @ inputs
    products += (_DAMPING * products.diagonal().mean() + 1e-12) * np.eye(len(products))
    amends = np.linalg.cholesky(np.linalg.inv(products)).T
    left = weights.astype(float)
    for k in range(len(amends)):
        step = step_of(left[:, k], 8)
        rounded = step * np.round(left[:, k] / step)
        left[:, k:] -= np.outer((left[:, k] - rounded) / amends[k, k], amends[k, k:])
    return left
