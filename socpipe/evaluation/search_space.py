"""Which values of which settings a search tries. A paper's preset is searched as its paper did."""

import json
from dataclasses import dataclass
from typing import Any, get_args

import tomlkit
from pydantic import JsonValue, ValidationError

from socpipe.errors import UsageError
from socpipe.settings import Settings
from socpipe.settings.estimators import FusedSettings, KernelName
from socpipe.settings.operations import Method
from socpipe.settings.section import Section
from socpipe.training.fitting import recipe

Choice = dict[str, JsonValue]
"""A value for each setting that is searched."""
Point = tuple[int, ...]
"""The same, as a position in each setting's list of values."""

_METHODS: dict[str, Method] = {"gru": "sweep", "fnn": "grid"}
_KERNELS = list(get_args(KernelName))
_YANG = {
    "updates": [25, 100, 200, 500, 1000, 1500, 2000, 2500, 3000, 4000, 6000],
    "units": [
        *([width] for width in (25, 50, 100, 150, 200, 300, 400, 600)),
        *([16, 16], [32, 16], [75, 75], [50, 50, 50]),
    ],
}
_VALUES: dict[str, dict[str, Any]] = {
    "gpr": {
        "kernel": _KERNELS,
        "directions": [0, 2, 4, 6],
        "varying_noise": [False, True],
        "inducing_points": [256, 512, 1024],
        "step_s": [5.0, 10.0, 20.0],
    },
    "gru": {
        "updates": [500, 1500, 3000, 6000],
        "units": [[16], [40], [64], [100], [150], [16, 16], [32, 16], [32, 32, 32]],
    },
    "fnn": {"learning_rate": [0.003, 0.01, 0.03], "units": [16, 32, 64, 128]},
    "ozcan2016": {"kernel": _KERNELS},
    "vinoth2024": {"kernel": [kernel for kernel in _KERNELS if kernel != "quasi_periodic"]},
    "aryal": {
        "learning_rate": [0.005, 0.015, 0.03, 0.035, 0.05, 0.065, 0.07, 0.075],
        "units": [5, 10, 13, 14, 20],
    },
    "yang2019": _YANG,
    "yang2019-lfp": _YANG,
}


@dataclass(frozen=True)
class Space:
    kind: str
    method: Method
    present: Section
    """The estimator's options as they stand. What is not searched stays so."""
    values: dict[str, list[Any]]
    """Each list has the present value too. Lists of numbers are in order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values.values()))

    @property
    def start(self) -> Point:
        present = self.present.model_dump(mode="json")
        return tuple(values.index(present[key]) for key, values in self.values.items())

    def choice(self, point: Point) -> Choice:
        pairs = zip(self.values.items(), point, strict=True)
        return {key: values[position] for (key, values), position in pairs}

    def options(self, choice: Choice) -> Section:
        return _changed(self.present, choice)

    def toml(self, choice: Choice) -> str:
        """The estimator's whole table for `socpipe.toml`: all that differs from the defaults."""
        changed = self.options(choice).model_dump(mode="json", exclude_defaults=True) | choice
        table = {key: value for key, value in changed.items() if value is not None}
        return tomlkit.dumps({self.kind: table}).rstrip()


def space_of(name: str, settings: Settings) -> Space:
    """Raises for anything that is wrong with the search, before a single fit."""
    for each in settings.search.values:
        recipe(each, settings)
    kind, present = recipe(name, settings)
    if isinstance(present, FusedSettings):
        raise UsageError(f"{name} has no settings to search. Search its base, {present.base}.")
    wanted = settings.search.values.get(name) or _VALUES.get(name)
    if not wanted:
        raise UsageError(
            f"No values are set to try for {name}. List some in socpipe.toml, under "
            f"[search.values.{name}], or search one of {', '.join(_VALUES)}."
        )
    values = {key: _checked(name, present, key, listed) for key, listed in wanted.items()}
    return Space(kind, settings.search.method or _METHODS.get(kind, "bayesian"), present, values)


def are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _checked(name: str, present: Section, key: str, listed: list[Any]) -> list[Any]:
    place, known = f"socpipe.toml, search.values.{name}.{key}", type(present).model_fields
    if key not in known:
        raise UsageError(f"{place}: no such setting. Choose from {', '.join(known)}.")
    values = []
    for value in [*listed, getattr(present, key)]:
        try:
            value = _changed(present, {key: value}).model_dump(mode="json")[key]
        except ValidationError as error:
            cause = error.errors()[0]["msg"]
            raise UsageError(f"{place}: {json.dumps(value)} will not do. {cause}.") from None
        if value not in values:
            values.append(value)
    return sorted(values) if are_numbers(values) else values


def _changed(options: Section, choice: Choice) -> Section:
    return options.model_validate(options.model_dump() | choice)
