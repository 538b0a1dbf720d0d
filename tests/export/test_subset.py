"""The translators, on small functions that use what the models do not."""

import ctypes
import math
import subprocess
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socpipe.arrays import Array
from socpipe.export.c import values
from socpipe.export.c.statements import Writer
from socpipe.export.c.tables import new_table
from socpipe.export.c.unit import Unit
from socpipe.export.subset import SubsetError
from socpipe.runtime.compiled import compiled, prange
from tests.export.running import STRICT

SIZE = 6


class Pair(NamedTuple):
    low: float
    high: float


@compiled
def ordered(first: float, second: float) -> Pair:
    if first > second:
        return Pair(second, first)
    return Pair(first, second)


@compiled
def swap(x: Array, j: int, k: int) -> None:
    if x[j] == x[k]:
        return
    x[j], x[k] = x[k], x[j]


@compiled
def cubed(value: float) -> float:
    return value * ordered(value**2, 9.0).low


@compiled
def tricky(x: Array) -> None:
    total = 0.0
    for j in prange(SIZE):
        own = np.zeros(2)
        for k in prange(j):
            own[0] += x[k] * (k // 2 - k % 2)
        if x[j] > 0:
            total += own[0] - x[j] ** 3
    low, high = ordered(x[0], x[1])
    low, high = high - low, low
    if x[2] < 0 <= x[3] or not x[4] > 0.5:
        swap(x, 4, 5)
        double = -(low - high) / (2 + math.cos(x[2]))
    else:
        double = math.asinh(x[5]) - (low - (high - 1))
    halvings = 0
    for _ in range(8):
        if abs(double) > ordered(0.1, 0.2).low + cubed(0.1):
            double /= 2
            halvings += 1
    x[0], x[1], x[2], x[3] = total, double, halvings / 4, x[min(halvings, SIZE - 1)]


def in_c(function):
    unit = Unit("double", lambda path, table: new_table(path, table, "double", None))
    x = values.Array("x", "double", (SIZE,))
    call = Writer(unit).call(function, x).text
    return unit.finish(f"void run(double x[]) {{ {call}; }}")


def in_onnx(function):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    from socpipe.export.onnx.graph import Tensor, describe
    from socpipe.export.onnx.tracing import Tracer

    tracer, given = Tracer(), Tensor("x", (SIZE,))
    x = tracer.new_array((SIZE,), tracer.graph.references(given))
    tracer.call(function, x)
    graph = tracer.graph.finished([describe(given)], {"y": tracer.graph.read(tracer.stack)})
    opsets = [onnx.helper.make_opsetid("", 17)]
    model = onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8)
    return runtime.InferenceSession(model.SerializeToString())


@pytest.fixture(scope="module")
def translations(tmp_path_factory):
    code, library = in_c(tricky), tmp_path_factory.mktemp("subset") / "tricky.so"
    lines = [f"#include <{header}.h>" for header in ("math", "stdbool", "stdint")]
    lines += ["#define OWN_FRAME static", "#define ROUTINE static"]
    lines += [text for part in ("indices", "types", "functions") for text in code.sections[part]]
    source = "\n".join([*lines, code.callers, ""])
    command = ["gcc", *STRICT, "-shared", "-fPIC", "-xc", "-", "-lm", "-o", library]
    subprocess.run(command, input=source, text=True, check=True)
    return ctypes.CDLL(str(library)), in_onnx(tricky)


@given(st.lists(st.integers(-20, 20), min_size=SIZE, max_size=SIZE))
def test_c_and_onnx_do_what_python_does(translations, tenths):
    library, session = translations
    expected, by_c = np.array(tenths) / 10, np.array(tenths) / 10
    (by_onnx,) = session.run(None, {"x": expected.copy()})
    tricky.py_func(expected)
    library.run(by_c.ctypes)
    np.testing.assert_allclose([by_c, by_onnx], [expected, expected], atol=1e-12)


def breaks(x: Array) -> None:
    for k in range(SIZE):
        if x[k] > 0:
            break


def slices(x: Array) -> None:
    x[1:] = 0.0


def calls_numpy(x: Array) -> None:
    x[0] = 1.0
    x[1] = np.sum(x)


def widens(x: Array) -> None:
    total = 0
    total += x[0]


def races(x: Array) -> None:
    for k in prange(SIZE):
        x[0] *= x[k]


@pytest.mark.parametrize(
    ("function", "lines_down", "cause", "targets"),
    [
        (breaks, 3, "uses Break", (in_c, in_onnx)),
        (slices, 1, "takes a slice", (in_c, in_onnx)),
        (calls_numpy, 2, "calls np.sum", (in_c, in_onnx)),
        (widens, 2, "total changes its type", (in_c,)),
        (races, 2, "depend on each other", (in_onnx,)),
    ],
)
def test_what_is_outside_the_subset_is_refused_by_file_and_line(
    function, lines_down, cause, targets
):
    line = function.__code__.co_firstlineno + lines_down
    for translate in targets:
        with pytest.raises(SubsetError, match=rf"test_subset.py, line {line}: .*{cause}"):
            translate(function)


@pytest.mark.parametrize(("dtype", "bits"), [(np.float32, 12), (np.float64, 16)])
def test_a_packed_table_is_within_half_a_step_and_takes_its_bits(dtype, bits):
    weights = np.random.default_rng(0).uniform(-1, 1, (60, 61)).astype(dtype)
    table = new_table("WEIGHT" if bits == 12 else "OCV_V", weights, "float", 8)
    # A unit's factor may lengthen its steps a little.
    assert 0 < np.abs(table.as_read - weights).max() < (1.2 if bits == 12 else 1.01) / 2**bits
    assert table.bytes == pytest.approx(weights.size * bits / 8, rel=0.08)


def test_rounding_that_heeds_the_inputs_errs_far_less_and_fits_8_bits_exactly():
    random = np.random.default_rng(0)
    weights = random.normal(size=(40, 32)).astype(np.float32)
    inputs = random.normal(size=(500, 4)) @ random.normal(size=(4, 32))
    plain, heedful = (
        new_table("STATE_WEIGHT", weights, "float", 8, met) for met in (np.eye(32), inputs)
    )
    assert np.abs(heedful.arrays["_STEPS"][0]).max() <= 127
    errors = [np.std(inputs @ (table.as_read - weights).T) for table in (plain, heedful)]
    assert errors[1] < errors[0] / 2
