"""Before the work begins: what a workspace knows of its cell, and what is wrong with a call.

It knows what socpipe.toml states, and else the facts that flags have given so far.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import BaseModel

from socpipe.errors import SocpipeError, UsageError
from socpipe.settings import LogFacts, Settings, load_settings
from socpipe.settings.cell import CellSettings
from socpipe.settings.estimators import TrainingSettings
from socpipe.settings.operations import HealthSettings, OperationSettings
from socpipe.storage import Location, Workspace, local_copy, locate, resolved
from socpipe.storage.sources import MARKER, check_exists, find_files

_INBOX = "inbox"


def adopt(workspace: Workspace, flags: Mapping[str, Any]) -> list[str]:
    """Keep the flags' facts for later commands, and give remedies a socpipe.toml to name.

    Returns what the user must be told.
    """
    remarks = list(contradictions(workspace, flags, are_kept=True))
    in_file = load_settings(workspace.settings_file).model_fields_set
    facts = workspace.settings(**flags).model_dump(include=_given(flags) - in_file)
    workspace.remember(facts)
    if (borrowed := workspace.settings_file) == Path(workspace.settings_path.name):
        text = borrowed.read_text("utf-8-sig")
        if workspace.write_for_user(workspace.settings_path, text, commented_settings()):
            remarks.append(f"./{borrowed} is copied to {workspace.settings_path}. Edit it there.")
    write_settings(workspace)
    return remarks


def contradictions(
    workspace: Workspace, flags: Mapping[str, Any], are_kept: bool = False
) -> Iterator[str]:
    before, after = workspace.settings(), workspace.settings(**flags)
    for key in sorted(_given(flags) & before.model_fields_set):
        old, new = getattr(before, key), getattr(after, key)
        if old == new:
            continue
        if key in load_settings(workspace.settings_file).model_fields_set:
            outcome = f"for this command only. To keep it, change {workspace.where_to_state}"
        elif are_kept:
            outcome = "from now on. Another type of cell needs a --workspace of its own"
        else:
            outcome = "for this command only"
        yield f"{key} is {old} in this workspace. The flag makes it {new} {outcome}."


def _given(flags: Mapping[str, Any]) -> set[str]:
    return {key for key in CellSettings.model_fields if flags.get(key) is not None}


def unread_settings(workspace: Workspace) -> Iterator[str]:
    """A warning, if there is a ./socpipe.toml that looks as if it counted."""
    beside, read = Path(workspace.settings_path.name), workspace.settings_file
    if beside.is_file() and not Path(MARKER).exists() and beside.read_bytes() != read.read_bytes():
        yield f"./{beside} is not read. This workspace's settings are in {workspace.settings_path}."


def check_call(
    logs: Sequence[Location], place: Workspace, overrides: Mapping[str, Any]
) -> Settings:
    """What is wrong with a call of `run`, before a server starts. Returns its settings."""
    from socpipe.training.fitting import check_models

    settings = place.settings(**overrides)
    for path in logs or place.watched(settings.watch):
        check_exists(path)
    if not (logs or settings.watch or place.exists or settings.chemistry):
        raise UsageError(
            f"There is no workspace at {place.root} yet, so name the LOGS to read, "
            "or give --chemistry for a model from the data sheet alone."
        )
    with_ocv_table(settings, place)
    settings.rated_capacity_ah()
    check_models(settings)
    if logs:
        check_files_exist(logs)
    return settings


def with_ocv_table(settings: Settings, workspace: Workspace) -> Settings:
    """The file that `ocv_table` names is read, so that a model depends on what it holds.

    Its path starts in the workspace, or else here, as in a ./socpipe.toml.
    """
    from socpipe.training.data_sheet import read_ocv_table

    if not isinstance(named := settings.ocv_table, Path):
        return settings
    path = local_copy(locate(named, workspace.root))
    pairs = read_ocv_table(named if named.exists() and not path.exists() else path)
    return settings.model_copy(update={"ocv_table": pairs})


def check_files_exist(logs: Sequence[Location]) -> None:
    if not any(not each.passed_over for each in find_files(logs).values()):
        raise SocpipeError(f"There is no file in {', '.join(map(str, logs))}. Check the path.")


def initialise(place: Workspace, logs: Sequence[Path], capacity_ah: float | None = None) -> bool:
    """A workspace that watches `logs`, or else its own inbox. False if it had settings already."""
    load_settings(None, capacity_ah=capacity_ah)
    watch = [str(resolved(folder)) for folder in logs] or [_INBOX]
    is_new = write_settings(place.made(), capacity_ah=capacity_ah, watch=watch)
    if is_new and not logs and isinstance(place.root, Path):
        (place.root / _INBOX).mkdir(exist_ok=True)
    return is_new


def demo_settings() -> dict[str, object]:
    from socpipe.simulation import SimulatedCell

    return {"capacity_ah": SimulatedCell().capacity_ah, "effort": 0.2, "simulated": True}


def prepare_demo(place: Workspace, force: bool) -> None:
    """A workspace that watches a small lab's simulated logs."""
    from socpipe.simulation import write_demo_logs

    in_use = place.store.stamp(place.settings_path.name) or place.store.keys("lake/files")
    if (in_use or (place.store.listing("logs") and not force)) and not place.settings().simulated:
        forced = "" if in_use else ", or use its logs folder with --force"
        raise UsageError(
            f"{place.root} holds real logs or their settings, and the demo would mix simulated "
            f"ones into it. Give --workspace another folder{forced}."
        )
    write_settings(place.made(), watch=["logs"], **demo_settings())
    if isinstance(place.root, Path):
        write_demo_logs(place.root / "logs", force=force)
        return
    with place.store.scratch() as folder:
        write_demo_logs(folder)
        for path in folder.iterdir():
            place.store.replace(f"logs/{path.name}", path.read_bytes(), None)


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
