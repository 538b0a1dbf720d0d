"""A file that was read before: which of its logs are the same, grown, or something else."""

from socpipe.storage.lake.fingerprint import overlap
from socpipe.storage.lake.records import RawFile, Retired, StoredLog


def succeeding(earlier: RawFile | None, file: RawFile, logs: list[StoredLog]) -> RawFile:
    """The new record, with what it inherits from the one that it replaces."""
    if earlier is None:
        return file.model_copy(update={"logs": logs})
    changed = file.logs_sha256 != earlier.logs_sha256
    was_sound = earlier.recipe == file.recipe and any(log.blob for log in earlier.logs)
    if changed and was_sound and not any(log.blob for log in logs):
        return _with_sound_version(earlier, file, logs)

    unclaimed, renewed = list(earlier.logs), []
    for log in logs:
        before = next((old for old in unclaimed if _is_later_self(log, old, changed)), None)
        if before:
            unclaimed.remove(before)
        renewed.append(log.model_copy(update={"id": before.id}) if before else log)
    retired = [Retired(id=old.id, fingerprint=old.fingerprint) for old in unclaimed]
    return file.model_copy(update={"logs": renewed, "retired": earlier.retired + retired})


def _with_sound_version(earlier: RawFile, file: RawFile, logs: list[StoredLog]) -> RawFile:
    """The file may have been caught half-written, so what was sound stays until it is mended."""
    cause = file.refusal or " ".join(log.quarantined for log in logs)
    kept = {name: getattr(earlier, name) for name in ("logs", "logs_sha256", "retired")}
    refusal = f"{cause} Its earlier, sound version stays in use."
    return file.model_copy(update={**kept, "refusal": refusal, "stray": False})


def _is_later_self(log: StoredLog, old: StoredLog, file_changed: bool) -> bool:
    if not file_changed:
        return log.part == old.part
    if overlap(log.fingerprint, old.fingerprint):
        return True
    # A few dozen rows have no landmarks; fewer still could be the opening of any test.
    too_short_to_tell = len(old.fingerprint.hashes) < 8 and old.summary.rows >= 20
    return too_short_to_tell and log.summary.first == old.summary.first
