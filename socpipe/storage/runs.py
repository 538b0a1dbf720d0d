"""What runs leave behind: a report each, the summary of the last, and the record of drift."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256

from pydantic import BaseModel

from socpipe.errors import SocpipeError
from socpipe.evaluation.record import DriftEntry, RunRecord
from socpipe.notebook import html_table
from socpipe.storage.location import Location
from socpipe.storage.store import DamagedFileError, Store

_LAST_RUN = "last-run.json"
_DRIFT = "drift.json"


class ModelSummary(BaseModel):
    """Errors on the held-out tests, in points of SoC."""

    model_id: str
    rmse_pct: float
    mae_pct: float
    max_error_pct: float
    coverage: float
    validation_score_pct: float
    interval_score_pct: float | None = None


class RunSummary(BaseModel):
    run_id: str
    report: Location
    champion: str | None
    champion_id: str | None
    promoted: bool
    reasons: list[str]
    models: dict[str, ModelSummary]
    failed_models: dict[str, str]
    logs: dict[str, int]
    """How many there are in each role."""
    remarks: list[str]
    fit_to_ship: bool = False
    unfit_because: list[str] = []
    missing_tests: list[str] = []
    """What the training data lacks, the most useful first."""
    nothing_new: bool = False
    """True if no work was done, and this tells of the last run."""

    def _repr_html_(self) -> str:
        facts = [
            ("Champion", self.champion_id or "none"),
            ("Fit to ship", " ".join(["Yes." if self.fit_to_ship else "No.", *self.unfit_because])),
            ("Logs", ", ".join(f"{count:,} {role}" for role, count in self.logs.items())),
            *(("Training has", gap) for gap in self.missing_tests[:3]),
            *((f"{name} failed", why) for name, why in self.failed_models.items()),
            *(("Note", remark) for remark in self.remarks),
            ("Report", self.report),
        ]
        scores = [
            (name, model.rmse_pct, model.mae_pct, model.max_error_pct, f"{model.coverage:.0%}")
            for name, model in self.models.items()
        ]
        header = ("Held-out error, in points", "RMSE", "MAE", "Maximum", "Coverage")
        return html_table(scores, header) + html_table(facts)


class IncompleteRunError(SocpipeError):
    """An estimator failed. `summary` tells of the others, which were reported as usual."""

    def __init__(self, summary: RunSummary) -> None:
        super().__init__(summary)
        self.summary = summary

    def __str__(self) -> str:
        return "\n".join(
            f"{name} failed: {why}" for name, why in self.summary.failed_models.items()
        )


class _LastRun(BaseModel):
    digest: str
    summary: RunSummary


class _Drift(BaseModel):
    by_test_id: dict[str, DriftEntry]


@dataclass(frozen=True)
class Runs:
    store: Store

    def save(self, record: RunRecord, report_html: str, digest: str) -> RunSummary:
        """`digest` stands for all that the run depended on."""
        self.store.write(f"reports/{record.run_id}.json", record.model_dump_json().encode())
        report = self.store.write(_report_key(record.run_id), report_html.encode())
        summary = _summary(record, report)
        self.store.write_record(_LAST_RUN, _LastRun(digest=digest, summary=summary))
        return summary

    def last(self, digest: str | None = None) -> RunSummary | None:
        """The last run, if its report is still there and it had this `digest`."""
        with suppress(DamagedFileError):
            last = self.store.read_record(_LAST_RUN, _LastRun)
            if last and digest in (None, last.digest):
                key = _report_key(last.summary.run_id)
                if self.store.has(key):
                    return last.summary.model_copy(update={"report": self.store.path(key)})
        return None

    def report_html(self, summary: RunSummary) -> bytes | None:
        return self.store.read(_report_key(summary.run_id))

    def save_picture(self, log_name: str, page: str | None) -> None:
        """The page of a quarantined log. None removes one that no longer shows its fault."""
        key = f"reports/{_picture_link(log_name)}"
        if page is None:
            self.store.remove(key)
        else:
            self.store.write(key, page.encode())

    def pictures(self, log_names: Sequence[str]) -> dict[str, str]:
        """For each of these logs that has a picture, its path from the folder of reports."""
        stored = set(self.store.keys("reports/quarantine", "*.html")) if log_names else set()
        links = {name: _picture_link(name) for name in log_names}
        return {name: link for name, link in links.items() if f"reports/{link}" in stored}

    def drift(self) -> dict[str, DriftEntry]:
        """By test id, oldest first."""
        try:
            stored = self.store.read_record(_DRIFT, _Drift)
        except DamagedFileError as error:
            raise SocpipeError(
                f"{error.path} is damaged. Restore it from a backup, or delete it to begin the "
                "record of drift anew."
            ) from None
        return stored.by_test_id if stored else {}

    def add_drift(self, by_test_id: dict[str, DriftEntry]) -> None:
        def extended(old: _Drift | None) -> _Drift:
            return _Drift(by_test_id=(old.by_test_id if old else {}) | by_test_id)

        self.store.update_record(_DRIFT, _Drift, extended)


def _picture_link(log_name: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "-", log_name)[-60:].strip("-")
    return f"quarantine/{readable}-{sha256(ascii(log_name).encode()).hexdigest()[:8]}.html"


def _report_key(run_id: str) -> str:
    return f"reports/{run_id}.html"


def _summary(record: RunRecord, report: Location) -> RunSummary:
    roles = [log.role for log in record.logs]
    return RunSummary(
        run_id=record.run_id,
        report=report,
        champion=record.gate.champion,
        champion_id=record.gate.champion_id,
        promoted=record.gate.promoted,
        reasons=record.gate.reasons,
        models={
            model.card.name: ModelSummary(
                model_id=model.model_id,
                validation_score_pct=model.validation.selection_score_pct,
                **model.held_out.overall.model_dump(),
            )
            for model in record.models
        },
        failed_models=record.failed_models,
        logs={role: roles.count(role) for role in dict.fromkeys(roles)},
        remarks=record.remarks,
        fit_to_ship=record.gate.unfit_because == [],
        unfit_because=record.gate.unfit_because or [],
        missing_tests=record.missing_tests,
    )
