"""What a run will do: which test has which role, and which models that makes."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.metadata import version
from statistics import median

from socpipe.evaluation.results import SCORING_METHOD
from socpipe.features import LabelledTest, TrainingData
from socpipe.features.split import Candidate, Role, split_tests
from socpipe.pipeline.catalogue import catalogue_of
from socpipe.pipeline.verdict import unfit_to_ship
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.lake import StoredTest
from socpipe.storage.models import name_of
from socpipe.storage.roles import inherited_role
from socpipe.storage.runs import RunSummary
from socpipe.training import TRAINING_VERSION, prerequisites, recipe


class Plan:
    """Holds references and no rows, so it is cheap to send to another machine.

    Making one stores nothing: give the workspace its `roles` before anything learns from it.
    It is no dataclass, or Prefect would search every test's record for futures at every task.
    """

    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        catalogue, given = catalogue_of(workspace.lake), workspace.roles.given()
        # Old tests keep their places in the list, and with them their validation blocks.
        places = {id: place for place, id in enumerate(given)}
        tests = sorted(catalogue.tests, key=lambda t: (places.get(t.id, len(places)), t.id))
        earlier = {test.id: inherited_role(test.related_ids, given) for test in tests}
        split = split_tests(
            [Candidate(t.id, t.names, t.temperature_c, earlier[t.id]) for t in tests],
            settings.holdout,
            settings.leave_out_temperature_c,
        )

        def having(role: Role) -> tuple[StoredTest, ...]:
            return tuple(test for test in tests if split.roles[test.id] == role)

        self.workspace = workspace
        self.settings = settings
        self.training = having("training")
        self.validation = having("validation")
        self.held_out = having("held-out")
        self.roles = {test.id: split.roles[test.id] for test in tests}
        self.new = tuple(test for test in tests if earlier[test.id] is None)
        self.logs = catalogue.entries(split.roles)
        self.voltage_limits_v = catalogue.voltage_limits_v
        self.remarks = split.remarks

    @property
    def names(self) -> list[str]:
        """The models that were asked for."""
        return list(dict.fromkeys(self.settings.model))

    def bases(self, name: str) -> tuple[str, ...]:
        return prerequisites(name, self.settings)

    def waves(self) -> Iterator[list[str]]:
        """Every model to fit, each in a later wave than those it builds on."""
        waiting = list(self.model_ids)
        while waiting:
            wave = [name for name in waiting if set(self.bases(name)).isdisjoint(waiting)]
            waiting = [name for name in waiting if name not in wave]
            yield wave

    @property
    def fit_conditions(self) -> list[object]:
        """What every fit depends on, besides its tests and its own options."""
        settings = self.settings
        versions = [version("socpipe"), TRAINING_VERSION]
        return [settings.capacity_ah, settings.seed, settings.effort, versions]

    @cached_property
    def model_ids(self) -> dict[str, str]:
        """By name, prerequisites included. The same data, settings and seed give the same id."""
        settings, ids = self.settings, dict[str, str]()
        common = [[contents_of(self.training), contents_of(self.validation)], self.fit_conditions]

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
        return digest_of([contents_of(self.held_out), [test.name for test in self.held_out]])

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

    @property
    def validated_on_blocks(self) -> bool:
        return not self.validation

    @property
    def validating(self) -> tuple[StoredTest, ...]:
        """The tests that validate, whole or in blocks."""
        return self.validation or self.training

    def read(self, tests: Sequence[StoredTest]) -> list[LabelledTest]:
        lake = self.workspace.lake
        return [
            LabelledTest.from_frame(t.name, lake.read(t), t.logs[0].capacity_ah, t.temperature_c)
            for t in tests
        ]

    def training_data(self) -> TrainingData:
        capacity_ah = _latest_capacity_ah(self.training)
        if self.validated_on_blocks:
            return TrainingData.with_validation_blocks(self.read(self.training), capacity_ah)
        return TrainingData(self.read(self.training), self.read(self.validation), capacity_ah)

    def validation_tests(self, only: Sequence[StoredTest] | None = None) -> list[LabelledTest]:
        wanted = self.validating if only is None else only
        if not self.validated_on_blocks:
            return self.read(wanted)
        blocks = zip(self.training, self.training_data().validation, strict=True)
        return [labelled for stored, labelled in blocks if stored in wanted]


def _latest_capacity_ah(tests: Sequence[StoredTest]) -> float:
    """What a model counts charge with: the newest test's, or the median if none has a date."""
    logs = [test.logs[0] for test in tests]
    dated = [(s, log.capacity_ah) for log in logs if (s := log.summary.first.unix_time_s)]
    return max(dated)[1] if dated else median(log.capacity_ah for log in logs)


def contents_of(tests: Sequence[StoredTest]) -> list[tuple[str, float | None]]:
    return [(test.content_id, test.temperature_c) for test in tests]


def digest_of(plain_data: object) -> str:
    return hashlib.sha256(json.dumps(plain_data, sort_keys=True).encode()).hexdigest()
