"""What an ingest has to do: only what is new, changed, damaged, or done under other settings.

A record that needs no reading to be put right, after a move or a new name, is put right here.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version

from socpipe.history.labels import LABELS_VERSION
from socpipe.logs import READER_VERSION
from socpipe.pipeline.intake.refusals import is_remedied
from socpipe.settings import Settings
from socpipe.settings.cell import CellSettings
from socpipe.storage import Location, Url
from socpipe.storage.backend import Stamp
from socpipe.storage.lake.lake import Lake, Listing
from socpipe.storage.lake.records import Context, RawFile, location_of
from socpipe.storage.sources import RawLog, fetch, stamp_of
from socpipe.storage.store import file_sha256

# Raise this when records change, and every log is done again.
_RULES_VERSION = 1


@dataclass(frozen=True)
class Job:
    """The unit of an ingest's work. It holds no rows, so it is cheap to send to another machine."""

    path: Location
    name: str
    recipe: str
    earlier: RawFile | None = None
    from_lake: bool = False
    """Label `earlier`'s stored rows anew, and leave the raw file alone."""
    contexts: dict[str, Context] = field(default_factory=dict)
    """By log id."""
    size_bytes: int = 0


@dataclass
class IngestPlan:
    jobs: list[Job] = field(default_factory=list)
    waiting: set[Location] = field(default_factory=set)
    """Written too recently to be read."""
    ignored: set[Location] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)


def shared_recipe(settings: Settings, contracts_id: str) -> str:
    """All that decides how every log is read, checked and labelled."""
    cell = settings.model_dump_json(include=set(CellSettings.model_fields))
    versions = version("socpipe"), _RULES_VERSION, READER_VERSION, LABELS_VERSION
    return f"{versions} {cell} {contracts_id}"


def is_gone(path: Location) -> bool:
    """A file that cannot be asked after, in two tries, is taken to be there."""
    for _ in range(2):
        with suppress(OSError):
            return stamp_of(path) is None
    return False


def if_reliable(path: Location, stamp: Stamp | None) -> Stamp | None:
    return stamp if stamp and (isinstance(path, Url) or stamp.is_reliable) else None


class Planner:
    def __init__(self, lake: Lake, listing: Listing, settings: Settings, contracts_id: str) -> None:
        self._lake = lake
        self._listing = listing
        self._settings = settings
        self._plan = IngestPlan()
        self._shared_recipe = shared_recipe(settings, contracts_id)

    def plan(
        self, given: dict[Location, RawLog] | None, waiting: set[Location], known: list[RawFile]
    ) -> IngestPlan:
        """The plan covers the rest of the lake too, so that all labels follow the same settings.

        `given` is None where no logs were looked for: that machine may not see the raw files.
        """
        searched, given = given is not None, given or {}
        self._plan.waiting = set(waiting)
        records = self._after_moves(given, {file.path: file for file in known})
        for path, log in given.items():
            earlier = records.pop(path, None)
            if not self._ignores(path, log.name, earlier) and path not in waiting:
                self._plan_given(path, log, earlier)
        for path, file in records.items():
            if not self._ignores(path, file.name, file):
                self._plan_earlier(path, file, searched)
        return self._plan

    def _after_moves(
        self, given: dict[Location, RawLog], records: dict[Location, RawFile]
    ) -> dict[Location, RawFile]:
        """A new file with the content of one that has gone takes over its record."""
        others = [file for path, file in records.items() if path not in given and file.sha256]
        sizes = {file.stamp.size if file.stamp else None for file in others}
        by_content: dict[str, list[RawFile]] = {}
        for file in others:
            by_content.setdefault(file.sha256, []).append(file)
        for path, log in given.items():
            if own := records.get(path):
                # A move that was cut short has left both records.
                twins = [f for f in by_content.get(own.sha256, []) if _ids(f) == _ids(own)]
            elif others and (None in sizes or log.stamp is None or log.stamp.size in sizes):
                twins = by_content.get(self._sha256(path), [])
            else:
                continue
            if old := next((f for f in twins if f.path in records and is_gone(f.path)), None):
                if not own:
                    moved = {"location": location_of(path), "stamp": None, "was": ""}
                    records[path] = old.model_copy(update=moved)
                    self._lake.remember(records[path], None)
                self._lake.forget(records.pop(old.path))
        return records

    def _ignores(self, path: Location, name: str, earlier: RawFile | None) -> bool:
        if not self._settings.facts_about(name).ignore:
            return False
        self._plan.ignored.add(path)
        if earlier and not earlier.ignored:
            self._lake.remember(earlier.model_copy(update={"ignored": True}), earlier)
        return True

    def _plan_given(self, path: Location, log: RawLog, earlier: RawFile | None) -> None:
        damage = self._damage_to(earlier) if earlier else ""
        if earlier and not damage and self._is_current(earlier, log.name):
            untouched = log.stamp is not None and log.stamp == earlier.stamp
            stamp = if_reliable(path, log.stamp)
            if untouched or self._sha256(path) == earlier.sha256:
                self._refresh(earlier, log.name, stamp)
                return
        self._add_job(path, log, earlier, damage)

    def _plan_earlier(self, path: Location, file: RawFile, searched: bool) -> None:
        """A file of an earlier ingest: it is not even asked after, unless the lake needs it."""
        damage, has_rows = self._damage_to(file), any(log.stored_rows for log in file.logs)
        needed = damage or not self._is_current(file, file.name)
        gone = (needed or (searched and not has_rows)) and is_gone(path)
        if gone and not has_rows:
            if searched and not (file.logs or file.retired):
                self._lake.forget(file)
        elif gone and damage:
            self._note_loss(file, f"{damage}, and {path} is gone. Ingest the raw log again.")
        elif file.recipe != self._recipe(file.name, file) if gone else needed:
            self._add_job(path, RawLog(file.name, file.stamp), file, damage, from_lake=bool(gone))
        else:
            self._refresh(file, file.name, file.stamp)

    def _add_job(
        self,
        path: Location,
        log: RawLog,
        earlier: RawFile | None,
        damage: str,
        from_lake: bool = False,
    ) -> None:
        contexts = {each.id: each.context for each in earlier.logs} if earlier else {}
        if earlier:
            # No recipe made what is damaged, so nothing of it is kept.
            recipe = "" if damage else earlier.recipe
            earlier = earlier.model_copy(update={"recipe": recipe, "ignored": False})
        if damage:
            self._plan.remarks.append(f"{damage}; it was rebuilt from {log.name}.")
        size_bytes = log.stamp.size if log.stamp else 0
        self._plan.jobs.append(
            Job(
                path,
                log.name,
                self._recipe(log.name, earlier),
                earlier,
                from_lake,
                contexts,
                size_bytes,
            )
        )

    def _is_current(self, file: RawFile, name: str) -> bool:
        """Whether the same content would come to the same record today."""
        same_recipe = file.recipe == self._recipe(name, file)
        return same_recipe and not file.unread and not is_remedied(file.refusal)

    def _recipe(self, name: str, file: RawFile | None) -> str:
        settings = self._settings
        stated = file.facts_now(settings) if file and file.was else settings.facts_about(name)
        facts = stated.model_dump_json(exclude_defaults=True)
        return hashlib.sha256(f"{self._shared_recipe} {facts}".encode()).hexdigest()[:16]

    def _damage_to(self, file: RawFile) -> str:
        """What is wrong with the file's Parquet files; empty if nothing is."""
        for log in file.logs:
            if error := self._lake.damage_to(log, self._listing):
                return f"{error.path} was damaged ({error.cause})"
        return ""

    def _note_loss(self, file: RawFile, reason: str) -> None:
        """The file's other logs, and the damaged rows, may be all that is left: none is removed."""
        self._plan.remarks.append(reason)
        gone = {"blob": None, "quarantined_blob": None, "quarantined": reason}
        logs = [
            log.model_copy(update=gone) if self._lake.damage_to(log, self._listing) else log
            for log in file.logs
        ]
        self._lake.remember(file.model_copy(update={"logs": logs, "recipe": ""}), None)

    def _refresh(self, file: RawFile, name: str, stamp: Stamp | None) -> None:
        """Note a sound file's new name or times, so that the hashes need not be taken again."""
        blob_stamps = [self._listing.get(log.stored_rows or "") for log in file.logs]
        as_recorded = (file.name, file.stamp, [log.blob_stamp for log in file.logs])
        if (name, stamp, blob_stamps) == as_recorded and not file.ignored:
            return
        logs = [
            log.model_copy(
                update={"name": name + log.name.removeprefix(file.name), "blob_stamp": s}
            )
            for log, s in zip(file.logs, blob_stamps, strict=True)
        ]
        fresh = {"name": name, "stamp": stamp, "logs": logs, "ignored": False}
        self._lake.remember(file.model_copy(update=fresh), file)

    def _sha256(self, path: Location) -> str:
        # A second try, since a moved file that went unrecognised would be stored twice.
        for _ in range(2):
            with suppress(OSError):
                if not isinstance(path, Url):
                    return file_sha256(path)
                with self._lake.store.scratch() as scratch:
                    return file_sha256(fetch(path, scratch))
        return "unreadable"


def _ids(file: RawFile) -> list[str]:
    return [log.id for log in file.logs] + [old.id for old in file.retired]
