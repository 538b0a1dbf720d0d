"""Reading from the lake, and the keys under which it keeps things."""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import polars as pl
from pydantic import ValidationError

from socpipe import columns
from socpipe.storage.lake.catalogue import Catalogue, StoredTest, make_catalogue
from socpipe.storage.lake.parquet import read_batches
from socpipe.storage.lake.records import RawFile, StoredLog, location_of
from socpipe.storage.store import DamagedFileError, Store

BLOBS = "lake/logs"
_RECORDS = "lake/files"
# Only its record knows where a raw log lies, and by which id it was held out; so there are two.
_SPARES = "lake/spare"
# A run that began before a log was replaced may still be reading the old file.
_KEEP_UNUSED_S = 24 * 3600


@dataclass(frozen=True)
class Lake:
    store: Store

    def tests(self) -> list[StoredTest]:
        """The labelled tests, each once, in order of name."""
        return self.catalogue().tests

    def catalogue(self) -> Catalogue:
        return make_catalogue(self.files())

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

    def logs(self, paths: Iterable[Path]) -> list[StoredLog]:
        """The logs of these raw files that passed their contracts, labelled or not."""
        files = (self._record(_key(location_of(path.resolve()))) for path in paths)
        return [log for file in files if file for log in file.logs if log.blob]

    def batches(self, log: StoredLog) -> Iterator[pl.DataFrame]:
        return read_batches(self._checked(log))

    def files(self) -> list[RawFile]:
        """Every record, in order of name. For a damaged one, its spare stands in."""
        return _in_order(self._record(key) for key in self.store.keys(_RECORDS))

    def mend_records(self) -> tuple[list[RawFile], list[str]]:
        """Every record, and a remark on each that had to be restored or given up."""
        files, remarks = [], []
        for key in sorted({*self.store.keys(_RECORDS), *map(_main, self.store.keys(_SPARES))}):
            file = self._whole_record(key)
            if file is None and (file := self._whole_record(_spare(key))):
                self.remember(file, None)
                remarks.append(f"{self.store.path(key)} was damaged, and is restored from a spare.")
            elif file is None:
                self._remove(key)
                remarks.append(
                    f"{self.store.path(key)} and its spare were damaged. "
                    "Their log is back in the lake once its folder has been ingested again."
                )
            files.append(file)
        return _in_order(files), remarks

    def remember(self, file: RawFile, earlier: RawFile | None) -> None:
        """Make a file's logs visible, in place of what `earlier` showed."""
        for dropped in _blobs([earlier] if earlier else []) - _blobs([file]):
            self._touch(dropped)
        key, content = _key(file.location), file.model_dump_json().encode()
        self.store.write(key, content)
        self.store.write(_spare(key), content)

    def forget(self, file: RawFile) -> None:
        self._remove(_key(file.location))

    def sweep(self, files: list[RawFile]) -> None:
        """Remove Parquet files that none of `files` has named for a day."""
        for key in set(self.store.keys(BLOBS, "*.parquet")) - _blobs(files):
            with suppress(OSError):
                if time.time() - self.store.path(key).stat().st_mtime > _KEEP_UNUSED_S:
                    self.store.remove(key)

    def _record(self, key: str) -> RawFile | None:
        record = self._whole_record(key) or self._whole_record(_spare(key))
        return record or self.store.read_record(key, RawFile)

    def _whole_record(self, key: str) -> RawFile | None:
        with suppress(FileNotFoundError, ValidationError):
            return _parsed(self.store.path(key).read_bytes())
        return None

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
            # Decay leaves a file's times as they were. New ones make the next ingest hash it.
            self._touch(log.stored_rows)
            raise DamagedFileError(error.path, f"{error.cause} (it holds {log.name})") from None

    def _touch(self, blob: str) -> None:
        with suppress(OSError):
            os.utime(self.store.path(blob))


@lru_cache(maxsize=2048)
def _parsed(content: bytes) -> RawFile:
    """A run lists the lake several times, and few records change in between."""
    return RawFile.model_validate_json(content)


def _key(location: str) -> str:
    return f"{_RECORDS}/{hashlib.sha256(location.encode()).hexdigest()[:32]}.json"


def _spare(key: str) -> str:
    return _SPARES + key.removeprefix(_RECORDS)


def _main(spare_key: str) -> str:
    return _RECORDS + spare_key.removeprefix(_SPARES)


def _in_order(files: Iterable[RawFile | None]) -> list[RawFile]:
    return sorted(filter(None, files), key=lambda file: (file.name, file.location))


def _blobs(files: list[RawFile]) -> set[str]:
    return {log.stored_rows for file in files for log in file.logs if log.stored_rows}
