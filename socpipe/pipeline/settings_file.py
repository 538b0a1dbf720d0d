"""A `socpipe.toml` that lists every setting with its meaning and its default."""

from collections.abc import Iterator, Mapping

import tomlkit
from pydantic import BaseModel

from socpipe.settings import LogFacts, Settings
from socpipe.settings.cell import CellSettings
from socpipe.settings.health import HealthSettings
from socpipe.settings.operations import OperationSettings
from socpipe.settings.training import TrainingSettings
from socpipe.storage import Workspace

_TOPICS: dict[str, type[BaseModel]] = {
    "The cell": CellSettings,
    "Training": TrainingSettings,
    "Hold-out, promotion and schedules": OperationSettings,
    "Capacity fade": HealthSettings,
}
_HEADER = (
    "# Settings for this workspace. Flags win over them; paths are relative to this folder.\n"
    "# A line that is commented out shows the default. Remove its # to change it."
)


def write_settings(workspace: Workspace, **chosen: object) -> bool:
    """False if the file is there already."""
    text, blank = commented_settings(**chosen), commented_settings()
    return workspace.write_for_user(workspace.settings_path, text, blank)


def commented_settings(**chosen: object) -> str:
    """`chosen` top-level settings are written live, unless they are None or empty."""
    chosen = {key: value for key, value in chosen.items() if value not in (None, [], ())}
    defaults = Settings()
    parts = [_HEADER]
    for topic, section in _TOPICS.items():
        parts += [f"## {topic}", *_entries(section(), chosen)]
    parts.append("## Tables. Remove the # of a table's name too, and keep tables last in the file.")
    for name, table in defaults:
        if isinstance(table, BaseModel):
            parts.append("\n".join([f"# [{name}]", *_entries(table, {})]))
    parts.append("## What logs do not say about themselves, by glob. A later table wins.")
    parts.append("\n".join(['# [logs."25degC/*"]', *_entries(LogFacts(), {})]))
    return "\n\n".join(parts) + "\n"


def _entries(section: BaseModel, chosen: Mapping[str, object]) -> Iterator[str]:
    defaults = section.model_dump(mode="json", exclude_none=True)
    for key, field in type(section).model_fields.items():
        if isinstance(getattr(section, key), BaseModel):
            continue
        meaning = f"## {field.description}\n" if field.description else ""
        value = chosen.get(key, defaults.get(key))
        line = f"{key} =" if value is None else f"{key} = {_inline(value)}"
        yield meaning + (line if key in chosen else f"# {line}")


def _inline(value: object) -> str:
    """Within an array, tomlkit keeps even a table on one line."""
    array = tomlkit.array()
    array.append(value)
    return array.as_string()[1:-1]
