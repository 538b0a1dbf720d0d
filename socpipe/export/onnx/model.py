"""`Estimator.step` as a whole ONNX model."""

from importlib.metadata import version

from onnx import ModelProto, helper

from socpipe.export.onnx.fused import advance_fused
from socpipe.export.onnx.graph import Graph, Value, joined, tensor
from socpipe.export.onnx.interval import half_width
from socpipe.export.onnx.learned import advance_learned
from socpipe.export.onnx.sampling import RESAMPLER_SIZE, take_sample
from socpipe.export.onnx.seam import Belief, Memory, Step
from socpipe.export.text import plain
from socpipe.export.vectors import SAMPLE_COLUMNS
from socpipe.model import estimator as running
from socpipe.model.estimator import Estimate, Estimator
from socpipe.model.fused.fused import base_of

_OPSET, _IR_VERSION = 17, 8
# The model's state begins with its last answer.
_SOC, _HALF_WIDTH = 0, 1


def onnx_model(estimator: Estimator, model_id: str) -> ModelProto:
    graph, size = Graph(), RESAMPLER_SIZE

    def advance(state: Value, step: Step) -> Value:
        nonlocal size
        memory = Memory(state)
        answer = memory.slot(2)
        belief = _belief(estimator, memory, step)
        answer.value = joined(belief.soc, half_width(estimator, memory, step, belief))
        size += memory.size
        return memory.flattened()

    taken = take_sample(estimator._sampling, Value(graph, "sample"), Value(graph, "state"), advance)
    unknown = (running._UNKNOWN_SOC, running._UNKNOWN_HALF_WIDTH)
    answer = taken.started.choose(taken.model[_SOC, _HALF_WIDTH], unknown)
    counted = taken.charge_since_step_as / (3600 * estimator.card.capacity_ah)
    lowest = estimator._interval.lowest_soc
    soc = (answer[_SOC] + counted).clip(lowest, 1.0)
    outputs = {
        "estimate": (soc + answer[_HALF_WIDTH] * (0.0, -1.0, 1.0)).clip(lowest, 1.0),
        "next_state": joined(taken.resampler, taken.model),
    }
    named = [helper.make_node("Identity", [value.name], [name]) for name, value in outputs.items()]
    model = helper.make_model(
        helper.make_graph(
            [*graph.nodes, *named],
            "socpipe_step",
            [
                tensor("sample", len(SAMPLE_COLUMNS), ", ".join(SAMPLE_COLUMNS)),
                tensor("state", size, "Zeros for a cold start, and then the last next_state."),
            ],
            [tensor("estimate", 3, ", ".join(Estimate._fields)), tensor("next_state", size)],
            graph.constants,
        ),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="socpipe",
        producer_version=version("socpipe"),
        doc_string=f"State of charge, one sample at a time: {plain(estimator.card.summary)}.",
    )
    helper.set_model_props(model, {"model_id": plain(model_id)})
    return model


def _belief(estimator: Estimator, memory: Memory, step: Step) -> Belief:
    kind, weights = estimator.card.kind, estimator._weights
    if kind != "fused":
        return advance_learned(kind, weights, memory, step)
    return advance_fused(weights, memory, step, advance_learned(*base_of(weights), memory, step))
