"""Stored models: a folder each, which counts once its `lineage.json` is written."""

import shutil
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from socpipe.errors import SocpipeError
from socpipe.evaluation.record import Lineage, Scores
from socpipe.runtime.card import Card
from socpipe.storage.store import DamagedFileError, Store, file_sha256

if TYPE_CHECKING:
    from socpipe.runtime import Estimator

_CARD = "card.json"


@dataclass(frozen=True)
class Models:
    store: Store

    def checkpoint(self, model_id: str) -> Path:
        """Where an unfinished fit keeps its progress, on this machine."""
        return self.store.local_folder("checkpoints", model_id)

    def save(self, estimator: "Estimator", lineage: Lineage) -> None:
        files = {}
        with self.store.scratch() as scratch:
            estimator.save(scratch)
            for name in sorted(Store.at(scratch).listing("")):
                files[name] = file_sha256(scratch / name)
                self.store.write(f"models/{lineage.model_id}/{name}", scratch / name)
        self.store.remove(_scores_key(lineage.model_id))
        complete = lineage.model_copy(update={"files": files})
        self.store.write(_lineage_key(lineage.model_id), complete)
        shutil.rmtree(self.checkpoint(lineage.model_id), ignore_errors=True)

    def has(self, model_id: str) -> bool:
        return self.store.stamp(_lineage_key(model_id)) is not None

    def lineage(self, model_id: str) -> Lineage:
        lineage = self.store.read_record(_lineage_key(model_id), Lineage)
        if lineage is None:
            raise DamagedFileError(self.store.root / _lineage_key(model_id), "it is missing")
        return lineage

    def check(self, model_id: str) -> Path:
        """A local folder with the model's files, once they have matched their hashes."""
        files = self.lineage(model_id).files
        paths = {
            name: self.store.checked(f"models/{model_id}/{name}", files[name]) for name in files
        }
        if _CARD not in paths:
            raise DamagedFileError(self.store.root / _lineage_key(model_id), "it names no card")
        return paths[_CARD].parent

    def damage(self, model_id: str) -> DamagedFileError | None:
        try:
            self.check(model_id)
        except DamagedFileError as error:
            return error
        return None

    def is_whole(self, model_id: str) -> bool:
        return self.damage(model_id) is None

    def card(self, model_id: str) -> Card:
        return Card.model_validate_json((self.check(model_id) / _CARD).read_bytes())

    def load(self, model_id: str) -> "Estimator":
        from socpipe.storage.migrations.models import load_estimator

        return load_estimator(self.check(model_id))

    def scores(self, model_id: str) -> Scores | None:
        """None if they are absent or damaged: either way the next run works them out again."""
        return self.store.read_if_whole(_scores_key(model_id), Scores)

    def checked_scores(self, model_id: str) -> Scores:
        scores = self.scores(model_id)
        if scores is None:
            raise DamagedFileError(self.store.root / _scores_key(model_id), "it cannot be read")
        return scores

    def save_scores(self, model_id: str, scores: Scores) -> None:
        self.store.write(_scores_key(model_id), scores)

    def ids(self) -> list[str]:
        return [key.split("/")[1] for key in self.store.keys("models", "*/lineage.json")]

    def find(self, name_or_id: str) -> str:
        """The id itself, the one id that begins so, or the newest model of that name."""
        ids = self.ids()
        if named := [id for id in ids if name_of(id) == name_or_id]:
            return named[0] if len(named) == 1 else max(named, key=self._last_used)
        begun = [id for id in ids if id.startswith(name_or_id) and name_of(id) in name_or_id]
        if len(begun) == 1:
            return begun[0]
        names = ", ".join(sorted({name_of(id) for id in ids})) or "none"
        raise SocpipeError(
            f"{self.store.root} has {'more than one' if begun else 'no'} model '{name_or_id}' "
            f"(it has: {names}). `socpipe status` lists their ids; `socpipe run` trains more."
        )

    def _last_used(self, model_id: str) -> datetime:
        scores = self.scores(model_id)
        return scores.reported_at if scores else self.lineage(model_id).trained_at


def name_of(model_id: str) -> str:
    return model_id.rpartition("-")[0]


def _lineage_key(model_id: str) -> str:
    return f"models/{model_id}/lineage.json"


def _scores_key(model_id: str) -> str:
    return f"scores/{model_id}.json"
