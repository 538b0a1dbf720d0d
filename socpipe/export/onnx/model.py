"""`Estimator.step` as a whole ONNX model."""

import math
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from onnx import ModelProto, helper

from socpipe import arrays
from socpipe.export.onnx.graph import Tensor, describe
from socpipe.export.onnx.tracing import Array, Procedure, Tracer, constant
from socpipe.export.rendering import plain
from socpipe.export.vectors import SAMPLE_COLUMNS
from socpipe.runtime.card import Card
from socpipe.runtime.gauge import displayed_soc
from socpipe.runtime.interval import Estimate, Interval, present_estimate
from socpipe.runtime.resample import (
    STEP_WIDTH,
    Sampling,
    accept_sample,
    fill_step,
    has_work,
    open_step_charge_as,
)
from socpipe.runtime.spec import Spec, named_arrays
from socpipe.runtime.stage import OUT_DISPLAYED, OUTPUTS

_OPSET, _IR_VERSION = 17, 8


def onnx_model(
    spec: Spec, card: Card, model_id: str, further: Mapping[str, Sequence[str]]
) -> ModelProto:
    """`further` names any outputs after the usual two, each with the stages' outputs in it."""
    tracer, new = Tracer(), spec.new_state()
    size = sum(array.size for array in named_arrays(new).values())
    sample, given = Tensor("sample", (len(SAMPLE_COLUMNS),)), Tensor("state", (size,))
    unused, made = tracer.graph.references(given), list[Array]()

    def traced(part: Any) -> Any:
        nonlocal unused
        if not isinstance(part, np.ndarray):
            return type(part)(*map(traced, part))
        own, unused = np.split(unused, [part.size])
        made.append(tracer.new_array(part.shape, own))
        return made[-1]

    state = {name: traced(part) for name, part in new.items()}

    def advance(step: Array) -> None:
        for stage, parameters in spec.stages:
            tracer.call(
                stage.advance, constant(parameters), state[stage.name], step, state["outputs"]
            )

    graph = tracer.graph
    of_one_cell = graph.apply("Div", sample, np.array([card.cells_in_series, 1, 1, 1]))
    readings = tracer.new_array(sample.shape, graph.references(of_one_cell))
    estimate = tracer.call(
        _step,
        *(constant(spec.sampling), constant(spec.interval), Procedure(advance)),
        *(state["resampler"], state["outputs"], readings),
    )
    outputs = state["outputs"].memory.references.copy()
    if "gauge" in further:
        charge_as = tracer.call(open_step_charge_as, state["resampler"])
        level = tracer.call(displayed_soc, state["outputs"], charge_as)
        outputs[OUT_DISPLAYED] = graph.references(level).item()
        limits = [OUTPUTS.index(f"{way}_limit_watt") for way in ("discharge", "charge")]
        of_all_cells = graph.apply("Mul", graph.read(outputs[limits]), card.cells_in_series)
        outputs[limits] = graph.references(of_all_cells)
    references = {
        "estimate": np.concatenate([graph.references(one).ravel() for one in estimate]),
        "next_state": np.concatenate([array.memory.references for array in made]),
        **{name: outputs[[*map(OUTPUTS.index, held)]] for name, held in further.items()},
    }
    inputs = [
        describe(sample, ", ".join(SAMPLE_COLUMNS)),
        describe(given, "Zeros for a cold start, and then the last next_state."),
    ]
    whole = graph.finished(inputs, {name: graph.read(one) for name, one in references.items()})
    whole.name = "socpipe_step"
    for output in whole.output:
        output.doc_string = ", ".join(
            {"estimate": Estimate._fields, **further}.get(output.name, ())
        )
    model = helper.make_model(
        whole,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="socpipe",
        producer_version=version("socpipe"),
        doc_string=f"State of charge, one sample at a time: {plain(card.summary)}.",
    )
    helper.set_model_props(model, {"model_id": plain(model_id)})
    return model


def _step(
    sampling: Sampling,
    interval: Interval,
    advance: Procedure,
    resampler: arrays.Array,
    outputs: arrays.Array,
    sample: arrays.Array,
) -> Estimate:
    accept_sample(sampling, resampler, sample[0], sample[1], sample[2], sample[3], math.nan)
    while has_work(resampler):
        step = np.empty(STEP_WIDTH)
        if fill_step(sampling, resampler, step):
            advance(step)
    return present_estimate(interval, outputs, open_step_charge_as(resampler))
