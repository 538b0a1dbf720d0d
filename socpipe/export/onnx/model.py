"""`Estimator.step` as a whole ONNX model."""

import math
from importlib.metadata import version

import numpy as np
from onnx import helper

from socpipe.export.onnx.graph import Tensor, describe
from socpipe.export.onnx.tracing import Array, Tracer, constant
from socpipe.export.rendering import plain
from socpipe.export.subset import mapped
from socpipe.export.vectors import SAMPLE_COLUMNS
from socpipe.runtime import resample
from socpipe.runtime.card import Card
from socpipe.runtime.gauge import displayed_soc
from socpipe.runtime.interval import Estimate, present_estimate
from socpipe.runtime.spec import Spec, named_arrays
from socpipe.runtime.stage import GAUGE_OUTPUTS, HEALTH, OUT_DISPLAYED, OUTPUTS

_OPSET, _IR_VERSION = 17, 8


def onnx_model(spec: Spec, card: Card, model_id: str, health: bool) -> bytes:
    further: dict[str, tuple[str, ...]] = {"health": HEALTH} if health else {}
    tracer, new = Tracer(), spec.new_state()
    graph, call, sampling = tracer.graph, tracer.call, constant(spec.sampling)
    size = sum(array.size for array in named_arrays(new).values())
    sample, given = Tensor("sample", (len(SAMPLE_COLUMNS),)), Tensor("state", (size,))

    def traced(path: str, array: np.ndarray) -> Array:
        return tracer.new_array(
            array.shape, graph.references(given)[len(tracer.stack) :][: array.size]
        )

    state = {name: mapped(traced, name, part) for name, part in new.items()}
    resampler, step = state["resampler"], tracer.new_array((resample.STEP_WIDTH,))

    def advance() -> None:
        for stage, parameters in spec.stages:
            call(stage.advance, constant(parameters), state[stage.name], step, state["outputs"])

    of_one_cell = graph.apply("Div", sample, np.array([card.cells_in_series, 1, 1, 1]))
    readings = map(graph.read, graph.references(of_one_cell))
    call(resample.accept_sample, sampling, resampler, *readings, math.nan)
    tracer.repeat(
        lambda: call(resample.has_work, resampler),
        lambda: tracer.when(call(resample.fill_step, sampling, resampler, step), advance),
    )
    charge_as = call(resample.open_step_charge_as, resampler)
    estimate = call(present_estimate, constant(spec.interval), state["outputs"], charge_as)
    outputs = tracer.stack[state["outputs"].memory].copy()
    if "gauge" in state:
        further["gauge"] = GAUGE_OUTPUTS
        level = call(displayed_soc, state["outputs"], charge_as)
        outputs[OUT_DISPLAYED] = graph.references(level).item()
        limits = [OUTPUTS.index(f"{way}_limit_watt") for way in ("discharge", "charge")]
        of_all_cells = graph.apply("Mul", graph.read(outputs[limits]), card.cells_in_series)
        outputs[limits] = graph.references(of_all_cells)
    references = {
        "estimate": np.concatenate([graph.references(one).ravel() for one in estimate]),
        "next_state": tracer.stack[:size],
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
    return bytes(model.SerializeToString())
