"""The model spec: the stages that a model runs, with every constant and table that they use."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from socpipe.arrays import Array, Rows, Single
from socpipe.errors import SocpipeError
from socpipe.runtime.coulomb import COULOMB
from socpipe.runtime.fused import FUSED
from socpipe.runtime.gauge import GAUGE
from socpipe.runtime.gaussian_process import GPR
from socpipe.runtime.interval import INTERVAL, Interval
from socpipe.runtime.network import FNN, GRU
from socpipe.runtime.pf import PF
from socpipe.runtime.resample import RESAMPLER_WIDTH, Sampling
from socpipe.runtime.stage import HEALTH, MOST_PAIRS, OUTPUTS, Stage
from socpipe.runtime.textbook import EKF, UKF

STAGES = {
    stage.name: stage for stage in (COULOMB, EKF, UKF, PF, FNN, GRU, GPR, FUSED, INTERVAL, GAUGE)
}
_DTYPES: dict[Any, type] = {Array: np.float64, Single: np.float32, Rows: np.intp}

Core = tuple[Any, ...]
"""The parameters of the stages that give SoC and its deviation, in the order in which they run."""


class StoredSpec(BaseModel):
    """A spec as it stands in a model's card. The tables' values are in the weights file."""

    stages: list[str]
    constants: dict[str, bool | int | float | list[float]]
    tables: dict[str, list[int]]
    states: dict[str, list[int]]
    """The last two give each array's shape."""


@dataclass(frozen=True)
class Spec:
    sampling: Sampling
    core: Core
    interval: Interval
    after: tuple[Any, ...] = ()
    """Stages that build on the estimate."""

    def __post_init__(self) -> None:
        for ecm in filter(None, (getattr(one, "ecm", None) for one in self.core)):
            if (pairs := len(ecm.circuit.time_constants_s)) > MOST_PAIRS:
                raise SocpipeError(f"The circuit has {pairs} RC pairs. Use {MOST_PAIRS} at most.")

    @property
    def stages(self) -> list[tuple[Stage, Any]]:
        """Each stage with its parameters."""
        return [(stage_of(one), one) for one in (*self.core, self.interval, *self.after)]

    @property
    def further_outputs(self) -> tuple[str, ...]:
        return tuple(name for stage, _ in self.stages for name in stage.further_outputs)

    @property
    def tracks_health(self) -> bool:
        return set(HEALTH) <= set(self.further_outputs)

    @property
    def values(self) -> dict[str, Any]:
        """Every constant and table, by a name such as `ekf.ecm.circuit.capacity_ah`."""
        parts = {"sampling": self.sampling} | {stage.name: one for stage, one in self.stages}
        return {name: leaf for part, one in parts.items() for name, leaf in leaves(part, one)}

    def new_state(self) -> dict[str, Any]:
        """All that changes as the model runs: arrays, and a named tuple of them for each stage."""
        own = {stage.name: stage.new_state(one) for stage, one in self.stages}
        return {"resampler": np.zeros(RESAMPLER_WIDTH), "outputs": np.zeros(len(OUTPUTS)), **own}

    def with_values(self, changed: Mapping[str, Any]) -> Self:
        return self.from_values(
            [stage.name for stage, _ in self.stages], self.values | dict(changed)
        )

    @classmethod
    def from_values(cls, stages: list[str], values: Mapping[str, Any]) -> Self:
        """A field that was added since the values were stored takes its default."""
        built = [_built(STAGES[name].parameters, name, values) for name in stages]
        last = stages.index(INTERVAL.name)
        sampling = _built(Sampling, "sampling", values)
        return cls(sampling, tuple(built[:last]), built[last], tuple(built[last + 1 :]))

    def stored(self) -> tuple[StoredSpec, dict[str, NDArray[Any]]]:
        tables = {name: one for name, one in self.values.items() if isinstance(one, np.ndarray)}
        spec = StoredSpec(
            stages=[stage.name for stage, _ in self.stages],
            constants={name: one for name, one in self.values.items() if name not in tables},
            tables={name: list(table.shape) for name, table in tables.items()},
            states={name: list(one.shape) for name, one in named_arrays(self.new_state()).items()},
        )
        return spec, tables


def require_health(spec: Spec, model_id: str) -> None:
    if not spec.tracks_health:
        raise SocpipeError(
            f"{model_id} does not track the cell's capacity and resistance, which --health asks "
            "for. Use fused or ekf: `socpipe run --model fused` trains one."
        )


def stage_of(parameters: Any) -> Stage:
    return next(stage for stage in STAGES.values() if type(parameters) is stage.parameters)


def named_arrays(state: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """A state's own arrays, by a name such as `ekf.covariance`."""
    return {name: array for part, one in state.items() for name, array in leaves(part, one)}


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(value, "_fields"):
        for field, member in value._asdict().items():
            yield from leaves(f"{name}.{field}", member)
    elif isinstance(value, tuple) and value and isinstance(value[0], tuple):
        for position, member in enumerate(value):
            yield from leaves(f"{name}.{position}", member)
    else:
        yield name, value


def _built(kind: Any, name: str, values: Mapping[str, Any]) -> Any:
    """Each value gets exactly its annotated type, so that all models share their compiled code."""
    if kind in _DTYPES:
        return np.require(values[name], _DTYPES[kind], ["C", "W", "A"])
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind)
        defaults = (leaves(f"{name}.{field}", one) for field, one in kind._field_defaults.items())
        values = ChainMap(dict(values), *map(dict, defaults))
        return kind(*(_built(hints[field], f"{name}.{field}", values) for field in kind._fields))
    if get_origin(kind) is not tuple:
        return kind(values[name])
    member = get_args(kind)[0]
    if not hasattr(member, "_fields"):
        return tuple(map(member, values[name]))
    below = (key.removeprefix(f"{name}.") for key in values if key.startswith(f"{name}."))
    count = len({key.split(".")[0] for key in below})
    return tuple(_built(member, f"{name}.{position}", values) for position in range(count))
