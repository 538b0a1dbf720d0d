"""Run a spec: on a whole log, or one sample at a time, to the same numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from socpipe.arrays import Array, Rows
from socpipe.runtime.compiled import bound, compiled
from socpipe.runtime.gauge import displayed_soc
from socpipe.runtime.interval import Estimate, Interval, present_estimate
from socpipe.runtime.resample import (
    STEP_WIDTH,
    Sampling,
    accept_sample,
    fill_step,
    has_work,
    open_step_charge_as,
    resample,
)
from socpipe.runtime.spec import Core, Spec, named_arrays, stage_of
from socpipe.runtime.stage import OUTPUTS
from socpipe.signals import Signals


def run_stages(stages: Core, steps: Array, given: Array | None = None) -> Array:
    """(steps, OUTPUTS), from new states. `given` are the outputs of any stages before these."""
    outputs = np.zeros((len(steps), len(OUTPUTS))) if given is None else given.copy()
    for parameters in stages:
        stage = stage_of(parameters)
        stage.run(parameters, stage.new_state(parameters), steps, outputs)
    return outputs


class Runtime:
    """The state of one cell. Between two steps, the estimate follows the counted charge."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._state = spec.new_state()
        self._step = np.zeros(STEP_WIDTH)

    @property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """The whole state. Copy these to save it, write into them to restore it."""
        return named_arrays(self._state)

    @property
    def further_outputs(self) -> dict[str, float]:
        """As the last step left them."""
        outputs = self._state["outputs"]
        return {name: outputs.item(OUTPUTS.index(name)) for name in self.spec.further_outputs}

    def step(
        self,
        voltage_v: float,
        current_a: float,
        temperature_c: float,
        dt_s: float,
        charge_ah: float = np.nan,
    ) -> Estimate:
        take, advances = self._compiled
        complete, soc, lower, upper = take(
            True, voltage_v, current_a, temperature_c, dt_s, charge_ah
        )
        while complete:
            for advance in advances:
                advance()
            complete, soc, lower, upper = take(False, 0.0, 0.0, 0.0, 0.0, 0.0)
        return Estimate(soc, lower, upper)

    def run(self, signals: Signals, first_dt_s: float = 0.0) -> dict[str, Array]:
        """The estimate and any further outputs for each row, going on from the present state."""
        spec, state = self.spec, self._state
        resampled = resample(signals, spec.sampling, state["resampler"], first_dt_s)
        # Rows before the first step keep the outputs that there were.
        outputs = np.zeros((len(resampled.steps) + 1, len(OUTPUTS)))
        outputs[0], step_of_row = state["outputs"], resampled.step_of_row + 1
        for stage, parameters in spec.stages:
            stage.run(parameters, state[stage.name], resampled.steps, outputs[1:])
        state["outputs"][:] = outputs[-1]
        *estimates, displayed = _at_rows(
            spec.interval, outputs, step_of_row, resampled.charge_since_step_as
        )
        return dict(zip(Estimate._fields, estimates, strict=True)) | {
            name: displayed
            if name == "displayed_soc"
            else outputs[step_of_row, OUTPUTS.index(name)]
            for name in spec.further_outputs
        }

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], list[Callable[[], None]]]:
        spec, state = self.spec, self._state
        given = (spec.sampling, spec.interval, state["resampler"], self._step, state["outputs"])
        return bound(_take, *given, later=(True, *[0.0] * 5)), [
            bound(stage.advance, parameters, state[stage.name], self._step, state["outputs"])
            for stage, parameters in spec.stages
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


@compiled
def _take(
    sampling: Sampling,
    interval: Interval,
    resampler: Array,
    step: Array,
    outputs: Array,
    is_new: bool,
    voltage_v: float,
    current_a: float,
    temperature_c: float,
    dt_s: float,
    charge_ah: float,
) -> tuple[bool, float, float, float]:
    """Whether a step is complete, and the estimate. It is one call, as each has its price."""
    if is_new:
        accept_sample(sampling, resampler, voltage_v, current_a, temperature_c, dt_s, charge_ah)
    complete = has_work(resampler) and fill_step(sampling, resampler, step)
    soc, lower, upper = present_estimate(interval, outputs, open_step_charge_as(resampler))
    return complete, soc, lower, upper


@compiled
def _at_rows(interval: Interval, outputs: Array, step_of_row: Rows, charge_as: Array) -> Array:
    """The estimate and the displayed level."""
    table = np.empty((4, len(charge_as)))
    for row in range(len(charge_as)):
        last = outputs[step_of_row[row]]
        table[0, row], table[1, row], table[2, row] = present_estimate(
            interval, last, charge_as[row]
        )
        table[3, row] = displayed_soc(last, charge_as[row])
    return table
