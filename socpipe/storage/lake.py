"""The lake: Parquet named by content, and two copies of a record for each raw file.

A new field of a record needs a default, so that old records open.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache
from itertools import chain
from pathlib import Path
from typing import Literal, Self, TypeVar
from urllib.parse import quote, unquote_to_bytes

import polars as pl
from pydantic import BaseModel

from socpipe import columns
from socpipe.errors import DiskFullError
from socpipe.evaluation.record import ContractOutcome
from socpipe.history.fingerprint import Fingerprint
from socpipe.history.join import SurveyedLog
from socpipe.notes import Note
from socpipe.settings import Settings
from socpipe.storage.location import Location, Url, resolved
from socpipe.storage.migrations import workspace as migration
from socpipe.storage.store import DamagedFileError, Stamp, Store, file_sha256

_BLOBS = "lake/logs"
_RECORDS = "lake/files"
# Only its record knows where a raw log lies, and by which id it was held out; so there are two.
_SPARES = "lake/spare"
_A_BLOB = re.compile(rf"{_BLOBS}/[0-9a-f]{{64}}\.parquet")
_A_RECORD = re.compile(rf"({_RECORDS}|{_SPARES})/[0-9a-f]{{32}}\.json")
# Empty files that mark the Parquet file of the same name.
_UNUSED = "lake/unused"
_SUSPECT = "lake/suspect"
# A run that began before a log was replaced may still be reading the old file.
_KEEP_UNUSED_S = 24 * 3600
_SHORT_ROWS = 20_000
# These seldom repeat a value. Split into their bytes, they pack as small and twice as fast.
_SPLIT = [columns.TIME, columns.UNIX_TIME, columns.VOLTAGE, columns.NET_CAPACITY]

Listing = dict[str, Stamp]
_Batch = TypeVar("_Batch", bound=Sized)
_shared_outcome = cache(ContractOutcome)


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
            _shared_outcome(suite=suite, expectation=expectation, severity=severity, passed=True)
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


class Lake:
    def __init__(self, store: Store, settings: Callable[[], Settings] = Settings) -> None:
        """`settings` are asked for only to survey the logs of an older format."""
        self.store, self._settings = store, settings
        self._known: dict[tuple[str, Stamp | None], RawFile | None] = {}

    def batches(self, log: SurveyedLog) -> Iterator[pl.DataFrame]:
        """Its rows, once they have matched their hash."""
        return read_batches(self._checked(log))

    def begins_with(self, log: StoredLog, other: StoredLog) -> bool:
        """Whether `log` has all the rows and columns of `other`."""
        checksum = pl.struct(columns.REQUIRED).hash().sum()
        scans = (pl.scan_parquet(self._checked(each), glob=False) for each in (log, other))
        sums = (each.head(other.survey.rows).select(checksum) for each in scans)
        has_columns = {*other.survey.columns} <= {*log.survey.columns}
        return has_columns and len({each.collect(engine="streaming").item() for each in sums}) == 1

    def logs(self, paths: Iterable[Location]) -> list[StoredLog]:
        """The logs of these raw files that passed their contracts, labelled or not."""
        files = (self._record(_key(location_of(resolved(path)))) for path in paths)
        return [log for file in files if file for log in file.sound_logs]

    def listing(self) -> Listing:
        """It changes whenever anything in the lake does."""
        return self.store.listing("lake")

    def files(self) -> list[RawFile]:
        """Every record, in order of name. For a damaged one, its spare stands in."""
        records = self._records(self.store.listing(_RECORDS) | self.store.listing(_SPARES))
        return _in_order(file or self._record(key) for key, file in records.items())

    def mend_records(self, listing: Listing) -> tuple[list[RawFile], list[str]]:
        """Every record, and a remark on each that had to be restored or given up."""
        records, remarks = self._records(listing), []
        for key, file in records.items():
            own, spare, path = listing.get(key), listing.get(_spare(key)), self.store.root / key
            if file:
                # A spare is written second.
                is_copy = own and spare and spare.size == own.size
                if not (is_copy and listing[_spare(key)].modified_ns >= listing[key].modified_ns):
                    self.remember([file])
            elif file := self._parsed(self.store.read(_spare(key))):
                records[key] = file
                self.remember([file])
                remarks.append(f"{path} was damaged, and is restored from a spare.")
            else:
                self._remove(key)
                remarks.append(
                    f"{path} and its spare were damaged. "
                    "Their log is back in the lake once its folder has been ingested again."
                )
        return _in_order(records.values()), remarks

    def damage_to(self, log: StoredLog, listing: Listing) -> DamagedFileError | None:
        """A file is hashed only if its stamp has changed, or a reader found fault with it."""
        mark = _namesake(_SUSPECT, log.rows_id)
        if mark in listing or listing.get(log.rows_id, ()) != log.rows_stamp:
            try:
                self.store.checked(log.rows_id)
            except DamagedFileError as error:
                return error
        if mark in listing:
            self.store.remove(mark)
        return None

    def remember(self, files: Sequence[RawFile], let_go: Iterable[StoredLog] = ()) -> None:
        """Make the files' logs visible, in place of `let_go`."""
        dropped = {log.rows_id for log in let_go} - _blobs(files)
        self.store.write_each({_namesake(_UNUSED, blob): b"" for blob in dropped})
        texts = {_key(f.location): f.model_dump_json(exclude_defaults=True).encode() for f in files}
        self.store.write_each(texts)
        self.store.write_each({_spare(key): text for key, text in texts.items()})

    def forget(self, file: RawFile) -> None:
        self._remove(_key(file.location))

    def sweep(self, files: list[RawFile]) -> None:
        """Remove the Parquet files that a record let go of a day ago, unless `files` name them.

        That no record in a listing names a file is never reason enough to remove it.
        """
        in_use = _blobs(files)
        for mark, stamp in self.store.listing(_UNUSED).items():
            blob = _namesake(_BLOBS, mark)
            if not _A_BLOB.fullmatch(blob):
                continue
            if blob not in in_use:
                if stamp.age_s < _KEEP_UNUSED_S:
                    continue
                self.store.remove(blob)
                self.store.remove(_namesake(_SUSPECT, blob))
            self.store.remove(mark)

    def _records(self, listing: Listing) -> dict[str, RawFile | None]:
        """Of every record that has either of its copies; None where the first is not whole.

        A run lists the lake several times, and few records change in between.
        """
        keys = sorted({_namesake(_RECORDS, key) for key in filter(_A_RECORD.fullmatch, listing)})
        found = {key: self._known.get((key, listing.get(key))) for key in keys}
        unread = [key for key, file in found.items() if not file]
        reliable = {key for key in unread if key in listing and listing[key].is_reliable}
        # Whatever the listing says, nothing is given up before it has been asked for by name.
        for key, content in zip(unread, self.store.read_each(unread), strict=True):
            found[key] = self._parsed(content)
        self._known |= {(key, listing[key]): found[key] for key in reliable}
        return found

    def _record(self, key: str) -> RawFile | None:
        record = self._parsed(self.store.read(key)) or self._parsed(self.store.read(_spare(key)))
        return record or self.store.read_record(key, RawFile)

    def _remove(self, key: str) -> None:
        self.store.remove(_spare(key))
        self.store.remove(key)

    def _parsed(self, content: bytes | None) -> RawFile | None:
        with suppress(ValueError):
            return RawFile.model_validate_json(content or b"")
        older = migration.raw_file(content or b"", self._settings, self.store, read_batches)
        return RawFile.model_validate(older) if older else None

    def _checked(self, log: SurveyedLog) -> Path:
        try:
            return self.store.checked(log.rows_id)
        except DamagedFileError as error:
            # Decay leaves a file's stamp as it was. The workspace may be read-only.
            with suppress(OSError, DiskFullError):
                self.store.write(_namesake(_SUSPECT, log.rows_id), b"")
            raise DamagedFileError(error.path, f"{error.cause} (it holds {log.name})") from None


def write_batches(batches: Iterable[pl.DataFrame], path: Path) -> str:
    """Returns its key for the lake. Each batch becomes a row group, and is read as one again."""
    import pyarrow.parquet as pq  # Late, since an ingest that finds nothing new does without it.

    first = next(tables := (batch.to_arrow() for batch in batches))
    counts = [field.name for field in first.schema if field.type == "int64"]
    options = {"use_dictionary": counts, "write_statistics": [columns.TIME], "compression": "zstd"}
    with pq.ParquetWriter(path, first.schema, use_byte_stream_split=_SPLIT, **options) as writer:
        for table in chain([first], tables):
            writer.write_table(table, row_group_size=len(table))
    return f"{_BLOBS}/{file_sha256(path)}.parquet"


def read_batches(path: Path) -> Iterator[pl.DataFrame]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        tables = (file.read_row_group(n, use_threads=False) for n in range(file.num_row_groups))
        for table in ahead(tables):
            yield pl.DataFrame(table).drop(migration.DROPPED_COLUMNS, strict=False)


def ahead(batches: Iterator[_Batch]) -> Iterator[_Batch]:
    """The next batch is made on another thread, beside the work on this one."""
    with ThreadPoolExecutor(1) as thread:
        batch = next(batches, None)
        while batch is not None:
            # To start a thread takes longer than the work on a short log.
            coming = thread.submit(next, batches, None) if len(batch) > _SHORT_ROWS else None
            yield batch
            batch = coming.result() if coming else next(batches, None)


def _key(location: str) -> str:
    return f"{_RECORDS}/{hashlib.sha256(location.encode()).hexdigest()[:32]}.json"


def _spare(key: str) -> str:
    return _namesake(_SPARES, key)


def _namesake(folder: str, key: str) -> str:
    return f"{folder}/{key.rpartition('/')[2]}"


def _in_order(files: Iterable[RawFile | None]) -> list[RawFile]:
    return sorted(filter(None, files), key=lambda file: (file.name, file.location))


def _blobs(files: Sequence[RawFile]) -> set[str]:
    return {log.rows_id for file in files for log in file.logs}
