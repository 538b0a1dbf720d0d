"""A search on a workspace's training tests. Each fold's score is stored as soon as it is known."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from socpipe.evaluation.search import FoldScore, deal_folds, score_fold
from socpipe.evaluation.search_space import Choice, Space
from socpipe.pipeline.retraining.plan import Plan, contents_of, digest_of
from socpipe.storage.store import DamagedFileError


@dataclass(frozen=True)
class CrossValidation:
    """Held-out and validation tests are never read, so the gate can still judge what is found."""

    plan: Plan
    space: Space
    folds: list[list[int]]

    @classmethod
    def of(cls, plan: Plan, space: Space) -> Self:
        temperatures_c = [test.temperature_c for test in plan.training]
        folds = deal_folds(temperatures_c, plan.settings.search.folds, plan.settings.seed)
        return cls(plan, space, folds)

    def stored(self, choice: Choice, fold: int) -> FoldScore | None:
        with suppress(DamagedFileError):  # It is only measured again.
            return self.plan.workspace.store.read_record(self._key(choice, fold), FoldScore)
        return None

    def measure(self, choice: Choice, fold: int) -> FoldScore:
        plan, kind = self.plan, self.space.kind
        settings = plan.settings.model_copy(update={kind: self.space.options(choice)})
        score = score_fold(kind, settings, plan.read(plan.training), self.folds[fold])
        plan.workspace.store.write_record(self._key(choice, fold), score)
        return score

    def _key(self, choice: Choice, fold: int) -> str:
        depends_on = [
            contents_of(self.plan.training),
            self.folds[fold],
            self.space.options(choice).model_dump(mode="json"),
            self.plan.fit_conditions,
        ]
        return f"trials/{self.space.kind}-{digest_of(depends_on)[:20]}.json"
