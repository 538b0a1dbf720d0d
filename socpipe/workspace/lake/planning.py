"""What an ingest has to do: only what is new, changed, damaged, or done under other settings."""

import hashlib
import time
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from socpipe import logs
from socpipe.logs import FoundLog
from socpipe.settings import Settings
from socpipe.settings.cell import CellSettings
from socpipe.workspace.health import HealthShelf
from socpipe.workspace.lake.continuation import find_continuations
from socpipe.workspace.lake.intake import Job
from socpipe.workspace.lake.lake import Lake
from socpipe.workspace.lake.records import (
    Context,
    RawFile,
    Stamp,
    if_settled,
    location_of,
    stamp_of,
)
from socpipe.workspace.store import DamagedFileError, file_sha256

# Raise this when labels or records change, and every log is done again.
_RULES_VERSION = 1


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    waiting: list[FoundLog] = field(default_factory=list)
    """Written too recently to be read."""
    remarks: list[str] = field(default_factory=list)


class Planner:
    def __init__(self, lake: Lake, settings: Settings, contracts_id: str) -> None:
        self._lake = lake
        self._settings = settings
        cell = settings.model_dump_json(include=set(CellSettings.model_fields))
        rules = (version("socpipe"), _RULES_VERSION, getattr(logs, "READER_VERSION", 0))
        self._shared_recipe = f"{rules} {cell} {contracts_id}"

    def plan(self, found: list[FoundLog], known: list[RawFile], settle_s: float = 0.0) -> Plan:
        """Covers the whole lake too, so that all its labels always follow the same settings."""
        plan = Plan()
        records = {file.path: file for file in known}
        paths = {log.path.resolve(): log for log in found}
        absent = {f.sha256: f for f in known if f.path not in paths and not f.path.exists()}
        for path, log in paths.items():
            stamp = stamp_of(log.path)
            earlier = records.pop(path, None)
            if earlier is None and absent and (moved := absent.pop(_sha256(log.path), None)):
                del records[moved.path]
                earlier = self._moved(moved, path)
            if stamp and 0 <= time.time() - stamp[1] / 1e9 < settle_s:
                plan.waiting.append(log)
            elif not (earlier and self._is_current(earlier, log.name, stamp, plan)):
                plan.jobs.append(self._job(path, log.name, earlier))
        for file in records.values():
            self._plan_unnamed(file, plan)
        return plan

    def relabelling(self, files: list[RawFile]) -> list[Job]:
        """Logs whose labels lack what other files, or the cell's age, say about them."""
        continuations = find_continuations(files, self._settings)
        shelf = HealthShelf(self._lake.store)
        jobs = []
        for file in files:
            contexts = {log.id: continuations.get(log.id, Context()) for log in file.logs}
            for log in file.logs:
                began_s = log.summary.first.unix_time_s
                if self._settings.label_capacity == "aged" and began_s is not None:
                    cell = self._settings.facts_about(file.name).cell
                    aged = {"capacity_ah": shelf.capacity_at(began_s, cell=cell)}
                    contexts[log.id] = contexts[log.id].model_copy(update=aged)
            if any(log.context != contexts[log.id] for log in file.logs):
                from_lake = all(log.blob for log in file.logs)
                if from_lake or file.path.exists():
                    jobs.append(Job(file.path, file.name, file.recipe, file, from_lake, contexts))
        return jobs

    def _job(self, path: Path, name: str, earlier: RawFile | None, from_lake: bool = False) -> Job:
        contexts = {log.id: log.context for log in earlier.logs} if earlier else {}
        if earlier and self._damage(earlier):
            earlier = earlier.model_copy(update={"recipe": ""})  # Nothing of it may be kept.
        return Job(path, name, self._recipe(name), earlier, from_lake, contexts)

    def _recipe(self, name: str) -> str:
        facts = self._settings.facts_about(name).model_dump_json(exclude_defaults=True)
        return hashlib.sha256(f"{self._shared_recipe} {facts}".encode()).hexdigest()[:16]

    def _moved(self, file: RawFile, path: Path) -> RawFile:
        moved = file.model_copy(update={"location": location_of(path), "stamp": None})
        self._lake.remember(moved, None)
        self._lake.forget(file)
        return moved

    def _is_current(self, file: RawFile, name: str, stamp: Stamp | None, plan: Plan) -> bool:
        if file.recipe != self._recipe(name) or not file.sha256:
            return False
        if (stamp is None or stamp != file.stamp) and _sha256(file.path) != file.sha256:
            return False
        if damage := self._damage(file):
            plan.remarks.append(f"{damage}; it was rebuilt from {name}.")
            return False
        self._refresh(file, name, if_settled(stamp))
        return True

    def _plan_unnamed(self, file: RawFile, plan: Plan) -> None:
        """A file of an earlier ingest: it is not read again unless the lake needs it."""
        path, damage = file.path, self._damage(file)
        if not path.exists() and not any(log.blob for log in file.logs):
            if not (file.logs or file.retired):
                self._lake.forget(file)
        elif damage and not path.exists():
            reason = f"{damage}, and {path} is gone. Ingest the raw log again."
            plan.remarks.append(reason)
            lost = [
                log.model_copy(update={"blob": None, "quarantined": reason}) for log in file.logs
            ]
            self._lake.remember(file.model_copy(update={"logs": lost, "recipe": ""}), file)
        elif damage or file.recipe != self._recipe(file.name):
            plan.remarks += [f"{damage}; it was rebuilt from {file.name}."] if damage else []
            plan.jobs.append(self._job(path, file.name, file, from_lake=not path.exists()))
        else:
            self._refresh(file, file.name, file.stamp)

    def _damage(self, file: RawFile) -> str:
        for log in file.logs:
            if log.blob and stamp_of(self._lake.store.path(log.blob)) != log.blob_stamp:
                try:
                    self._lake.store.checked(log.blob)
                except DamagedFileError as error:
                    return f"{error.path} was damaged ({error.cause})"
        return ""

    def _refresh(self, file: RawFile, name: str, stamp: Stamp | None) -> None:
        """Note a new name or new times, so that the hashes need not be taken again."""
        logs = [
            log.model_copy(
                update={
                    "name": name + log.name.removeprefix(file.name),
                    "blob_stamp": stamp_of(self._lake.store.path(log.blob)) if log.blob else None,
                }
            )
            for log in file.logs
        ]
        fresh = file.model_copy(update={"name": name, "stamp": stamp, "logs": logs})
        if fresh != file:
            self._lake.remember(fresh, file)


def _sha256(path: Path) -> str:
    try:
        return file_sha256(path)
    except OSError:
        return "unreadable"
