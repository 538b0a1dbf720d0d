"""The interface of a model's stages, and the outputs through which they talk.

A model is a chain of stages, such as a GRU, then a filter, then the interval. Each has

- parameters: a named tuple of constants, tables and other such tuples. They are what is stored;
- a state: a named tuple of arrays, all zero at first;
- `advance(parameters, state, step, outputs)`, which takes one step. It may read what earlier stages
  have written to `outputs` in this step, and writes all its own outputs in every step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import Any

from socpipe.arrays import Array
from socpipe.runtime.compiled import compiled

FLAGS = ("model_fits", "voltage_missing", "current_missing")
HEALTH = (
    *("capacity_ah", "capacity_lower_ah", "capacity_upper_ah"),
    *("resistance_ratio", *FLAGS),
)
GAUGE_OUTPUTS = (
    "displayed_soc",
    "time_to_empty_second",
    "discharge_limit_watt",
    "charge_limit_watt",
)
MOST_PAIRS = 4
# They begin and end as a circuit's state does, so that later stages can read the filter's circuit.
OUTPUTS = (
    *("soc", "hysteresis", "heat", "deviation", "half_width"),
    *HEALTH,
    *GAUGE_OUTPUTS,
    *("display_fall_per_as", "display_rise_per_as"),
    *(f"rc_current_{k}" for k in range(MOST_PAIRS)),
)
OUT_SOC, OUT_DEVIATION, OUT_HALF_WIDTH = 0, 3, 4
OUT_CAPACITY_AH, OUT_CAPACITY_LOWER_AH, OUT_CAPACITY_UPPER_AH = range(5, 8)
OUT_RESISTANCE_RATIO, OUT_MODEL_FITS, OUT_VOLTAGE_MISSING, OUT_CURRENT_MISSING = range(8, 12)
OUT_DISPLAYED, OUT_TIME_TO_EMPTY_S, OUT_DISCHARGE_LIMIT_W, OUT_CHARGE_LIMIT_W = range(12, 16)
OUT_FALL_PER_AS, OUT_RISE_PER_AS = range(16, 18)

Advance = Callable[[Any, Any, Array, Array], None]


@dataclass(frozen=True)
class Stage:
    name: str
    parameters: type
    new_state: Callable[[Any], Any]
    advance: Advance
    further_outputs: tuple[str, ...] = ()
    """Which of `OUTPUTS` it gives to the user, besides SoC and its interval."""
    magnifies_rounding: bool = False
    """If so, the C of its model is in double precision."""
    run_in_batches: Advance | None = None

    @cached_property
    def run(self) -> Advance:
        """`advance` for each row of a table of steps and of outputs."""
        if self.run_in_batches:
            return self.run_in_batches
        # Numba cannot cache a function that takes another as an argument, or closes over it.
        scope = {**vars(self.advance)["py_func"].__globals__, "_advance": self.advance}
        loop = FunctionType(_each_step.__code__, scope)
        loop.__qualname__ = f"run_{self.name}"
        return compiled(loop)


_advance: Advance


def _each_step(parameters: Any, state: Any, steps: Array, outputs: Array) -> None:
    for row in range(len(steps)):
        _advance(parameters, state, steps[row], outputs[row])  # noqa: F821
