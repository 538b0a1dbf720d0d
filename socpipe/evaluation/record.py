"""Everything that a run's report and a model's card say, as plain data."""

from collections.abc import Iterable
from datetime import datetime
from operator import attrgetter
from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from socpipe.arrays import grouped
from socpipe.evaluation.results import (
    CellTables,
    Condition,
    Consistency,
    Evaluation,
    Result,
    ShownFor,
)
from socpipe.notes import Note
from socpipe.runtime.card import Card, Findings


class ContractOutcome(Result):
    suite: str
    expectation: str
    severity: Literal["error", "warning"]
    passed: bool
    detail: str = ""


class ContractTally(Result):
    suite: str
    expectation: str
    severity: str
    passed: int
    failed: int

    @classmethod
    def of(cls, outcomes: Iterable[ContractOutcome]) -> list[Self]:
        """How often each expectation held, those that failed somewhere first."""
        tallies = []
        for own in grouped(outcomes, attrgetter("suite", "expectation", "severity")).values():
            passed = sum(outcome.passed for outcome in own)
            tallies.append(cls(**dict(own[0]) | {"passed": passed, "failed": len(own) - passed}))
        return sorted(tallies, key=lambda tally: not tally.failed)


class LogEntry(Result):
    name: str
    role: Literal[
        "training", "validation", "held-out", "unlabelled", "duplicate", "set aside", "quarantined"
    ]
    reason: str = ""
    """Why it was not used."""
    format: str = ""
    rows: int = 0
    duration_s: float = 0.0
    start_unix_s: float | None = None
    temperature_c: float | None = None
    notes: list[Note] = Field(default_factory=list)
    contracts: list[ContractOutcome] = Field(default_factory=list)
    picture: str | None = None
    """For a quarantined log, the page that shows its fault, relative to the report."""

    @property
    def used(self) -> bool:
        return self.role in ("training", "validation", "held-out")


class Source(BaseModel):
    """A test that a model saw, traced back to its raw logs."""

    id: str
    name: str
    content_id: str
    raw_sha256: tuple[str, ...]


class Lineage(BaseModel):
    model_id: str
    """The name, and a hash of the data, settings and seed."""
    name: str
    trained_at: datetime
    training: list[Source]
    validation: list[Source]
    """Empty if blocks of the training tests validated it."""
    builds_on: list[str] = []
    cell: dict[str, Any] = {}
    """The settings that say what its SoC means. Empty if they were not recorded."""
    files: dict[str, str] = {}
    """Path below the model's folder -> SHA-256."""

    @property
    def sources(self) -> list[tuple[str, Source]]:
        """Each with its role."""
        return [(role, one) for role in ("training", "validation") for one in getattr(self, role)]

    @property
    def seen_ids(self) -> set[str]:
        return {source.id for _, source in self.sources}


class Scores(BaseModel):
    validation: Evaluation | None
    held_out: Evaluation | None
    """None where no test of that role has labels."""
    consistency: Consistency | None = None
    held_out_digest: str
    """Stands for the set of held-out tests, which can grow."""
    reported_at: datetime

    @property
    def are_current(self) -> bool:
        return all(each.is_current for each in (self.validation, self.held_out) if each)


class FittedModel(Result):
    model_id: str
    card: Card
    validation: Evaluation | None
    """None if no test that it learnt from has labels."""
    consistency: Consistency | None = None

    @property
    def validation_score_pct(self) -> float | None:
        return self.validation.selection_score_pct if self.validation else None


class ModelEntry(FittedModel):
    held_out: Evaluation


class GateDecision(Result):
    promoted: bool
    champion: str | None
    """The name of the champion after this run; it may be an earlier run's model."""
    champion_id: str | None
    reasons: list[str]
    unfit_because: list[str] | None = None
    """Empty if the champion is fit to ship; None in a record from before that was judged."""
    shown_for: ShownFor | None = None
    findings: Findings | None = None
    """Of the champion."""


class DriftEntry(Result):
    """A new test, scored by the champion of the day before anything trained on it."""

    scored_at: datetime
    test: str
    model_id: str
    rmse_pct: float
    coverage: float
    outside_training_range: float
    drifted: bool


class RunRecord(Result):
    run_id: str
    finished_at: datetime
    capacity_ah: float
    voltage_limits_v: tuple[float, float] | None = None
    simulated: bool = False
    validated_on_blocks: bool = False
    """Too few tests: validation used contiguous blocks of the training tests."""
    logs: list[LogEntry]
    training_set_contracts: list[ContractOutcome] = Field(default_factory=list)
    models: list[ModelEntry]
    unscored: list[FittedModel] = Field(default_factory=list)
    """The run's models are here instead, if no held-out test has labels."""
    failed_models: dict[str, str] = Field(default_factory=dict)
    """Name -> why it could not be trained."""
    gate: GateDecision
    drift: list[DriftEntry] = Field(default_factory=list)
    remarks: list[str] = Field(default_factory=list)
    cell: CellTables | None = None
    """Of the champion, if this run made it and it has an ECM."""
    training_conditions: list[Condition] = Field(default_factory=list)
