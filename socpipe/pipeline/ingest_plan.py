"""What an ingest has to do: only what is new, changed, damaged, or done under other settings.

A record that needs no reading to be put right, after a move or a new name, is put right here.
"""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import requires
from importlib.util import find_spec
from pathlib import Path

from socpipe import data_contracts, signals
from socpipe.arrays import grouped
from socpipe.settings import LogFacts, Settings
from socpipe.settings.cell import CellSettings
from socpipe.storage import Location, Url
from socpipe.storage.lake import Lake, Listing, RawFile, location_of
from socpipe.storage.sources import Found, fetch, stamp_of
from socpipe.storage.store import Stamp, file_sha256


@dataclass(frozen=True)
class Job:
    """The unit of an ingest's work. It holds no rows, so it is cheap to send to another machine."""

    path: Location
    name: str
    recipe: str
    facts: LogFacts
    earlier: RawFile | None
    size_bytes: int
    from_lake: bool = False
    """Survey and check `earlier`'s stored rows anew, since the raw file has gone."""


def shared_recipe(settings: Settings, suites: data_contracts.Suites) -> str:
    """All that decides how every log is read, surveyed and checked, our own code included."""
    root, digest = Path(signals.__file__).parent, hashlib.sha256()
    for folder in root / "logs", root / "history", Path(data_contracts.__file__).parent:
        for path in [*sorted(folder.rglob("*.py")), root / "signals.py"]:
            digest.update(path.read_bytes())
    cell = settings.model_dump_json(include=set(CellSettings.model_fields))
    return f"{digest.hexdigest()} {cell} {suites.logs_id()}"


def installed_extras() -> list[str]:
    """A file that was refused is read again when these change, since it may have needed one."""
    optional = (re.split(r"[^\w-]", each)[0] for each in requires("socpipe") or () if ";" in each)
    return sorted(name for name in set(optional) if find_spec(name.replace("-", "_")))


def facts_now(name: str, file: RawFile | None, settings: Settings) -> LogFacts:
    """An earlier version keeps its facts, since its file's name has passed to other rows."""
    stated = settings.facts_about(name)
    if file and file.logs and file.logs[0].was and file.name == name:
        return file.logs[0].facts.model_copy(update=stated.model_dump(exclude_unset=True))
    return stated


def if_reliable(path: Location, stamp: Stamp | None) -> Stamp | None:
    return stamp if stamp and (isinstance(path, Url) or stamp.is_reliable) else None


class IngestPlan:
    """It covers the rest of the lake too, so that all logs follow the same settings.

    `given` is None where no logs were looked for: that machine may not see the raw files.
    `waiting` are those that were written too recently to be read.
    """

    def __init__(
        self,
        lake: Lake,
        listing: Listing,
        known: list[RawFile],
        settings: Settings,
        recipe: str,
        given: dict[Location, Found] | None = None,
        waiting: frozenset[Location] = frozenset(),
    ) -> None:
        self._lake, self._listing, self._settings, self._shared = lake, listing, settings, recipe
        self._extras = installed_extras()
        self.jobs: list[Job] = []
        self.remarks: list[str] = []
        found = given or {}
        records = self._after_moves(found, {file.path: file for file in known})
        for path in found | records:
            file, name = records.get(path), (found.get(path) or records[path]).name
            if settings.facts_about(name).ignore:
                if file and not file.ignored:
                    lake.remember([file.replace(ignored=True)])
            elif path not in found:
                self._plan_earlier(records[path], searched=given is not None)
            elif path not in waiting:
                self._plan_given(path, found[path], file)

    def _after_moves(
        self, given: dict[Location, Found], records: dict[Location, RawFile]
    ) -> dict[Location, RawFile]:
        """A new file with the content of one that has gone takes over its record."""
        others = [file for path, file in records.items() if path not in given and file.sha256]
        sizes = {file.stamp.size if file.stamp else None for file in others}
        by_content = grouped(others, lambda file: file.sha256)
        for path, found in given.items():
            if own := records.get(path):
                # A move that was cut short has left both records.
                twins = [f for f in by_content.get(own.sha256, []) if _ids(f) == _ids(own)]
            elif others and (None in sizes or found.stamp is None or found.stamp.size in sizes):
                twins = by_content.get(self._sha256(path), [])
            else:
                continue
            if old := next((f for f in twins if f.path in records and _is_gone(f.path)), None):
                if not own:
                    logs = [log.replace(folder=str(path.parent), was="") for log in old.logs]
                    records[path] = old.replace(location=location_of(path), stamp=None, logs=logs)
                    self._lake.remember([records[path]])
                self._lake.forget(records.pop(old.path))
        return records

    def _plan_given(self, path: Location, found: Found, earlier: RawFile | None) -> None:
        damage = self._damage_to(earlier) if earlier else {}
        if earlier and not damage and self._is_current(earlier, found.name):
            untouched = found.stamp is not None and found.stamp == earlier.stamp
            if untouched or self._sha256(path) == earlier.sha256:
                return self._refresh(earlier, found.name, if_reliable(path, found.stamp))
        self.remarks += _rebuilt(damage, found.name)
        return self._add_job(path, found, earlier)

    def _plan_earlier(self, file: RawFile, searched: bool) -> None:
        """A file of an earlier ingest: it is not even asked after, unless the lake needs it."""
        damage = self._damage_to(file)
        needed = damage or not self._is_current(file, file.name)
        gone = bool(needed or (searched and not file.logs)) and _is_gone(file.path)
        if gone and damage:
            file = self._without_damage(file, damage)
        elif damage:
            self.remarks += _rebuilt(damage, file.name)
        if gone and not file.logs:
            if searched and not file.retired:
                self._lake.forget(file)
        elif file.recipe != self._recipe(file.name, file) if gone else needed:
            self._add_job(file.path, Found(file.name, file.stamp), file, gone)
        else:
            self._refresh(file, file.name, file.stamp)

    def _add_job(
        self, path: Location, found: Found, earlier: RawFile | None, from_lake: bool = False
    ) -> None:
        recipe = self._recipe(found.name, earlier)
        facts = facts_now(found.name, earlier, self._settings)
        size_bytes = found.stamp.size if found.stamp else 0
        self.jobs.append(Job(path, found.name, recipe, facts, earlier, size_bytes, from_lake))

    def _is_current(self, file: RawFile, name: str) -> bool:
        """Whether the same content would come to the same record today."""
        may_be_read_now = not file.sha256 or (file.refusal and file.libraries != self._extras)
        return file.recipe == self._recipe(name, file) and not may_be_read_now

    def _recipe(self, name: str, file: RawFile | None) -> str:
        facts = facts_now(name, file, self._settings).model_dump_json(exclude_defaults=True)
        return hashlib.sha256(f"{self._shared} {facts}".encode()).hexdigest()[:16]

    def _damage_to(self, file: RawFile) -> dict[str, str]:
        """What is wrong with its Parquet files, by the id of each log."""
        errors = {log.id: self._lake.damage_to(log, self._listing) for log in file.logs}
        return {id: f"{e.path} was damaged ({e.cause})" for id, e in errors.items() if e}

    def _without_damage(self, file: RawFile, damage: dict[str, str]) -> RawFile:
        """The damaged rows may be all that is left, so they are not removed."""
        refusal = f"{min(damage.values())}, and {file.path} is gone. Ingest the raw log again."
        self.remarks.append(refusal)
        retired = file.retired | {log.id: log.fingerprint for log in file.logs if log.id in damage}
        logs = [log for log in file.logs if log.id not in damage]
        file = file.replace(logs=logs, retired=retired, refusal=refusal, sha256="", stamp=None)
        self._lake.remember([file])
        return file

    def _refresh(self, file: RawFile, name: str, stamp: Stamp | None) -> None:
        """Note a sound file's new name or times, so that the hashes need not be taken again."""
        logs = [
            log.replace(file_name=name, rows_stamp=self._listing.get(log.rows_id))
            for log in file.logs
        ]
        if (fresh := file.replace(name=name, stamp=stamp, logs=logs, ignored=False)) != file:
            self._lake.remember([fresh])

    def _sha256(self, path: Location) -> str:
        # A second try, since a moved file that went unrecognised would be stored twice.
        for _ in range(2):
            with suppress(OSError):
                if not isinstance(path, Url):
                    return file_sha256(path)
                with self._lake.store.scratch() as scratch:
                    return file_sha256(fetch(path, scratch))
        return "unreadable"


def _rebuilt(damage: dict[str, str], name: str) -> list[str]:
    return [f"{each}; it was rebuilt from {name}." for each in damage.values()]


def _is_gone(path: Location) -> bool:
    """A file that cannot be asked after, in two tries, is taken to be there."""
    for _ in range(2):
        with suppress(OSError):
            return stamp_of(path) is None
    return False


def _ids(file: RawFile) -> list[str]:
    return [*(log.id for log in file.logs), *file.retired]
