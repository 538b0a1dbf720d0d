"""Everything that a run's report says, as plain data."""

from collections.abc import Iterable
from datetime import datetime
from operator import attrgetter
from typing import Literal, Self

from pydantic import Field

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
