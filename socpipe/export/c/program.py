"""A spec as C: which part has which precision, its state, its files and its cost."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from socpipe.errors import UsageError
from socpipe.export.c.statements import translated
from socpipe.export.c.tables import Table, new_table
from socpipe.export.c.unit import Finished, Function, Unit, macro_name
from socpipe.export.c.values import INT, Array, Real, Scalar, State
from socpipe.export.rendering import render
from socpipe.export.vectors import TOLERANCE
from socpipe.runtime import pack, resample, saved_state
from socpipe.runtime.card import Card
from socpipe.runtime.gauge import displayed_soc
from socpipe.runtime.interval import present_estimate
from socpipe.runtime.pack import Pack
from socpipe.runtime.spec import Spec
from socpipe.runtime.stage import FLAGS, HEALTH, MOST_PAIRS, OUT_DISPLAYED, OUTPUTS

Precision = Literal["mixed", "single"]
DEFAULT_PREFIX = "socpipe"
_COVARIANCE = "covariance"
# Nine tenths of a GP's flash. Its rounding reaches only the interval, and not far.
_SINGLE_IN_ANY_CASE = "gpr.posterior.explained"

# Fitted to what arm-none-eabi-gcc makes at -Os, with newlib. `benchmarks/export.py` compares.
_INTERFACE_BYTES, _BYTES_PER_OPERATION, _OUTER_STACK_BYTES = 1000, 5.0, 420
_LIBM_BYTES = {"exp": 900, "expm1": 800, "log": 800, "log1p": 800, "asinh": 1000, "sqrt": 150}
_LIBM_BYTES |= {"pow": 1900, "tanh": 300, "sin": 2200, "cos": 2200}
_DOUBLE_BYTES, _DOUBLE_GROWTH = 2500, 1.7


@dataclass(frozen=True)
class Program:
    spec: Spec
    card: Card
    model_id: str
    prefix: str = DEFAULT_PREFIX
    precision: Precision = "single"
    weight_bits: int | None = None
    typical_inputs: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """To some layers, by the name of their weights. Those are rounded to suit them."""
    pack: Pack | None = None

    @property
    def real(self) -> Real:
        """In mixed precision only a network's weights and memory are floats, as in Python."""
        return "float" if self.precision == "single" else "double"

    @cached_property
    def states(self) -> dict[str, State]:
        return {
            stage.name: self._state(f"state->{stage.name}", stage.new_state(one))
            for stage, one in self.spec.stages
        }

    @cached_property
    def cells(self) -> State | None:
        """What a pack's state holds besides the mean cell's."""
        return self.pack and self._state("pack->cells", pack.new_state(self.pack))

    @property
    def shared(self) -> dict[str, Array]:
        """The arrays of the state that belong to no stage."""
        # The outputs end with the RC currents. Those before them that no stage writes are left out.
        ecm = getattr(self.spec.core[-1], "ecm", None)
        outputs = len(OUTPUTS) - MOST_PAIRS if self.spec.after else OUT_DISPLAYED
        outputs += len(ecm.circuit.time_constants_s) if ecm else 0
        sizes = {"resampler": resample.RESAMPLER_WIDTH, "outputs": outputs}
        return {name: Array(f"state->{name}", self.real, (size,)) for name, size in sizes.items()}

    @property
    def state_bytes(self) -> int:
        def struct(arrays: Mapping[str, Array]) -> list[Any]:
            return [
                (k, "f8" if a.kind == "double" else "f4", a.stored_shape) for k, a in arrays.items()
            ]

        states = [*self.states.values(), *filter(None, [self.cells])]
        stages = [(one.text, np.dtype(struct(dict(one.fields)), align=True)) for one in states]
        return np.dtype([*struct(self.shared), *stages], align=True).itemsize

    @property
    def spec_as_read(self) -> Spec:
        """With its tables as packing leaves them."""
        tables = {k: one for k, one in self.spec.values.items() if isinstance(one, np.ndarray)}
        return self.spec.with_values(
            {path: self._new_table(path, one).as_read for path, one in tables.items()}
        )

    def files(self) -> dict[str, str]:
        values = {**self.facts, "code": self.translation[0], "tolerance": TOLERANCE}
        names = ("socpipe.h", "socpipe.c", "socpipe_model.h", "example.c", "CMakeLists.txt")
        return {name.replace("socpipe", self.prefix): render(name, **values) for name in names}

    def _state(self, member: str, arrays: Any) -> State:
        fields = tuple(
            (
                name,
                Array(
                    name,
                    "float" if one.dtype == np.float32 else self.real,
                    one.shape,
                    is_symmetric=name == _COVARIANCE,
                ),
            )
            for name, one in arrays._asdict().items()
        )
        return State(f"&{member}", f"{self.prefix}_{member.partition('->')[2]}_state", fields)

    def _new_table(self, path: str, values: NDArray[Any]) -> Table:
        real = "float" if path == _SINGLE_IN_ANY_CASE else self.real
        met = self.typical_inputs.get(path)
        return new_table(macro_name(path), values, real, self.weight_bits, met)

    @cached_property
    def facts(self) -> dict[str, Any]:
        layout = [
            self.model_id,
            self.weight_bits,
            self.shared,
            [s.fields for s in self.states.values()],
        ]
        return {
            "model_id": self.model_id,
            "card": self.card,
            "sampling": self.spec.sampling,
            "p": self.prefix,
            "P": self.prefix.upper(),
            "real": self.real,
            "shared": self.shared,
            "states": self.states,
            "health": HEALTH if self.spec.tracks_health else (),
            "flags": FLAGS,
            "gauge": self.spec.after[-1] if "gauge" in self.states else None,
            "pack": self.pack,
            "cells": self.cells,
            "heirs": [
                k for k, one in self.states.items() if saved_state.INHERITED in dict(one.fields)
            ],
            "frame": saved_state,
            "fingerprint": saved_state.fingerprint(self.spec, repr(layout)),
        }

    @cached_property
    def translation(self) -> tuple[Finished, list[Function]]:
        """The code, and those of its functions that the hand-written C calls."""
        unit, spec, real, called = Unit(self.real, self._new_table), self.spec, self.real, []
        resampler, outputs = self.shared.values()
        step = Array("step", real, (resample.STEP_WIDTH,))
        sampling = unit.parameter("sampling", spec.sampling)

        def call(callee: Any, *arguments: Any) -> str:
            given = [Scalar(one, real) if isinstance(one, str) else one for one in arguments]
            called.append(translated(unit, callee, given))
            return unit.call_text(called[-1], given)

        def constant(name: str, value: float) -> str:
            return unit.module_constant("interface", name, value).text

        def output(name: str) -> str:
            return f"state->outputs[{constant(f'OUT_{name.upper()}', OUTPUTS.index(name))}]"

        readings = ("usable_v", "current_a", "temperature_c", "dt_s")
        charge_as = call(resample.open_step_charge_as, resampler)
        interval = unit.parameter("interval", spec.interval)
        calls = {
            "accept_sample": call(
                resample.accept_sample, sampling, resampler, *readings, "charge_ah"
            ),
            "has_work": call(resample.has_work, resampler),
            "completes_step": call(resample.completes_step, sampling, resampler),
            "fill_step": call(resample.fill_step, sampling, resampler, step),
            "present_estimate": call(present_estimate, interval, outputs, charge_as),
        }
        advances = [
            call(
                stage.advance,
                *(unit.parameter(stage.name, parameters), self.states[stage.name]),
                *(step, outputs),
            )
            for stage, parameters in spec.stages
        ]
        if "gauge" in self.states:
            calls["displayed_soc"] = call(displayed_soc, outputs, charge_as)
        if self.pack:
            own = (unit.parameter("pack", self.pack), self.cells)
            voltages_v = Array("voltages_v", real, (self.pack.cells,))
            calls |= {
                "take_voltages": call(pack.take_voltages, *own, voltages_v),
                "integrate": call(pack.integrate, *own, resampler),
                "advance_cells": call(pack.advance, *own, step, outputs),
                "pack_estimate": call(pack.pack_estimate, *own, charge_as),
                "cell_estimate": call(
                    pack.cell_estimate, *own, outputs, Scalar("cell", INT), charge_as
                ),
            }
        if self.pack and "gauge" in self.states:
            gauged = (unit.parameter("gauge", spec.after[-1]), self.states["gauge"])
            calls["advance_gauge"] = call(pack.advance_gauge, self.cells, *gauged, step, outputs)
        helpers = {"constant": constant, "output": output, "step": step, "advances": advances}
        callers = render("interface.c", **self.facts, **calls, **helpers)
        return unit.finish(callers), called


def check_prefix(prefix: str) -> None:
    taken = ("example", "math", "string", "stdint", "stdbool", "stddef", "stdio", "stdlib")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or prefix.lower() in taken:
        raise UsageError(
            f"--prefix {prefix!r} cannot name C files and symbols. Use a letter, then letters, "
            f"digits or underscores, and none of {', '.join(taken)}."
        )


@dataclass(frozen=True)
class Footprint:
    """On a Cortex-M4F, without a compiler: tables and state exactly, code and stack roughly."""

    table_bytes: int
    code_bytes: int
    libm_bytes: int
    """The part of the code that is libm's, or the compiler's arithmetic in double."""
    state_bytes: int
    stack_bytes: int
    operations_per_step: int

    @property
    def flash_bytes(self) -> int:
        return self.table_bytes + self.code_bytes

    @property
    def ram_bytes(self) -> int:
        return self.state_bytes + self.stack_bytes


def footprint_of(program: Program) -> Footprint:
    code, functions = program.translation
    has_double = program.real == "double"
    own_bytes = _BYTES_PER_OPERATION * code.size * (_DOUBLE_GROWTH if has_double else 1)
    libm_bytes = _DOUBLE_BYTES * has_double + sum(
        size * ((f"{name}f" in code.words) + _DOUBLE_GROWTH * (name in code.words))
        for name, size in _LIBM_BYTES.items()
    )
    outer_bytes = _OUTER_STACK_BYTES * (1 + has_double + bool(program.pack))
    return Footprint(
        table_bytes=sum(table.bytes for table in code.tables),
        code_bytes=round(_INTERFACE_BYTES + own_bytes + libm_bytes),
        libm_bytes=round(libm_bytes),
        state_bytes=program.state_bytes,
        stack_bytes=outer_bytes + max(function.stack_bytes for function in functions),
        operations_per_step=round(sum(function.operations for function in functions)),
    )
