"""What a run will do: which test has which role, and which models that makes."""

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from importlib.metadata import version

from socpipe.evaluation.results import SCORING_METHOD
from socpipe.history.labels import LABELS_VERSION
from socpipe.pipeline.campaign import Campaign
from socpipe.pipeline.verdict import unfit_to_ship
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.lake import StoredTest
from socpipe.storage.models import name_of
from socpipe.storage.runs import RunSummary
from socpipe.training import TRAINING_VERSION, prerequisites, recipe


class Plan(Campaign):
    """Holds references and no rows, so it is cheap to send to another machine.

    Making one binds nothing: give the workspace its `roles` before anything learns from it.
    It is no dataclass, or Prefect would search every test's record for futures at every task.
    """

    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        super().__init__(
            workspace.lake, settings, workspace.roles.given(), workspace.where_to_state
        )
        self.workspace = workspace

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
        versions = [version("socpipe"), TRAINING_VERSION, LABELS_VERSION]
        cell = [settings.capacity_ah, settings.cells_in_series, settings.label_from]
        return [cell, settings.seed, settings.effort, settings.ocv_table, versions]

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


def contents_of(tests: Sequence[StoredTest]) -> list[tuple[str, float | None]]:
    return [(test.content_id, test.temperature_c) for test in tests]


def digest_of(plain_data: object) -> str:
    return hashlib.sha256(json.dumps(plain_data, sort_keys=True).encode()).hexdigest()
