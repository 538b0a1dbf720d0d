"""How few bits a model needs, judged by its answers with rounded tables."""

from dataclasses import replace

import numpy as np

from socpipe.arrays import Array
from socpipe.cell.priors import OTHER, prior
from socpipe.cell.tables import service_steps, to_ecm
from socpipe.export import vectors
from socpipe.export.c.program import Program
from socpipe.runtime.chain import Runtime, run_stages
from socpipe.runtime.ecm import Circuit
from socpipe.runtime.resample import TEMPERATURE, VOLTAGE
from socpipe.runtime.spec import Spec
from socpipe.runtime.stage import OUT_HALF_WIDTH, OUT_SOC
from socpipe.training.episodes import Episodes
from socpipe.training.simulated_drives import simulate_episodes

_PIECES, _PIECE_ROWS = 60, 150
_DRIVES, _DRIVE_STEPS = 60, 400
# Bits, every how many of the typical inputs the rounding heeds, and the share of the tolerance that
# it may use. Some roundings are luckier than others. The last leaves room for arithmetic in floats.
# Packing can tip a filter's close decisions, so only a model with a GRU, which is large, tries it.
_TRIALS = ((8, 1, 0.7), (8, 2, 0.7), (8, 3, 0.7), (12, 1, 0.7), (16, 1, 0.7), (None, 1, 0.05))


def with_fewest_bits(program: Program, samples: Array) -> Program:
    """Packed tables, or else floats, or else mixed precision."""
    drives = _simulated_drives(program)

    def answers(spec: Spec) -> Array:
        outputs = run_stages((*spec.core, spec.interval), drives)
        estimates = outputs[:, [OUT_SOC]] + outputs[:, [OUT_HALF_WIDTH]] * (0, -1, 1)
        return np.vstack([vectors.answers(spec, samples), estimates.clip(0, 1)])

    if not any(stage.magnifies_rounding for stage, _ in program.spec.stages):
        exact, met = answers(program.spec), _recurrent_inputs(program.spec, samples)
        for bits, every, share in _TRIALS if met else _TRIALS[-1:]:
            heeded = {name: rows[::every] for name, rows in met.items()}
            trial = replace(program, weight_bits=bits, typical_inputs=heeded)
            if np.abs(answers(trial.spec_as_read) - exact).max() < share * vectors.TOLERANCE:
                return trial
    return replace(program, precision="mixed")


def _simulated_drives(program: Program) -> Array:
    """Steps from unknown starts, all over the valid range, of cells that differ from the circuit as
    much as it allows. A filter that is unsure there magnifies what the test vectors do not show."""
    ecm, valid = getattr(program.spec.core[-1], "ecm", None), program.card.valid_range
    # A network alone has no circuit, and any cell's will do.
    ecm = ecm or to_ecm(prior(OTHER, Circuit(program.card.capacity_ah), valid.voltage_v[1]))
    steps = service_steps(ecm.circuit, step_s := program.spec.sampling.step_s)
    known_c = valid.temperature_c or (program.spec.sampling.assumed_temperature_c,) * 2
    steps[:, VOLTAGE] = np.linspace(*valid.voltage_v, len(steps))
    steps[:, TEMPERATURE] = np.linspace(*known_c, len(steps))
    usual, lasting_s = Episodes(steps, np.linspace(0, 1, len(steps))), step_s * _DRIVE_STEPS
    random = np.random.default_rng(0)
    return simulate_episodes(ecm, usual, np.full(_DRIVES, lasting_s), step_s, random).steps


def _recurrent_inputs(spec: Spec, samples: Array) -> dict[str, Array]:
    runtime, hidden = Runtime(replace(spec, core=spec.core[:1])), []
    if "gru.hidden" not in runtime.arrays:
        return {}
    state = runtime.arrays["gru.hidden"]
    for sample in _varied(samples, spec).tolist():
        runtime.step(*sample)
        hidden.append(state.astype(float))
    names = (f"gru.layers.{layer}.state.weight" for layer in range(len(state)))
    layers = zip(names, np.stack(hidden, axis=1), strict=True)
    return {name: states[:, : spec.values[name].shape[1]] for name, states in layers}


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
