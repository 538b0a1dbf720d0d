"""A lake's tests, split, and read as single tests or as days."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median

from socpipe.evaluation.record import LogEntry
from socpipe.history import LabelledTest, TrainingData
from socpipe.history.groups import grouped
from socpipe.history.split import Role, listed
from socpipe.history.training_data import in_blocks
from socpipe.notes import placed
from socpipe.pipeline.campaign import roles as steps
from socpipe.pipeline.campaign.days import joined
from socpipe.pipeline.campaign.parts import Cutter, EarlierRoles, Part, cells_of
from socpipe.pipeline.campaign.reading import cycles_of, read_parts
from socpipe.pipeline.campaign.remarks import log_entries, remarks_on
from socpipe.pipeline.catalogue import catalogue_of
from socpipe.pipeline.catalogue.doubts import doubts_about
from socpipe.settings import Settings
from socpipe.storage.lake import Lake

# Validation and the stress cases each hold this share of what training may.
_SCORING_BUDGET = 0.375


class Campaign:
    """Holds references and no rows. `given` has the roles from earlier runs."""

    def __init__(
        self,
        lake: Lake,
        settings: Settings,
        given: Mapping[str, Role],
        settings_path: object = "socpipe.toml",
    ) -> None:
        self.settings, self._lake = settings, lake
        catalogue, earlier = catalogue_of(lake), EarlierRoles(given)
        stored = [*catalogue.tests, *catalogue.rests]
        cycles, cells = cycles_of(lake, stored, settings), cells_of(stored, settings)
        cutters = [Cutter(*each, earlier) for each in zip(stored, cycles, cells, strict=True)]
        rests = [cutter.whole() for cutter in cutters[len(catalogue.tests) :]]
        merged, split, worn_cycles = steps.divided(
            cutters[: len(catalogue.tests)], rests, settings, earlier
        )

        # Old tests keep their places in the list, and with them their validation blocks.
        places = {id: place for place, id in enumerate(given)}
        parts = [part for part, role in merged if role]
        parts.sort(key=lambda p: (places.get(p.id, len(places)), p.whole.id, p.first_cycle))
        role_of = {part.id: role for part, role in merged if role}
        self.roles: dict[str, Role] = {part.id: role_of[part.id] for part in parts}
        parts = steps.with_present_capacity(parts, self.roles, settings)

        days = grouped(steps.days_of(parts, rests, self.roles, settings), self._role_of)
        rows, hours = settings.training_rows, settings.training_hours
        self._days = {
            "training": steps.sampled(days["training"], rows, hours),
            "validation": self._for_scoring(days.get("validation", [])),
            "held-out": days["held-out"],
        }

        def having(role: Role) -> tuple[Part, ...]:
            ids = {part.id for day in self._days[role] for part in day}
            return tuple(part for part in parts if part.id in ids)

        self.training = having("training")
        self.validation = having("validation")
        self.held_out = having("held-out")
        self.new = tuple(part for part in parts if earlier.of(part) is None)
        self.voltage_limits_v = catalogue.voltage_limits_v
        used = {p.id: role for role, own in days.items() for day in own for p in day}
        self.logs: list[LogEntry] = [
            log.model_copy(update={"reason": placed(log.reason, log.name, settings_path)})
            for log in log_entries(catalogue, merged, used)
        ]
        left_out = len(parts) - len(self.training) - len(self.validation) - len(self.held_out)
        self.remarks = (
            *doubts_about(catalogue.tests),
            *_on_other_types(catalogue.unused, settings_path),
            *split.remarks,
            *remarks_on(parts, worn_cycles, left_out, settings),
        )

    @property
    def validated_on_blocks(self) -> bool:
        return not self.validation

    @property
    def validating(self) -> tuple[Part, ...]:
        """The tests that validate, whole or in blocks."""
        return self.validation or self.training

    @property
    def capacity_ah(self) -> float:
        """What a model counts with: the stated one, unless `label_capacity` says otherwise.

        Then it is the newest training test's, or the median if none has a date.
        """
        logs = [test.logs[0] for test in self.training]
        dated = [(s, log.capacity_ah) for log in logs if (s := log.summary.first.unix_time_s)]
        return max(dated)[1] if dated else median(log.capacity_ah for log in logs)

    def day_contents(self, role: Role) -> list[list[tuple[str, str]]]:
        """Stands for how the tests of a role are joined, and for the cells that they are of."""
        return sorted(
            [(part.content_id, part.cell or "") for part in day] for day in self._days[role]
        )

    def stream(self, tests: Iterable[Part]) -> Iterator[LabelledTest]:
        return read_parts(self._lake, tests, self.settings, self.capacity_ah)

    def read(self, tests: Iterable[Part]) -> list[LabelledTest]:
        return list(self.stream(tests))

    def sample(self, tests: Sequence[Part]) -> list[LabelledTest]:
        """As many as may be in memory at once, the rare conditions among them."""
        return self.read(part for [part] in self._for_scoring([[part] for part in tests]))

    def days(self, tests: Sequence[Part]) -> Iterator[LabelledTest]:
        """Those of the validation or held-out `tests` that follow one another, joined."""
        ids = {part.id for part in tests}
        for day in [*self._days["validation"], *self._days["held-out"]]:
            if len(day) > 1 and all(part.id in ids for part in day if part.id in self.roles):
                yield joined(day, self.read(day))

    def training_data(self) -> TrainingData:
        places = {part.id: place for place, part in enumerate(self.training)}
        days = sorted(self._days["training"], key=lambda d: max(places.get(p.id, -1) for p in d))
        rows = self.stream(part for day in days for part in day)
        training = []
        for day in days:
            tests = [next(rows) for _ in day]
            if self.validated_on_blocks:
                tests = [
                    in_blocks(test, places[part.id])[0] if part.id in places else test
                    for part, test in zip(day, tests, strict=True)
                ]
            training.append(joined(day, tests))
        return TrainingData(
            training,
            self.validation_tests(),
            self.capacity_ah,
            self.validated_on_blocks,
            list(self.days(self.validation)),
            self.settings.cells_in_series,
        )

    def validation_tests(self, only: Sequence[Part] | None = None) -> list[LabelledTest]:
        wanted = self.validating if only is None else only
        if not self.validated_on_blocks:
            return self.read(wanted)
        places = {part.id: place for place, part in enumerate(self.training)}
        read = zip(wanted, self.stream(wanted), strict=True)
        return [in_blocks(test, places[part.id])[1] for part, test in read]

    def _role_of(self, day: steps.Day) -> Role:
        return next(self.roles[part.id] for part in day if part.id in self.roles)

    def _for_scoring(self, days: Sequence[steps.Day]) -> list[steps.Day]:
        rows, hours = self.settings.training_rows, self.settings.training_hours
        return steps.sampled(days, _SCORING_BUDGET * rows, _SCORING_BUDGET * hours)


def _on_other_types(unused: Sequence[LogEntry], settings_path: object) -> Iterator[str]:
    if logs := [log for log in unused if log.role == "set aside"]:
        why = placed(logs[0].reason, logs[0].name, settings_path)
        yield f"Set aside: {listed([log.name for log in logs])}. {logs[0].name}: {why}"
