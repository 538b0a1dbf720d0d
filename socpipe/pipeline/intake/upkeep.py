"""Keeping records true without reading a log: after a move, a new name, or damage."""

from pathlib import Path

from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.records import RawFile, StoredLog, location_of
from socpipe.storage.lake.stamps import Stamp, stamp_of
from socpipe.storage.store import DamagedFileError


def damage_to(lake: Lake, file: RawFile) -> str:
    """What is wrong with the file's Parquet files; empty if nothing is."""
    for log in file.logs:
        if log.stored_rows and _blob_stamp(lake, log) != log.blob_stamp:
            try:
                lake.store.checked(log.stored_rows)
            except DamagedFileError as error:
                return f"{error.path} was damaged ({error.cause})"
    return ""


def note_move(lake: Lake, file: RawFile, path: Path) -> RawFile:
    moved = file.model_copy(update={"location": location_of(path), "stamp": None})
    lake.remember(moved, None)
    lake.forget(file)
    return moved


def note_loss(lake: Lake, file: RawFile, reason: str) -> None:
    gone = {"blob": None, "quarantined_blob": None, "quarantined": reason}
    lost = [log.model_copy(update=gone) for log in file.logs]
    lake.remember(file.model_copy(update={"logs": lost, "recipe": ""}), file)


def note_ignored(lake: Lake, file: RawFile) -> None:
    if not file.ignored:
        lake.remember(file.model_copy(update={"ignored": True}), file)


def refresh(lake: Lake, file: RawFile, name: str, stamp: Stamp | None) -> None:
    """Note a sound file's new name or times, so that the hashes need not be taken again."""
    blob_stamps = [_blob_stamp(lake, log) for log in file.logs]
    as_recorded = (file.name, file.stamp, [log.blob_stamp for log in file.logs])
    if (name, stamp, blob_stamps) == as_recorded and not file.ignored:
        return
    logs = [
        log.model_copy(update={"name": name + log.name.removeprefix(file.name), "blob_stamp": each})
        for log, each in zip(file.logs, blob_stamps, strict=True)
    ]
    fresh = {"name": name, "stamp": stamp, "logs": logs, "ignored": False}
    lake.remember(file.model_copy(update=fresh), file)


def _blob_stamp(lake: Lake, log: StoredLog) -> Stamp | None:
    return stamp_of(lake.store.path(log.stored_rows)) if log.stored_rows else None
