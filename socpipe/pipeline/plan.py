"""What a run or a search will do: which test has which role, and which models that makes."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Self

from socpipe.errors import SocpipeError
from socpipe.evaluation.record import GateDecision
from socpipe.evaluation.results import SCORING_METHOD
from socpipe.evaluation.search import FoldScore, deal_folds, score_fold
from socpipe.evaluation.search_space import Choice, Space
from socpipe.history.campaign import Campaign
from socpipe.history.parts import Part
from socpipe.notes import listed, placed
from socpipe.pipeline.catalogue import Catalogue
from socpipe.pipeline.champion import standing, summarised
from socpipe.pipeline.setup import with_ocv_table
from socpipe.settings import Settings
from socpipe.settings.estimators import DEFAULT_MODELS
from socpipe.storage import Workspace
from socpipe.storage.runs import RunSummary
from socpipe.training.data_sheet import data_sheet
from socpipe.training.fitting import KINDS, TRAINING_VERSION, needs_labels, prerequisites, recipe

_FEWEST_DRIVES, _LEAST_SOC_SPAN = 2, 0.2
"""With less, a network learns its tests and not the cell. Many steady tests make up for drives."""


class Plan(Campaign):
    """Holds references and no rows, so it is cheap to send to another machine.

    Making one binds nothing: give the workspace its `roles` before anything learns from it.
    It is no dataclass, or Prefect would search every test's record for futures at every task.
    """

    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        settings = with_ocv_table(settings, workspace)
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
        if not (self.training or settings.chemistry):
            raise SocpipeError(
                "There is no usable test to learn from; `socpipe status` says why. "
                "For a model from the data sheet alone, give --chemistry."
            )
        self.labelled = [part for part in self.training if part.is_labelled]
        """Those of the training tests that have labels."""
        if unlabelled := [part for part in self.training if not part.is_labelled]:
            name = unlabelled[0].test.name
            why = placed(unlabelled[0].labels.unlabelled_because, name, settings_path)
            self.remarks += (
                f"SoC is inferred, and scores nothing, in {len(unlabelled):,} of "
                f"{len(self.training):,} training tests. {name}: {why}",
            )
        self.names = self._supported()

    def _supported(self) -> list[str]:
        """Those of the models asked for that the tests can support. It says which they cannot."""
        settings, asked = self.settings, list(dict.fromkeys(self.settings.model))
        labelled = self.labelled if self.validating else []
        drives = [part for part in labelled if part.duty == "drive"]
        socs = [soc for part in drives for soc in part.soc_range]
        are_few = sum(part.cycles for part in drives) < _FEWEST_DRIVES
        is_thin = (are_few or max(socs) - min(socs) < _LEAST_SOC_SPAN) and not self.validation
        if not labelled or (is_thin and not settings.fused.keep_base):
            alone = settings.fused.model_copy(update={"base": "none"})
            self.settings = settings.model_copy(update={"fused": alone})
        names, why = asked, "Training has too few drives with labels for a network"
        if not labelled:
            names = ["fused"] if settings.model == DEFAULT_MODELS else asked
            names = [name for name in names if not needs_labels(name, self.settings)]
            why = "No training test has labels"
        elif is_thin and settings.model == DEFAULT_MODELS:
            names = [name for name in asked if KINDS[name] == "filters"]
        if not names:
            raise SocpipeError(f"{why}, and {listed(asked)} needs them. Use --model fused.")
        bases = (base for name in asked for base in prerequisites(name, settings))
        used = {*names, *(base for name in names for base in self.bases(name))}
        skipped = [name for name in dict.fromkeys([*asked, *bases]) if name not in used]
        if skipped and (self.training or settings.model != DEFAULT_MODELS):
            self.remarks += (f"{why}, so these were not trained: {', '.join(skipped)}.",)
        return names

    def bases(self, name: str) -> tuple[str, ...]:
        return prerequisites(name, self.settings)

    @property
    def fit_conditions(self) -> list[object]:
        """What every fit depends on, besides its tests and its own options."""
        settings = self.settings
        versions = [version("socpipe"), TRAINING_VERSION]
        options = [settings.seed, settings.effort, settings.max_c_rate, data_sheet(settings)]
        return [settings.meaning_of_soc(), *options, settings.sensors.stated, versions]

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
        gate = GateDecision(
            promoted=False, reasons=[], **standing(workspace, champion_id, self.settings)
        )
        return last.model_copy(update={"nothing_new": True} | summarised(gate))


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
        temperatures_c = [part.test.temperature_c for part in plan.labelled]
        folds = deal_folds(temperatures_c, plan.settings.search.folds, plan.settings.seed)
        return cls(plan, space, folds)

    def stored(self, choice: Choice, fold: int) -> FoldScore | None:
        return self.plan.workspace.store.read_if_whole(self._key(choice, fold), FoldScore)

    def measure(self, choice: Choice, fold: int) -> FoldScore:
        plan, kind = self.plan, self.space.kind
        settings = plan.settings.model_copy(update={kind: self.space.options(choice)})
        score = score_fold(kind, settings, plan.read(plan.labelled), self.folds[fold])
        plan.workspace.store.write(self._key(choice, fold), score)
        return score

    def _key(self, choice: Choice, fold: int) -> str:
        depends_on = [
            contents_of(self.plan.labelled),
            self.folds[fold],
            self.space.options(choice).model_dump(mode="json"),
            self.plan.fit_conditions,
        ]
        return f"trials/{self.space.kind}-{digest_of(depends_on)[:20]}.json"
