"""How few bits a model's weights need, judged by its answers to the test vectors."""

from dataclasses import replace

import numpy as np

from socpipe.arrays import Array
from socpipe.export import vectors
from socpipe.export.c.program import Program
from socpipe.export.c.tables import step_of
from socpipe.runtime.chain import Runtime
from socpipe.runtime.spec import Spec

_PIECES, _PIECE_ROWS, _DAMPING = 60, 150, 0.01
_MOST_MOVED = 0.4 * vectors.SINGLE_TOLERANCE


def packed(program: Program, samples: Array) -> Program:
    exact = vectors.answers(program.spec, samples)
    for bits in (8, 12, 16):
        spec = _with_recurrence_rounded(program.spec, samples) if bits == 8 else program.spec
        trial = replace(program, spec=spec, weight_bits=bits)
        if np.abs(vectors.answers(trial.spec_as_read, samples) - exact).max() < _MOST_MOVED:
            return trial
    return program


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
