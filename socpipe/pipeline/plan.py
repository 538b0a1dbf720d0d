"""What a run or a search will do: which test has which role, and which models that makes."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Self

from socpipe.evaluation.results import SCORING_METHOD
from socpipe.evaluation.search import FoldScore, deal_folds, score_fold
from socpipe.evaluation.search_space import Choice, Space
from socpipe.history.campaign import Campaign
from socpipe.history.parts import Part
from socpipe.notes import listed, placed
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.champion import unfit_to_ship
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.models import name_of
from socpipe.storage.runs import RunSummary
from socpipe.storage.store import DamagedFileError
from socpipe.training import TRAINING_VERSION, prerequisites, recipe


class Plan(Campaign):
    """Holds references and no rows, so it is cheap to send to another machine.

    Making one binds nothing: give the workspace its `roles` before anything learns from it.
    It is no dataclass, or Prefect would search every test's record for futures at every task.
    """

    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        catalogue, settings_path = Catalogue(workspace.lake), workspace.where_to_state
        super().__init__(
            catalogue, workspace.lake.batches, settings, catalogue.given, catalogue.stated_ah
        )
        self.workspace = workspace
        self.logs = [
            log.model_copy(update={"reason": placed(log.reason, log.name, settings_path)})
            for log in catalogue.entries(self)
        ]
        if aside := [log for log in self.logs if log.role == "set aside"]:
            names, first = listed([log.name for log in aside]), aside[0]
            self.remarks += (f"Set aside: {names}. {first.name}: {first.reason}",)

    @property
    def names(self) -> list[str]:
        """The models that were asked for."""
        return list(dict.fromkeys(self.settings.model))

    def bases(self, name: str) -> tuple[str, ...]:
        return prerequisites(name, self.settings)

    @property
    def fit_conditions(self) -> list[object]:
        """What every fit depends on, besides its tests and its own options."""
        settings = self.settings
        versions = [version("socpipe"), TRAINING_VERSION]
        options = [settings.seed, settings.effort, settings.ocv_table]
        return [settings.meaning_of_soc(), *options, versions]

    @cached_property
    def model_ids(self) -> dict[str, str]:
        """By name, prerequisites included. The same data, settings and seed give the same id."""
        settings, ids = self.settings, dict[str, str]()
        tests = [contents_of(self.training), contents_of(self.validation)]
        days = [self.day_contents("training"), self.day_contents("validation")]
        common = [tests, days, self.fit_conditions]

        def identify(name: str) -> str:
            options = recipe(name, settings)[1].model_dump(mode="json")
            bases = [identify(base) for base in self.bases(name)]
            return ids.setdefault(name, f"{name}-{digest_of([common, options, bases])[:10]}")

        for name in self.names:
            identify(name)
        return ids

    @cached_property
    def digest(self) -> str:
        """Stands for everything that a run's outcome depends on."""
        settings = self.settings
        return digest_of(
            [
                [self.model_ids[name] for name in self.names],
                self.held_out_digest,
                sorted((log.name, log.role) for log in self.logs),
                [settings.promotion_margin, settings.temperature_tolerance, settings.simulated],
                [settings.ship.model_dump(), SCORING_METHOD],
            ]
        )

    @property
    def held_out_digest(self) -> str:
        names = [test.name for test in self.held_out]
        return digest_of([contents_of(self.held_out), self.day_contents("held-out"), names])

    def already_done(self) -> RunSummary | None:
        """The last run, if it did all that this one would and what it made is still whole."""
        workspace = self.workspace
        last, champion_id = workspace.runs.last(self.digest), workspace.champion.model_id
        if last is None or last.failed_models or champion_id is None:
            return None
        if not all(map(workspace.models.is_whole, {champion_id, *self.model_ids.values()})):
            return None
        # The user may have promoted another model since.
        unfit = unfit_to_ship(workspace, champion_id, self.settings)
        champion = {"champion": name_of(champion_id), "champion_id": champion_id}
        verdict = {"fit_to_ship": not unfit, "unfit_because": unfit}
        return last.model_copy(update={"nothing_new": True, "promoted": False} | champion | verdict)


def contents_of(parts: Sequence[Part]) -> list[tuple[str, float | None]]:
    return [(part.content_id, part.test.temperature_c) for part in parts]


def digest_of(plain_data: object) -> str:
    return hashlib.sha256(json.dumps(plain_data, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class CrossValidation:
    """A search on the training tests. Each fold's score is stored as soon as it is known.

    Held-out and validation tests are never read, so the gate can still judge what is found.
    """

    plan: Plan
    space: Space
    folds: list[list[int]]

    @classmethod
    def of(cls, plan: Plan, space: Space) -> Self:
        temperatures_c = [part.test.temperature_c for part in plan.training]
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
