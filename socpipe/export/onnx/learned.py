"""The learned models as graphs: their inputs, a network, a Gaussian process."""

from types import SimpleNamespace

import numpy as np

from socpipe.export.onnx.graph import Value, joined
from socpipe.export.onnx.seam import Belief, Memory, Step
from socpipe.features.inputs import AWAKE_AFTER_S, HEAT_LASTS_S, STEP_INPUTS, Inputs
from socpipe.model.gaussian.kernels import KERNELS
from socpipe.model.gaussian.posterior import Posterior
from socpipe.model.networks.running import TYPICAL_DEVIATION, gru_layers
from socpipe.model.seam import Weights


def advance_learned(kind: str, weights: Weights, memory: Memory, step: Step) -> Belief:
    inputs = _inputs(Inputs.from_weights(weights), memory, step)
    if kind == "gpr":
        return _gaussian(Posterior.from_weights(weights), inputs)
    return _network(weights, memory, inputs)


def _inputs(inputs: Inputs, memory: Memory, step: Step) -> Value:
    count = len(inputs.running_means_s)
    before, running = memory.slot(3), memory.slot(1 + 2 * count)
    previous, before.value = step.cold.choose(step.means, before.value), step.means

    # The running means: the current's square, then voltage and current for each time constant.
    rates = -1 / np.r_[HEAT_LASTS_S, inputs.running_means_s.repeat(2)]
    share = (1 - (step.elapsed_s * rates).exp()) / (1 - (step.age_s * rates).exp())
    spread_square = step.current_spread_a.square()
    present = joined(step.means[1].square() + spread_square, *[step.means[:2]] * count)
    running.value += step.cold.choose(1.0, share.at_most(1.0)) * (present - running.value)

    candidates = {
        "voltage": lambda: step.means[0],
        "current": lambda: step.means[1],
        "temperature": lambda: step.means[2],
        "current_spread": lambda: step.current_spread_a,
        "current_trend": lambda: step.current_trend_a,
        "resistance": lambda: step.covariance_va / (spread_square + inputs.quiet_current_a**2),
        "time_awake": lambda: (1 + step.age_s.at_most(AWAKE_AFTER_S) / 10).log(),
        "previous_voltage": lambda: previous[0],
        "previous_current": lambda: previous[1],
        "previous_temperature": lambda: previous[2],
        "heat": lambda: running.value[0].at_least(0.0).sqrt(),
    }
    chosen = [candidates[name]() for name in inputs.names if name in STEP_INPUTS]
    unscaled = joined(*chosen, *([running.value[1:]] if count else []))
    return (unscaled - inputs.lowest) * (2 / (inputs.highest - inputs.lowest)) - 1


def _network(weights: Weights, memory: Memory, values: Value) -> Belief:
    layers = gru_layers(weights)
    for layer in layers:
        units = len(layer["state_bias"]) // 3
        hidden = memory.slot(units)
        from_input = _affine(layer, "input_", values)
        from_state = _affine(layer, "state_", hidden.value)
        gates = (from_input + from_state)[: 2 * units].apply("Sigmoid")
        new = (from_input[2 * units :] + gates[:units] * from_state[2 * units :]).apply("Tanh")
        values = hidden.value = new + gates[units:] * (hidden.value - new)
    dense = _affine(weights, "dense.", values)
    output = _affine(weights, "output.", dense.at_least(0.0) if layers else dense.apply("Sigmoid"))
    return Belief((1 + output[0]) / 2, TYPICAL_DEVIATION * output[1].clip(-3.5, 3.5).exp())


def _affine(weights: Weights, name: str, values: Value) -> Value:
    return values @ weights[f"{name}weight"].T + weights[f"{name}bias"]


def _gaussian(posterior: Posterior, inputs: Value) -> Belief:
    hyper = posterior.hyper
    place = inputs @ np.c_[np.diag(np.exp(-hyper.log_lengths)), hyper.directions]
    if len(hyper.log_periods):
        angle = inputs * (2 * np.pi * np.exp(-hyper.log_periods))
        radius = np.exp(-hyper.log_periodic_lengths)
        # Older runtimes have no Cos for doubles.
        cosine, sine = (angle + np.pi / 2).apply("Sin"), angle.apply("Sin")
        place = joined(place, cosine * radius, sine * radius)
    squared = (place - posterior.points).square() @ np.ones(posterior.points.shape[1])
    functions = SimpleNamespace(sqrt=Value.sqrt, exp=Value.exp)
    signal = np.exp(2 * hyper.log_signal)
    k = KERNELS[posterior.kernel](squared, np.exp(hyper.log_alpha), functions) * signal

    log_noise = inputs[0] * 0.0 + hyper.log_noise
    for power, slopes in enumerate(hyper.noise_slopes, start=1):
        log_noise += (inputs.clip(-1.0, 1.0) ** power * slopes).sum()
    unexplained = (signal - (k @ posterior.explained.T).square().sum()).at_least(0.0)
    variance = unexplained + (2 * log_noise).exp() + 1e-10
    return Belief((k * posterior.coefficients).sum() + posterior.offset, variance.sqrt())
