"""What an ingest has to do: only what is new, changed, damaged, or done under other settings."""

import hashlib
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from socpipe.logs import READER_VERSION
from socpipe.pipeline.intake import upkeep
from socpipe.pipeline.intake.jobs import Job
from socpipe.pipeline.intake.refusals import is_remedied
from socpipe.settings import Settings
from socpipe.settings.cell import CellSettings
from socpipe.storage.lake.lake import Lake
from socpipe.storage.lake.records import RawFile
from socpipe.storage.lake.stamps import Stamp, if_trustworthy, stamp_of
from socpipe.storage.store import file_sha256

# Raise this when labels or records change, and every log is done again.
_RULES_VERSION = 1


@dataclass
class IngestPlan:
    jobs: list[Job] = field(default_factory=list)
    waiting: set[Path] = field(default_factory=set)
    """Written too recently to be read."""
    ignored: set[Path] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)


class Planner:
    def __init__(self, lake: Lake, settings: Settings, contracts_id: str) -> None:
        self._lake = lake
        self._settings = settings
        self._plan = IngestPlan()
        cell = settings.model_dump_json(include=set(CellSettings.model_fields))
        rules = (version("socpipe"), _RULES_VERSION, READER_VERSION)
        self._shared_recipe = f"{rules} {cell} {contracts_id}"

    def plan(self, given: dict[Path, str], known: list[RawFile], settle_s: float) -> IngestPlan:
        """`given` has each file's name by its path.

        The plan covers the rest of the lake too, so that all labels follow the same settings.
        """
        records = {file.path: file for file in known}
        absent = {f.sha256: f for p, f in records.items() if p not in given and not p.exists()}
        for path, name in given.items():
            earlier = records.pop(path, None)
            if earlier is None and absent and (moved := absent.pop(_sha256(path), None)):
                earlier = upkeep.note_move(self._lake, records.pop(moved.path), path)
            if not self._ignores(path, name, earlier):
                self._plan_given(path, name, earlier, settle_s)
        for path, file in records.items():
            if not self._ignores(path, file.name, file):
                self._plan_earlier(path, file)
        return self._plan

    def _ignores(self, path: Path, name: str, earlier: RawFile | None) -> bool:
        if not self._settings.facts_about(name).ignore:
            return False
        self._plan.ignored.add(path)
        if earlier:
            upkeep.note_ignored(self._lake, earlier)
        return True

    def _plan_given(self, path: Path, name: str, earlier: RawFile | None, settle_s: float) -> None:
        stamp = stamp_of(path)
        # A file server's clock may run a little ahead of ours.
        if stamp and abs(stamp.age_s) < settle_s:
            self._plan.waiting.add(path)
            return
        damage = upkeep.damage_to(self._lake, earlier) if earlier else ""
        current = earlier and not damage and self._is_current(earlier, name)
        if earlier and current and _is_same(earlier, path, stamp):
            upkeep.refresh(self._lake, earlier, name, if_trustworthy(stamp))
        else:
            self._add_job(path, name, earlier, damage)

    def _plan_earlier(self, path: Path, file: RawFile) -> None:
        """A file of an earlier ingest: it is not read again unless the lake needs it."""
        damage, is_gone = upkeep.damage_to(self._lake, file), not path.exists()
        if is_gone and not any(log.stored_rows for log in file.logs):
            if not (file.logs or file.retired):
                self._lake.forget(file)
        elif is_gone and damage:
            reason = f"{damage}, and {path} is gone. Ingest the raw log again."
            self._plan.remarks.append(reason)
            upkeep.note_loss(self._lake, file, reason)
        elif damage or not self._is_current(file, file.name, is_gone):
            self._add_job(path, file.name, file, damage, from_lake=is_gone)
        else:
            upkeep.refresh(self._lake, file, file.name, file.stamp)

    def _add_job(
        self, path: Path, name: str, earlier: RawFile | None, damage: str, from_lake: bool = False
    ) -> None:
        contexts = {log.id: log.context for log in earlier.logs} if earlier else {}
        if earlier:
            # No recipe made what is damaged, so nothing of it is kept.
            recipe = "" if damage else earlier.recipe
            earlier = earlier.model_copy(update={"recipe": recipe, "ignored": False})
        if damage:
            self._plan.remarks.append(f"{damage}; it was rebuilt from {name}.")
        self._plan.jobs.append(Job(path, name, self._recipe(name), earlier, from_lake, contexts))

    def _is_current(self, file: RawFile, name: str, is_gone: bool = False) -> bool:
        """Whether the same content would come to the same record today."""
        return file.recipe == self._recipe(name) and (is_gone or not is_remedied(file.refusal))

    def _recipe(self, name: str) -> str:
        facts = self._settings.facts_about(name).model_dump_json(exclude_defaults=True)
        return hashlib.sha256(f"{self._shared_recipe} {facts}".encode()).hexdigest()[:16]


def _is_same(file: RawFile, path: Path, stamp: Stamp | None) -> bool:
    untouched = stamp is not None and stamp == file.stamp
    return bool(file.sha256) and (untouched or _sha256(path) == file.sha256)


def _sha256(path: Path) -> str:
    try:
        return file_sha256(path)
    except OSError:
        return "unreadable"
