"""What runs leave behind: reports, the tests' roles, the champion, and the record of drift."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

from pydantic import BaseModel, Field, model_validator

from socpipe.evaluation.record import DriftEntry
from socpipe.evaluation.results import Consistency, ShownFor
from socpipe.history.split import Role
from socpipe.storage.location import Location
from socpipe.storage.models import Models
from socpipe.storage.store import Store

_LAST_RUN = "last-run.json"
_DRIFT = "drift.json"
_ROLES = "roles.json"
_CHAMPION = "champion.json"


class ModelSummary(BaseModel):
    """Errors on the held-out tests, in points of SoC. None if none of them has labels."""

    model_id: str
    rmse_pct: float | None = None
    mae_pct: float | None = None
    max_error_pct: float | None = None
    coverage: float | None = None
    validation_score_pct: float | None = None
    interval_width_pct: float | None = None
    interval_score_pct: float | None = None
    consistency: Consistency | None = None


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
    verdict: str = ""
    """ "fit to ship", "not fit to ship" or "not validated"."""
    shown_for: ShownFor | None = None
    chemistry: str | None = None
    """Of the champion's prior."""
    missing_tests: list[str] = []
    """The one test that would narrow the champion's interval most."""
    nothing_new: bool = False
    """True if no work was done, and this tells of the last run."""


class _LastRun(BaseModel):
    digest: str
    summary: RunSummary


class _Drift(BaseModel):
    by_test_id: dict[str, DriftEntry]


@dataclass(frozen=True)
class Runs:
    store: Store

    def save_report(self, name: str, record: BaseModel, page: str) -> Location:
        self.store.write(f"reports/{name}.json", record.model_dump_json().encode())
        return self.store.write(_report_key(name), page.encode())

    def save_last(self, summary: RunSummary, digest: str) -> None:
        """`digest` stands for all that the run depended on."""
        self.store.write(_LAST_RUN, _LastRun(digest=digest, summary=summary))

    def last(self, digest: str | None = None) -> RunSummary | None:
        """The last run, if its report is still there and it had this `digest`."""
        last = self.store.read_if_whole(_LAST_RUN, _LastRun)
        if last and digest in (None, last.digest):
            key = _report_key(last.summary.run_id)
            if self.store.stamp(key):
                return last.summary.model_copy(update={"report": self.store.root / key})
        return None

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
        stored = self.store.read_record(_DRIFT, _Drift, "delete it to begin the record anew")
        return stored.by_test_id if stored else {}

    def add_drift(self, by_test_id: dict[str, DriftEntry]) -> None:
        def extended(old: _Drift | None) -> _Drift:
            return _Drift(by_test_id=(old.by_test_id if old else {}) | by_test_id)

        self.store.update_record(_DRIFT, _Drift, extended)


def _picture_link(log_name: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "-", log_name)[-60:].strip("-")
    return f"quarantine/{readable}-{hashlib.sha256(ascii(log_name).encode()).hexdigest()[:8]}.html"


def _report_key(run_id: str) -> str:
    return f"reports/{run_id}.html"


class _GivenRoles(BaseModel):
    by_test_id: dict[str, Role]
    sha256: str
    """One changed letter of an id would let a held-out test into training unnoticed."""

    @model_validator(mode="after")
    def _matches_its_hash(self) -> Self:
        if self.sha256 != _sha256(self.by_test_id):
            raise ValueError("the roles do not match their hash")
        return self


@dataclass(frozen=True)
class Roles:
    """The role that each test has had, so that none moves to the training side later."""

    store: Store

    def given(self) -> dict[str, Role]:
        """By test id, in the order that the tests first came."""
        remedy = "start a new workspace, since only this file says which tests are held out"
        ledger = self.store.read_record(_ROLES, _GivenRoles, remedy)
        return ledger.by_test_id if ledger else {}

    def give(self, by_test_id: Mapping[str, Role]) -> None:
        def extended(ledger: _GivenRoles | None) -> _GivenRoles:
            roles = {**(ledger.by_test_id if ledger else {}), **by_test_id}
            return _GivenRoles(by_test_id=roles, sha256=_sha256(roles))

        self.store.update_record(_ROLES, _GivenRoles, extended)


def _sha256(by_test_id: Mapping[str, Role]) -> str:
    return hashlib.sha256(json.dumps(by_test_id).encode()).hexdigest()


class Promotion(BaseModel):
    model_id: str
    promoted_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    reasons: list[str]
    by_user: bool = False
    run_digest: str | None = None
    """Stands for the run whose gate decided it, if every model of that run took part."""


class _Promotions(BaseModel):
    promotions: list[Promotion]


@dataclass(frozen=True)
class Champion:
    store: Store

    def history(self) -> list[Promotion]:
        """Oldest first."""
        remedy = "delete it and name the champion with `socpipe promote MODEL`"
        stored = self.store.read_record(_CHAMPION, _Promotions, remedy)
        return stored.promotions if stored else []

    @property
    def model_id(self) -> str | None:
        history = self.history()
        return history[-1].model_id if history else None

    def deciding(self) -> AbstractContextManager[None]:
        """Hold this from reading who the champion is until `record`."""
        return self.store.lock("champion")

    def record(self, promotion: Promotion) -> None:
        Models(self.store).check(promotion.model_id)
        self.store.update_record(
            _CHAMPION,
            _Promotions,
            lambda old: _Promotions(promotions=[*(old.promotions if old else []), promotion]),
        )
