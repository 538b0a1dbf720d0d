"""The lake's files: Parquet named by content, and two copies of a record for each raw file."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import polars as pl

from socpipe import columns
from socpipe.errors import DiskFullError
from socpipe.history.join import SurveyedLog
from socpipe.settings import Settings
from socpipe.storage.backend import Stamp
from socpipe.storage.location import Location, resolved
from socpipe.storage.migrations import workspace as migration
from socpipe.storage.raw_files import RawFile, StoredLog, location_of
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
    def __init__(self, store: Store, settings: Callable[[], Settings] = Settings) -> None:
        """`settings` are asked for only to survey the logs of an older format."""
        self.store, self._settings = store, settings
        self._known: dict[str, tuple[Stamp, RawFile]] = {}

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
                # A spare is written second.
                own = listing[key]
                if not spare or spare.size != own.size or spare.modified_ns < own.modified_ns:
                    self.remember(files[key], None)
            # Whatever the listing says, nothing is given up before it has been asked for by name.
            elif file := self._parsed(self.store.read(key)):
                files[key] = file
            elif file := self._parsed(self.store.read(_spare(key))):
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
        mark = _namesake(_SUSPECT, log.rows_id)
        if mark in listing or listing.get(log.rows_id, ()) != log.rows_stamp:
            try:
                self.store.checked(log.rows_id)
            except DamagedFileError as error:
                return error
        if mark in listing:
            self.store.remove(mark)
        return None

    def remember(self, file: RawFile, earlier: RawFile | None) -> None:
        """Make a file's logs visible, in place of what `earlier` showed."""
        for dropped in _blobs([earlier] if earlier else []) - _blobs([file]):
            self.store.write(_namesake(_UNUSED, dropped), b"")
        key, content = _key(file.location), file.model_dump_json(exclude_defaults=True).encode()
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
            if file := self._parsed(content):
                whole[key] = file
                if key in reliable:
                    known[key] = listing[key], file
        return whole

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


def write_batches(batches: Iterable[pl.DataFrame], path: Path) -> None:
    """Each batch becomes a row group, and so a batch again when it is read.

    Compression runs on a thread of its own, beside the work on the next batch.
    """
    import pyarrow.parquet as pq  # Late, since an ingest that finds nothing new does without it.

    tables = (batch.to_arrow() for batch in batches)
    table = next(tables)
    counts = [field.name for field in table.schema if field.type == "int64"]
    options = {"compression": "zstd", "use_dictionary": counts, "write_statistics": [columns.TIME]}
    with pq.ParquetWriter(path, table.schema, **options) as writer, ThreadPoolExecutor(1) as thread:
        while table is not None:
            written = thread.submit(writer.write_table, table, row_group_size=len(table))
            table = next(tables, None)
            written.result()


def read_batches(path: Path) -> Iterator[pl.DataFrame]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file, ThreadPoolExecutor(1) as thread:
        read, ahead = partial(file.read_row_group, use_threads=False), None
        for following in range(1, file.num_row_groups + 1):
            # To start a thread takes longer than to read a short log.
            table = ahead.result() if ahead else read(0)
            ahead = thread.submit(read, following) if following < file.num_row_groups else None
            yield pl.DataFrame(table).drop(migration.DROPPED_COLUMNS, strict=False)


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
    return {log.rows_id for file in files for log in file.logs}
