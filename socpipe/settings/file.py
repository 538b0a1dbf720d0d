"""All settings in one object, read from `socpipe.toml` with flags laid over it."""

import re
import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from socpipe.errors import UsageError
from socpipe.settings.cell import CellSettings
from socpipe.settings.estimators import TrainingSettings
from socpipe.settings.logs import LogFacts, glob_matches
from socpipe.settings.operations import (
    HealthSettings,
    OperationSettings,
    SearchSettings,
    ShipSettings,
)
from socpipe.settings.sensors import SensorSettings

_HIGHEST_CELL_V = 5.0
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*"|'[^'\n]*')[ \t]*){50}""")


class Settings(CellSettings, TrainingSettings, HealthSettings, OperationSettings):
    sensors: SensorSettings = SensorSettings()
    ship: ShipSettings = ShipSettings()
    search: SearchSettings = SearchSettings()
    logs: dict[str, LogFacts] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _resistance_is_in_ohms(self) -> Self:
        if (drop_v := (self.resistance_ohm or 0) * (self.capacity_ah or 0)) > _HIGHEST_CELL_V:
            raise ValueError(
                f"resistance_ohm would drop {drop_v:.3g} V at 1C. State that of one cell in ohms, "
                "such as 0.025 for 25 mΩ, and check capacity_ah"
            )
        return self

    def end_of_life_ah(self) -> float:
        return round(self.end_of_life * self.rated_capacity_ah(), 12)

    def facts_about_file(self, path: Path) -> LogFacts:
        """For a file given on its own: any of its parents may have been LOGS."""
        parts = path.absolute().parts
        return self.facts_about(*("/".join(parts[first:]) for first in range(1, len(parts))))

    def facts_about(self, *names: str) -> LogFacts:
        """What the `[logs."GLOB"]` tables that match a name of a log say; the later table wins."""
        stated: dict[str, Any] = {}
        for glob, facts in self.logs.items():
            if any(glob_matches(glob, name) for name in names):
                stated = _merged(stated, facts.model_dump(exclude_unset=True))
        return LogFacts(**stated)


def load_settings(
    path: Path | None = None, beneath: dict[str, Any] | None = None, /, **flags: object
) -> Settings:
    """Read `path` if it exists, over `beneath`. Flags win, except those that are None or empty."""
    stored = (beneath or {}) | (_read_toml(path) if path and path.exists() else {})
    given = {key: value for key, value in flags.items() if value not in (None, [], ())}
    try:
        return Settings.model_validate(_merged(stored, given))
    except ValidationError as error:
        problems = (_describe(problem, path, given) for problem in error.errors())
        raise UsageError("\n".join(problems)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8-sig")
        # The parser's time and memory grow with the square of a key's length.
        if not _ENDLESS_KEY.search(text):
            return tomllib.loads(text)
    except RecursionError:
        pass
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise UsageError(f"{path}: {error}. Correct it, and save the file as UTF-8.") from None
    raise UsageError(f"{path}: it nests lists or tables far deeper than any setting. Flatten them.")


def _merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged


def _describe(problem: Any, path: Path | None, flags: dict[str, object]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        cause = "no such setting. `socpipe init` writes a file that lists them all"
        if key in LogFacts.model_fields:
            cause = 'it is a fact about logs. Put it under [logs."GLOB"], with "*" for all of them'
    if not _was_given(problem["loc"], flags):
        return ", ".join(filter(None, [str(path or "settings"), key])) + f": {cause}."
    name = problem["loc"][0]
    place = key if isinstance(flags[name], dict) else f"--{name.replace('_', '-')}"
    return f"{place}: {cause}."


def _was_given(location: tuple[Any, ...], flags: dict[str, Any]) -> bool:
    """A table may have some of its keys from the flags, and the rest from the file."""
    if not location or location[0] not in flags:
        return False
    value, below = flags[location[0]], location[1:]
    return _was_given(below, value) if below and isinstance(value, dict) else True
