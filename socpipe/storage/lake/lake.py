"""The lake's files: Parquet named by content, and two copies of a record for each raw file."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import polars as pl
from pydantic import ValidationError

from socpipe import columns
from socpipe.errors import DiskFullError
from socpipe.storage.backend import Stamp
from socpipe.storage.lake.parquet import read_batches
from socpipe.storage.lake.records import RawFile, StoredLog, StoredTest, location_of
from socpipe.storage.location import Location, resolved
from socpipe.storage.store import DamagedFileError, Store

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

Listing = dict[str, Stamp]


class Lake:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._known: dict[str, tuple[Stamp, RawFile]] = {}

    def read(self, test: StoredTest) -> pl.DataFrame:
        """All rows of a test, on one clock, once its files have matched their hashes."""
        frame = self._whole(test.logs[0])
        for log in test.logs[1:]:
            shift_s = frame[columns.TIME][-1] + log.context.starts_after_s
            later = self._whole(log).with_columns(
                pl.col(columns.TIME) - log.summary.first.time_s + shift_s
            )
            # These count from the start of each file.
            frame = pl.concat([frame, later], how="diagonal_relaxed").drop(
                columns.NET_CAPACITY, columns.STEP_COUNT, strict=False
            )
        return frame

    def batches(self, log: StoredLog) -> Iterator[pl.DataFrame]:
        return read_batches(self._checked(log))

    def begins_with(self, log: StoredLog, other: StoredLog) -> bool:
        """Whether `log` has all the rows and columns of `other`."""
        own, theirs = (pl.scan_parquet(self._checked(each), glob=False) for each in (log, other))
        checksum = pl.struct(columns.REQUIRED).hash().sum()
        sums = (each.head(other.summary.rows).select(checksum) for each in (own, theirs))
        has_columns = {*theirs.collect_schema()} <= {*own.collect_schema()}
        return has_columns and len({each.collect(engine="streaming").item() for each in sums}) == 1

    def logs(self, paths: Iterable[Location]) -> list[StoredLog]:
        """The logs of these raw files that passed their contracts, labelled or not."""
        files = (self._record(_key(location_of(resolved(path)))) for path in paths)
        return [log for file in files if file for log in file.logs if log.blob]

    def listing(self) -> Listing:
        """It changes whenever anything in the lake does."""
        return self.store.backend.list("lake")

    def files(self) -> list[RawFile]:
        """Every record, in order of name. For a damaged one, its spare stands in."""
        listing = self.store.backend.list(_RECORDS) | self.store.backend.list(_SPARES)
        whole = self._whole_records(listing)
        return _in_order(whole.get(key) or self._record(key) for key in _record_keys(listing))

    def mend_records(self, listing: Listing) -> tuple[list[RawFile], list[str]]:
        """Every record, and a remark on each that had to be restored or given up."""
        files, remarks = self._whole_records(listing), []
        for key in _record_keys(listing):
            path, spare = self.store.path(key), listing.get(_spare(key))
            if key in files:
                if not _may_be_copy(spare, listing[key]):
                    self.store.write(_spare(key), _encoded(files[key]))
            # Whatever the listing says, nothing is given up before it has been asked for by name.
            elif file := _parsed(self.store.read(key)):
                files[key] = file
            elif file := _parsed(self.store.read(_spare(key))):
                files[key] = file
                self.remember(file, None)
                remarks.append(f"{path} was damaged, and is restored from a spare.")
            else:
                self._remove(key)
                remarks.append(
                    f"{path} and its spare were damaged. "
                    "Their log is back in the lake once its folder has been ingested again."
                )
        return _in_order(files.values()), remarks

    def add_rows(self, written: Path) -> tuple[str, Stamp | None]:
        """Store a finished Parquet file from a scratch folder. Returns its key and its stamp."""
        key = self.store.put_blob(written, _BLOBS)
        return key, self.store.backend.stamp(key)

    def damage_to(self, log: StoredLog, listing: Listing) -> DamagedFileError | None:
        """A file is hashed only if its stamp has changed, or a reader found fault with it."""
        if not log.stored_rows:
            return None
        mark = _namesake(_SUSPECT, log.stored_rows)
        if mark in listing or listing.get(log.stored_rows, ()) != log.blob_stamp:
            try:
                self.store.checked(log.stored_rows)
            except DamagedFileError as error:
                return error
        if mark in listing:
            self.store.remove(mark)
        return None

    def remember(self, file: RawFile, earlier: RawFile | None) -> None:
        """Make a file's logs visible, in place of what `earlier` showed."""
        for dropped in _blobs([earlier] if earlier else []) - _blobs([file]):
            self.store.write(_namesake(_UNUSED, dropped), b"")
        key, content = _key(file.location), _encoded(file)
        self.store.write(key, content)
        self.store.write(_spare(key), content)

    def forget(self, file: RawFile) -> None:
        self._remove(_key(file.location))

    def sweep(self, files: list[RawFile]) -> None:
        """Remove the Parquet files that a record let go of a day ago, unless `files` name them.

        That no record in a listing names a file is never reason enough to remove it.
        """
        in_use = _blobs(files)
        for mark, stamp in self.store.backend.list(_UNUSED).items():
            blob = _namesake(_BLOBS, mark)
            if not _A_BLOB.fullmatch(blob):
                continue
            if blob not in in_use:
                if stamp.age_s < _KEEP_UNUSED_S:
                    continue
                self.store.remove(blob)
                self.store.remove(_namesake(_SUSPECT, blob))
            self.store.remove(mark)

    def _whole_records(self, listing: Listing) -> dict[str, RawFile]:
        """A run lists the lake several times, and few records change in between."""
        keys = [key for key in _record_keys(listing) if key in listing]
        known = self._known
        whole = {k: known[k][1] for k in keys if k in known and known[k][0] == listing[k]}
        unread = [key for key in keys if key not in whole]
        reliable = {key for key in unread if listing[key].is_reliable}
        for key, content in zip(unread, self.store.read_each(unread), strict=True):
            if file := _parsed(content):
                whole[key] = file
                if key in reliable:
                    known[key] = listing[key], file
        return whole

    def _record(self, key: str) -> RawFile | None:
        record = _parsed(self.store.read(key)) or _parsed(self.store.read(_spare(key)))
        return record or self.store.read_record(key, RawFile)

    def _remove(self, key: str) -> None:
        self.store.remove(_spare(key))
        self.store.remove(key)

    def _whole(self, log: StoredLog) -> pl.DataFrame:
        return pl.read_parquet(self._checked(log), glob=False)

    def _checked(self, log: StoredLog) -> Path:
        assert log.stored_rows
        try:
            return self.store.checked(log.stored_rows)
        except DamagedFileError as error:
            # Decay leaves a file's stamp as it was. The workspace may be read-only.
            with suppress(OSError, DiskFullError):
                self.store.write(_namesake(_SUSPECT, log.stored_rows), b"")
            raise DamagedFileError(error.path, f"{error.cause} (it holds {log.name})") from None


def _encoded(file: RawFile) -> bytes:
    return file.model_dump_json().encode()


def _parsed(content: bytes | None) -> RawFile | None:
    with suppress(ValidationError):
        return RawFile.model_validate_json(content) if content else None
    return None


def _may_be_copy(spare: Stamp | None, record: Stamp) -> bool:
    """A spare is written second. A record of an older format grows when it is copied."""
    return (
        spare is not None and spare.size >= record.size and spare.modified_ns >= record.modified_ns
    )


def _key(location: str) -> str:
    return f"{_RECORDS}/{hashlib.sha256(location.encode()).hexdigest()[:32]}.json"


def _record_keys(listing: Listing) -> list[str]:
    """Of every record that has either of its copies."""
    return sorted({_namesake(_RECORDS, key) for key in filter(_A_RECORD.fullmatch, listing)})


def _spare(key: str) -> str:
    return _namesake(_SPARES, key)


def _namesake(folder: str, key: str) -> str:
    return f"{folder}/{key.rpartition('/')[2]}"


def _in_order(files: Iterable[RawFile | None]) -> list[RawFile]:
    return sorted(filter(None, files), key=lambda file: (file.name, file.location))


def _blobs(files: list[RawFile]) -> set[str]:
    return {log.stored_rows for file in files for log in file.logs if log.stored_rows}
