"""A spec as C: which part has which precision, its state, its files and its cost."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from socpipe.export.c.statements import Writer
from socpipe.export.c.tables import Table, new_table
from socpipe.export.c.unit import Code, Unit, macro_name
from socpipe.export.c.values import INT, Array, Real, Scalar, Struct
from socpipe.export.rendering import render
from socpipe.export.vectors import TOLERANCE
from socpipe.runtime import gauge, interval, pack, resample, saved_state
from socpipe.runtime.belief import Fused, states_without_variance
from socpipe.runtime.card import Card
from socpipe.runtime.pack import Pack
from socpipe.runtime.spec import Spec
from socpipe.runtime.stage import FLAGS, HEALTH, MOST_PAIRS, OUT_DISPLAYED, OUTPUTS

Precision = Literal["mixed", "single"]
_COVARIANCE = "covariance"
# Nine tenths of a GP's flash. Its rounding reaches only the interval, and not far.
_SINGLE_IN_ANY_CASE = "gpr.posterior.explained"

# Fitted to what arm-none-eabi-gcc makes at -Os, with newlib. `benchmarks/export.py` compares.
_INTERFACE_BYTES, _BYTES_PER_WORD, _OUTER_STACK_BYTES = 1000, 2.6, 420
_LIBM_BYTES = {"exp": 900, "expm1": 800, "log": 800, "log1p": 800, "asinh": 1000, "sqrt": 150}
_LIBM_BYTES |= {"pow": 1900, "tanh": 300, "sin": 2200, "cos": 2200}
_DOUBLE_BYTES, _DOUBLE_GROWTH = 2500, 1.7


@dataclass(frozen=True)
class Program:
    spec: Spec
    card: Card
    model_id: str
    prefix: str
    precision: Precision
    weight_bits: int | None = None
    typical_inputs: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """To some layers, by the name of their weights. Those are rounded to suit them."""
    pack: Pack | None = None

    @property
    def real(self) -> Real:
        """In mixed precision only a network's weights and memory are floats, as in Python."""
        return "float" if self.precision == "single" else "double"

    @cached_property
    def states(self) -> dict[str, Struct]:
        return {
            stage.name: self._state(f"state->{stage.name}", stage.new_state(one), one)
            for stage, one in self.spec.stages
        }

    @cached_property
    def cells(self) -> Struct | None:
        """What a pack's state holds besides the mean cell's."""
        return self.pack and self._state("pack->cells", pack.new_state(self.pack), self.pack)

    @property
    def shared(self) -> dict[str, Array]:
        """The arrays of the state that belong to no stage."""
        # The outputs end with the RC currents. Those before them that no stage writes are left out.
        ecm = getattr(self.spec.core[-1], "ecm", None)
        outputs = len(OUTPUTS) - MOST_PAIRS if self.spec.after else OUT_DISPLAYED
        outputs += len(ecm.circuit.time_constants_s) if ecm else 0
        sizes = {"resampler": resample.RESAMPLER_WIDTH, "outputs": outputs}
        return {name: Array(name, self.real, (size,)) for name, size in sizes.items()}

    @property
    def state_bytes(self) -> int:
        word = 8 if self.real == "double" else 4
        states = [*self.states.values(), *filter(None, [self.cells])]
        sizes = [sum(array.bytes for array in state.members) for state in states]
        return sum(
            size + -size % word for size in [*sizes, *(a.bytes for a in self.shared.values())]
        )

    @property
    def spec_as_read(self) -> Spec:
        """With its tables as packing leaves them."""
        tables = {k: one for k, one in self.spec.values.items() if isinstance(one, np.ndarray)}
        return self.spec.with_values(
            {path: self._new_table(path, one).as_read for path, one in tables.items()}
        )

    def files(self) -> dict[str, str]:
        values = self.facts | {"code": self.translation[0]}
        names = ("socpipe.h", "socpipe.c", "socpipe_model.h", "example.c", "CMakeLists.txt")
        return {name.replace("socpipe", self.prefix): render(name, **values) for name in names}

    def _state(self, member: str, arrays: Any, parameters: Any) -> Struct:
        def array(name: str, one: NDArray[Any]) -> Array:
            own = Array(name, "float" if one.dtype == np.float32 else self.real, one.shape)
            empty = states_without_variance(parameters) if isinstance(parameters, Fused) else ()
            return replace(own, is_symmetric=True, empty_rows=empty) if name == _COVARIANCE else own

        kind = f"{self.prefix}_{member.partition('->')[2]}_state"
        return Struct(f"&{member}", kind, tuple(map(array, arrays._fields, arrays)), True)

    def _new_table(self, path: str, values: NDArray[Any]) -> Table:
        real = "float" if path == _SINGLE_IN_ANY_CASE else self.real
        met = self.typical_inputs.get(path)
        return new_table(macro_name(path), values, real, self.weight_bits, met)

    @cached_property
    def facts(self) -> dict[str, Any]:
        members = [state.declarations for state in self.states.values()]
        layout = [self.model_id, self.weight_bits, self.shared, members]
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
            "heirs": [k for k, one in self.states.items() if hasattr(one, saved_state.INHERITED)],
            "frame": saved_state,
            "tolerance": TOLERANCE,
            "fingerprint": saved_state.fingerprint(self.spec, repr(layout)),
        }

    @cached_property
    def translation(self) -> tuple[Code, Writer]:
        """The code, and the costs of the calls that the hand-written C makes."""
        real, is_reduced = self.real, any(k.empty_rows for one in self.states.values() for k in one)
        writer = Writer(unit := Unit(real, self._new_table, is_reduced and real == "float"))
        own = {"sampling": self.spec.sampling} | {k.name: one for k, one in self.spec.stages}

        def call(callee: Any, *arguments: Any) -> Any:
            given = (Scalar(one, real) if isinstance(one, str) else one for one in arguments)
            return writer.call(callee, *given).text

        callers = render(
            "interface.c",
            **self.facts,
            **{k: replace(array, name=f"state->{k}") for k, array in self.shared.items()},
            runtime={"resample": resample, "interval": interval, "gauge": gauge, "pack": pack},
            stages=[stage for stage, _ in self.spec.stages],
            parameters={
                k: unit.parameters(k, v) for k, v in (own | {"pack": self.pack}).items() if v
            },
            step=Array("step", real, (resample.STEP_WIDTH,)),
            voltages_v=self.pack and Array("voltages_v", "float", (self.pack.cells,)),
            cell=Scalar("cell", INT),
            invoke=call,
            constant=lambda name, value: unit.constant(value, name).text,
            output_names=OUTPUTS,
        )
        return unit.finish(callers), writer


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
    code, calls = program.translation
    has_double = program.real == "double"
    own_bytes = _BYTES_PER_WORD * len(code.words) * (_DOUBLE_GROWTH if has_double else 1)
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
        stack_bytes=outer_bytes + calls.deepest_call_bytes,
        operations_per_step=round(calls.operations),
    )
