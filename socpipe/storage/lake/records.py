"""What the lake knows of each raw file. A new field needs a default, so that old records open."""

import os
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote_to_bytes

from pydantic import BaseModel, ConfigDict

from socpipe.evaluation.record import ContractOutcome
from socpipe.history.labels import VoltageLimits
from socpipe.notes import Note
from socpipe.settings import LogFacts, Settings
from socpipe.storage.backend import Stamp
from socpipe.storage.location import Location, Url


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Fingerprint(Record):
    """Recognises a measurement in another file; `pipeline/catalogue/fingerprint.py` says how."""

    hashes: list[int] = []
    """In order of time."""
    rows: list[int] = []
    temperatures_c: list[int | None] = []
    ceiling: int = 0
    """Every landmark of the log whose hash is at most this is listed."""
    outline_v: list[float] = []


class Edge(Record):
    """A log's first or last row, and the pace of logging there."""

    time_s: float
    unix_time_s: float | None
    voltage_v: float
    current_a: float
    soc: float | None
    interval_s: float


class Summary(Record):
    rows: int
    first: Edge
    last: Edge
    labelled_rows: int
    soc_min: float | None
    soc_max: float | None
    ambient_c: float | None
    coolest_surface_c: float | None
    columns: tuple[str, ...] = ()
    ocv_v: list[float | None] = []

    @property
    def duration_s(self) -> float:
        return self.last.time_s - self.first.time_s


class Context(Record):
    """What a log's labels take from outside its own file."""

    continues: str | None = None
    """The id of the log whose test this one carries on."""
    continues_name: str = ""
    starts_after_s: float = 0.0
    start_soc: float | None = None
    aged_ah: list[tuple[float, float]] = []
    """Test times, each with the cell's capacity from then on."""


class StoredLog(Record):
    """One channel or test of a raw file."""

    id: str
    """Stays the same when the file grows, moves or is labelled anew."""
    name: str
    part: str | None
    format: str
    blob: str | None
    """The key of its Parquet file; None if it is quarantined."""
    quarantined_blob: str | None = None
    """The same for a quarantined log, whose rows are kept too."""
    blob_stamp: Stamp | None = None
    quarantined: str = ""
    """Why it failed its contracts."""
    unlabelled_because: str = ""
    reading_notes: list[Note]
    label_notes: list[Note]
    passed: list[tuple[str, str, Literal["error", "warning"]]] = []
    """Suite, expectation and severity: plain, since a lake has many and is listed often."""
    failed: list[ContractOutcome] = []
    limits: VoltageLimits
    capacity_ah: float
    """What its labels count against; the median, if that changes from cycle to cycle."""
    summary: Summary
    fingerprint: Fingerprint
    context: Context = Context()

    @property
    def stored_rows(self) -> str | None:
        return self.blob or self.quarantined_blob

    def in_quarantine(self, reason: str) -> "StoredLog":
        kept = {"blob": None, "quarantined_blob": self.stored_rows, "quarantined": reason}
        return self.model_copy(update=kept)

    @property
    def contracts(self) -> list[ContractOutcome]:
        return self.failed + [
            ContractOutcome(suite=suite, expectation=expectation, severity=severity, passed=True)
            for suite, expectation, severity in self.passed
        ]

    @property
    def notes(self) -> list[Note]:
        return self.reading_notes + self.label_notes


class Retired(Record):
    """A log whose file now holds something else. If it was held out, it must stay known."""

    id: str
    fingerprint: Fingerprint


class RawFile(Record):
    location: str
    """Its absolute path or address, percent-encoded, since a name need not be valid text."""
    name: str
    sha256: str
    stamp: Stamp | None
    recipe: str
    """A hash of everything but the file that decides how it is read, checked and labelled."""
    logs: list[StoredLog] = []
    logs_sha256: str = ""
    """The content that `logs` came from: an earlier one, if the file has since gone bad."""
    refusal: str = ""
    """Why the file, as it is now, could not be used."""
    stray: bool = False
    ignored: bool = False
    """`socpipe.toml` leaves it out for now. Its logs are kept."""
    retired: list[Retired] = []
    facts: LogFacts | None = None
    """What `socpipe.toml` stated when its rows were read. None if that is not recorded."""
    was: str = ""
    """For rows that a raw file held before it was overwritten: that file's name."""

    def log_name(self, part: str | None) -> str:
        return self.name if part is None else f"{self.name} [{part}]"

    def facts_now(self, settings: Settings) -> LogFacts:
        """An earlier version keeps its facts, since the file's name now stands for other rows."""
        stated = settings.facts_about(self.name)
        if not (self.was and self.facts):
            return stated
        return self.facts.model_copy(update=stated.model_dump(exclude_unset=True))

    @property
    def path(self) -> Location:
        return _path_of(self.location)

    @property
    def unread(self) -> bool:
        """Whether the disk failed to give it. That is no verdict, so it is tried again."""
        return not self.sha256


@dataclass(frozen=True)
class StoredTest:
    id: str
    name: str
    names: tuple[str, ...]
    """Every file name that it goes by: its own, its further files' and its duplicates'."""
    related_ids: tuple[str, ...]
    """Its own id, and that of every log, present or replaced, that shares rows with it."""
    content_id: str
    """Changes whenever its rows or labels do."""
    raw_sha256: tuple[str, ...]
    temperature_c: float | None
    rows: int
    duration_s: float
    soc_range: tuple[float, float]
    logs: tuple[StoredLog, ...]

    @property
    def limits(self) -> VoltageLimits:
        """The lowest voltage of its logs, and the charge limit of the one that comes fullest."""
        fullest = max(self.logs, key=lambda log: log.summary.soc_max or 0.0)
        return replace(fullest.limits, min_v=min(log.limits.min_v for log in self.logs))


@lru_cache(maxsize=2**16)
def _path_of(location: str) -> Location:
    text = os.fsdecode(unquote_to_bytes(location))
    return Url(text) if "://" in text else Path(text)


def location_of(path: Location) -> str:
    return quote(os.fsencode(path), safe="/\\: ")


def breaches(outcomes: list[ContractOutcome], severity: str) -> list[str]:
    return [
        f'Breaks "{outcome.expectation}": {outcome.detail}'
        for outcome in outcomes
        if not outcome.passed and outcome.severity == severity
    ]
