"""What the lake knows of each raw file. A new field needs a default, so that old records open."""

import os
from functools import lru_cache
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote, unquote_to_bytes

from pydantic import BaseModel

from socpipe.evaluation.record import ContractOutcome
from socpipe.history.fingerprint import Fingerprint
from socpipe.history.join import SurveyedLog
from socpipe.notes import Note
from socpipe.storage.backend import Stamp
from socpipe.storage.location import Location, Url


class StoredLog(SurveyedLog, frozen=True):
    """Its `rows_id` is the key of its Parquet file."""

    rows_stamp: Stamp | None = None
    quarantined: str = ""
    """Why it is not used. Its rows are kept all the same."""
    notes: tuple[Note, ...] = ()
    """Of reading it."""
    passed: tuple[tuple[str, str, Literal["error", "warning"]], ...] = ()
    """Suite, expectation and severity: plain, since a lake has many and is listed often."""
    failed: tuple[ContractOutcome, ...] = ()

    @property
    def contracts(self) -> list[ContractOutcome]:
        return list(self.failed) + [
            ContractOutcome(suite=suite, expectation=expectation, severity=severity, passed=True)
            for suite, expectation, severity in self.passed
        ]

    def breaches(self, severity: str) -> list[str]:
        own = (outcome for outcome in self.failed if outcome.severity == severity)
        return [f'Breaks "{outcome.expectation}": {outcome.detail}' for outcome in own]


class RawFile(BaseModel, frozen=True):
    location: str
    """Its absolute path or address, percent-encoded, since a name need not be valid text."""
    name: str
    recipe: str
    """A hash of everything but the file that decides how it is read and checked."""
    sha256: str = ""
    """Empty if the disk failed to give it. That is no verdict, so it is tried again."""
    stamp: Stamp | None = None
    logs: list[StoredLog] = []
    refusal: str = ""
    """Why the file, as it is now, could not be used."""
    libraries: list[str] = []
    """The optional ones that were installed when it was refused."""
    stray: bool = False
    ignored: bool = False
    """`socpipe.toml` leaves it out for now. Its logs are kept."""
    retired: dict[str, Fingerprint] = {}
    """By id, the logs whose rows are gone. If one was held out, it must stay known."""

    def replace(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    @property
    def path(self) -> Location:
        return _path_of(self.location)

    @property
    def sound_logs(self) -> list[StoredLog]:
        return [log for log in self.logs if not (log.quarantined or self.ignored)]


@lru_cache(maxsize=2**16)
def _path_of(location: str) -> Location:
    text = os.fsdecode(unquote_to_bytes(location))
    return Url(text) if "://" in text else Path(text)


def location_of(path: Location) -> str:
    return quote(os.fsencode(path), safe="/\\: ")
