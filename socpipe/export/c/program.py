"""A spec as C: which part has which precision, the struct of its state, and the files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from socpipe.errors import UsageError
from socpipe.export.c.statements import translated
from socpipe.export.c.tables import Table, new_table
from socpipe.export.c.unit import Finished, Function, Unit, macro_name
from socpipe.export.c.values import Array, Real, Scalar, State
from socpipe.export.rendering import render
from socpipe.features import resample
from socpipe.model import saved_state
from socpipe.model.card import Card
from socpipe.model.interval import present_estimate
from socpipe.model.spec import STAGES, Spec
from socpipe.model.stage import HEALTH, OUT_HALF_WIDTH, OUTPUTS, Stage

Precision = Literal["mixed", "single"]
DEFAULT_PREFIX = "socpipe"
# Nine tenths of a GP's flash. Its rounding reaches only the interval, and not far.
_SINGLE_IN_ANY_CASE = "gpr.posterior.explained"


@dataclass(frozen=True)
class Program:
    spec: Spec
    card: Card
    model_id: str
    prefix: str = DEFAULT_PREFIX
    precision: Precision = "mixed"
    weight_bits: int | None = None

    @property
    def real(self) -> Real:
        """Of the interface, the resampler and the steps."""
        return self._real_of(self.spec.stages[0][0]) if self.card.kind == "ekf" else "float"

    @cached_property
    def states(self) -> dict[str, State]:
        states = {}
        for stage, parameters in self.spec.stages:
            fields = tuple(
                (
                    name,
                    Array(
                        name,
                        "float" if one.dtype == np.float32 else self._real_of(stage),
                        one.shape,
                    ),
                )
                for name, one in stage.new_state(parameters)._asdict().items()
            )
            states[stage.name] = State(
                f"&state->{stage.name}", f"{self.prefix}_{stage.name}_state", fields
            )
        return states

    @property
    def shared(self) -> dict[str, Array]:
        """The arrays of the state that belong to no stage."""
        last = max([OUT_HALF_WIDTH, *map(OUTPUTS.index, self.spec.further_outputs)])
        sizes = {"resampler": resample.RESAMPLER_WIDTH, "outputs": last + 1}
        return {name: Array(f"state->{name}", self.real, (size,)) for name, size in sizes.items()}

    @property
    def state_bytes(self) -> int:
        def struct(arrays: Mapping[str, Array]) -> list[Any]:
            return [(k, "f8" if a.kind == "double" else "f4", a.shape) for k, a in arrays.items()]

        stages = [
            (k, np.dtype(struct(dict(one.fields)), align=True)) for k, one in self.states.items()
        ]
        return np.dtype([*struct(self.shared), *stages], align=True).itemsize

    @property
    def code(self) -> Finished:
        return self._translation[0]

    @property
    def step_functions(self) -> list[Function]:
        """Those that the hand-written C calls to take a sample."""
        return self._translation[1]

    @property
    def spec_as_read(self) -> Spec:
        """With its tables as packing leaves them."""
        tables = {k: one for k, one in self.spec.values.items() if isinstance(one, np.ndarray)}
        return self.spec.with_values(
            {path: self._new_table(path, one, "float").as_read for path, one in tables.items()}
        )

    def files(self, tolerance: float) -> dict[str, str]:
        values = {**self.facts, "code": self.code, "tolerance": tolerance}
        names = ("socpipe.h", "socpipe.c", "socpipe_model.h", "example.c", "CMakeLists.txt")
        return {name.replace("socpipe", self.prefix): render(name, **values) for name in names}

    def _real_of(self, stage: Stage) -> Real:
        """In mixed precision a Kalman filter is in double: its covariance cancels much."""
        parameters = dict(self.spec.stages)[stage]
        is_delicate = stage.magnifies_rounding or hasattr(stage.new_state(parameters), "covariance")
        return "double" if self.precision == "mixed" and is_delicate else "float"

    def _new_table(self, path: str, values: NDArray[Any], real: Real) -> Table:
        stage = STAGES.get(path.partition(".")[0])
        is_exact = stage and stage.magnifies_rounding and path != _SINGLE_IN_ANY_CASE
        return new_table(macro_name(path), values, real if is_exact else "float", self.weight_bits)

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
            "dt_type": "float" if self.precision == "single" else "double",
            "shared": self.shared,
            "states": self.states,
            "health": HEALTH if set(HEALTH) <= set(self.spec.further_outputs) else (),
            "heirs": [
                k for k, one in self.states.items() if saved_state.INHERITED in dict(one.fields)
            ],
            "frame": saved_state,
            "fingerprint": saved_state.fingerprint(self.spec, repr(layout)),
        }

    @cached_property
    def _translation(self) -> tuple[Finished, list[Function]]:
        unit, spec, real, called = Unit(self._new_table), self.spec, self.real, []
        resampler, outputs = self.shared.values()
        step = Array("step", real, (resample.STEP_WIDTH,))
        sampling = unit.parameter("sampling", spec.sampling, real)

        def call(callee: Any, *arguments: Any, within: Real = real) -> str:
            given = [Scalar(one, real) if isinstance(one, str) else one for one in arguments]
            called.append(translated(unit, callee, given, within))
            return unit.call_text(called[-1], given)

        def constant(name: str, value: float) -> str:
            return unit.module_constant("interface", name, value, real).text

        readings = ("usable_v", "current_a", "temperature_c")
        dt_s = Scalar("dt_s", self.facts["dt_type"])
        charge_as = call(resample.open_step_charge_as, resampler)
        interval = unit.parameter("interval", spec.interval, real)
        callers = render(
            "interface.c",
            **self.facts,
            constant=constant,
            output=lambda name: (
                f"state->outputs[{constant(f'OUT_{name.upper()}', OUTPUTS.index(name))}]"
            ),
            step=step,
            accept_sample=call(resample.accept_sample, sampling, resampler, *readings, dt_s),
            has_work=call(resample.has_work, resampler),
            completes_step=call(resample.completes_step, sampling, resampler),
            fill_step=call(resample.fill_step, sampling, resampler, step),
            advances=[
                call(
                    stage.advance,
                    *(unit.parameter(stage.name, parameters, real), self.states[stage.name]),
                    *(step, outputs),
                    within=self._real_of(stage) if real == "float" else real,
                )
                for stage, parameters in spec.stages
            ],
            present_estimate=call(present_estimate, interval, outputs, charge_as),
        )
        return unit.finish(callers), called


def check_prefix(prefix: str) -> None:
    taken = ("example", "math", "string", "stdint", "stdbool", "stddef", "stdio", "stdlib")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or prefix.lower() in taken:
        raise UsageError(
            f"--prefix {prefix!r} cannot name C files and symbols. Use a letter, then letters, "
            f"digits or underscores, and none of {', '.join(taken)}."
        )
