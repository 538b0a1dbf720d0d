"""What a workspace knows of its cell: what socpipe.toml states, and else the flags given so far."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from socpipe.pipeline.settings_file import commented_settings, write_settings
from socpipe.settings import load_settings
from socpipe.settings.cell import CellSettings
from socpipe.storage import Workspace
from socpipe.storage.sources import MARKER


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


def unread_settings(workspace: Workspace) -> str:
    """A warning, if there is a ./socpipe.toml that looks as if it counted."""
    beside, read = Path(workspace.settings_path.name), workspace.settings_file
    if not beside.is_file() or Path(MARKER).exists() or beside.read_bytes() == read.read_bytes():
        return ""
    return f"./{beside} is not read. This workspace's settings are in {workspace.settings_path}."
