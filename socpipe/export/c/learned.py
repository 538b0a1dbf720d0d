"""The parts of the learned models: their inputs, a network, a Gaussian process."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c.part import Constant, Double, Member, Part, Table, as_written
from socpipe.features.inputs import AWAKE_AFTER_S, HEAT_LASTS_S, STEP_INPUTS, Inputs
from socpipe.model.gaussian.posterior import Posterior
from socpipe.model.networks.running import TYPICAL_DEVIATION, gru_layers
from socpipe.model.seam import Weights, below


def inputs_part(weights: Weights) -> Part:
    inputs = Inputs.from_weights(weights)
    names = [name for name in inputs.names if name in STEP_INPUTS]
    means = len(inputs.running_means_s)
    tables = {"INPUT_LOWEST": inputs.lowest, "INPUT_EXTENT": inputs.highest - inputs.lowest}
    state = []
    if "heat" in names:
        state.append(Member("double", "mean_square_current", "a running mean, for the heat"))
    if means:
        tables["RUNNING_MEANS_S"] = inputs.running_means_s
        for name in ("mean_voltage_v", "mean_current_a"):
            state.append(Member("double", name, "a running mean for each time constant", (means,)))
    if any(name.startswith("previous_") for name in names):
        state.append(Member("socpipe_reading", "previous", "the means of the step before"))
    return Part(
        name="inputs",
        title="Inputs of the learned model",
        constants={
            "INPUTS": len(inputs.chosen),
            "RUNNING_MEANS": means,
            "AWAKE_AFTER_S": AWAKE_AFTER_S,
            "INPUT_HEAT_LASTS_S": HEAT_LASTS_S,
            "QUIET_CURRENT_A": inputs.quiet_current_a,
        },
        tables=tables,
        state=tuple(state),
        choices={"step_inputs": names},
        operations=20 + 11 * means + 4 * len(inputs.chosen),
        code_bytes=2200,
        stack_bytes=8 * len(inputs.chosen),
    )


def network_part(weights: Weights) -> Part:
    layers = gru_layers(weights)
    dense_units = len(weights["dense.bias"])
    units = [len(layer["state_bias"]) // 3 for layer in layers]
    tables: dict[str, NDArray[Any]] = {}
    for index, layer in enumerate(layers):
        for name, values in sorted(layer.items()):
            tables[f"GRU{index}_{name.upper()}"] = values.reshape(3, -1, *values.shape[1:])
    for head in ("dense", "output"):
        tables |= {f"{head}_{k}".upper(): v for k, v in sorted(below(head, weights).items())}
    return Part(
        name="network",
        title="Network",
        constants={
            **{f"GRU{index}_UNITS": width for index, width in enumerate(units)},
            "DENSE_UNITS": dense_units,
            "TYPICAL_DEVIATION": TYPICAL_DEVIATION,
        },
        tables=tables,
        state=tuple(
            Member("float", f"gru{index}", "the network's memory", (width,))
            for index, width in enumerate(units)
        ),
        choices={"layers": len(layers)},
        operations=2 * sum(table.size for table in tables.values()) + 15 * sum(units),
        code_bytes=300 + 500 * len(layers),
        stack_bytes=4 * (dense_units + max(units, default=0)),
    )


def gaussian_part(weights: Weights) -> Part:
    posterior = Posterior.from_weights(weights)
    hyper = posterior.hyper
    points, embedded = posterior.points.shape
    constants: dict[str, Constant] = {
        "POINTS": points,
        "DIRECTIONS": hyper.directions.shape[1],
        "EMBEDDED": embedded,
        "MEAN_OFFSET": Double(posterior.offset),
        "SIGNAL_VARIANCE": Double(np.exp(2 * hyper.log_signal).item()),
        "ALPHA": Double(np.exp(hyper.log_alpha).item()),
        "LOG_NOISE": hyper.log_noise.item(),
    }
    tables: dict[str, Table] = {
        "INVERSE_LENGTHS": Double(np.exp(-hyper.log_lengths)),
        "DIRECTION_WEIGHTS": Double(hyper.directions.T),
        "FREQUENCIES": Double(2 * np.pi * np.exp(-hyper.log_periods)),
        "RADII": Double(np.exp(-hyper.log_periodic_lengths)),
        "NOISE_SLOPES": hyper.noise_slopes,
        "POINT_PLACES": Double(posterior.points),
        "COEFFICIENTS": Double(posterior.coefficients),
        "EXPLAINED": posterior.explained[np.tril_indices(points)],
    }
    return Part(
        name="gaussian",
        title="Gaussian process",
        constants=constants,
        tables={name: values for name, values in tables.items() if as_written(values).size},
        choices={"kernel": posterior.kernel},
        operations=points * (points + 3 * embedded + 15),
        code_bytes=3000,
        stack_bytes=8 * (points + embedded),
    )
