"""Bytes and JSON records by key. `folder.py` and `bucket.py` are the two kinds of store.

A key is a POSIX path below the store's root. Every write is atomic: a reader sees the old content
or the new, whole. An operation that cannot be completed raises `OSError`; none answers "absent"
or gives a short listing because of an error. To survive a crash, write blobs first, and last the
record that names them.
"""

import hashlib
import re
import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from socpipe.errors import SocpipeError
from socpipe.files import naming_a_full_disk
from socpipe.storage.location import Location, Url

Record = TypeVar("Record", bound=BaseModel)

WORK_IN_PROGRESS = (
    r"scratch/(socpipe-[0-9a-f]{32}|\.[0-9a-f]{32}\.partial)"
    r"|checkpoints/socpipe-[\w-]+-[0-9a-f]{10}"
)
"""The names that socpipe gives it. The user may keep other things in the same folders."""
ABANDONED_AFTER_S = 7 * 24 * 3600
# File systems keep times to as little as two seconds, so a younger stamp could miss a write.
_COARSEST_CLOCK_S = 2.0


class Stamp(NamedTuple):
    """What a listing tells of a file. It changes when the file does, which spares hashing it."""

    size: int
    modified_ns: int
    changed_ns: int

    @property
    def age_s(self) -> float:
        return time.time() - self.modified_ns / 1e9

    @property
    def is_reliable(self) -> bool:
        return abs(self.age_s) > _COARSEST_CLOCK_S


class Stored(NamedTuple):
    content: bytes
    version: object
    """Stands for this content in `replace`."""


class DamagedFileError(SocpipeError):
    """A stored file is missing, or is not what was written."""

    def __init__(self, path: Location, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.path} is damaged: {self.cause}. "
            "`socpipe run` rebuilds what it needs if the raw logs remain. Otherwise restore the "
            "file from a backup or, for a model that you no longer want, delete its folder."
        )


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Store(ABC):
    root: Location

    @staticmethod
    def at(root: Location) -> "Store":
        if isinstance(root, Url):
            from socpipe.storage.bucket import Bucket

            return Bucket(root)
        from socpipe.storage.folder import Folder

        return Folder(root)

    @property
    @abstractmethod
    def local_root(self) -> Path:
        """A folder on this machine, for work in progress and for what `fetch` copies."""

    @abstractmethod
    def get(self, key: str) -> Stored | None:
        """None if there is no such key."""

    @abstractmethod
    def fetch(self, key: str, into: Path) -> Path | None:
        """A local file with the key's content: the stored file itself, or a copy at `into/key`."""

    @abstractmethod
    def stamp(self, key: str) -> Stamp | None: ...

    @abstractmethod
    def listing(self, folder: str) -> dict[str, Stamp]:
        """Every key below `folder`, at any depth."""

    @abstractmethod
    def write_each(self, contents: Mapping[str, bytes | Path]) -> None:
        """In any order. A file that is given as the content may be moved."""

    @abstractmethod
    def replace(self, key: str, content: bytes, version: object) -> bool:
        """False, and nothing is written, if the key is not at `version`. None means absent."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """A key that is absent is no error."""

    @abstractmethod
    def lock(self, name: str, on_wait: Callable[[], None] = ...) -> AbstractContextManager[None]:
        """Exclude other threads, processes and machines. Not re-entrant; a kill frees it."""

    def keys(self, folder: str, pattern: str = "*.json") -> list[str]:
        """Those that match `pattern` below `folder`: all of them, or else an error."""
        wanted = f"/{folder}/{pattern}"
        return sorted(key for key in self.listing(folder) if PurePosixPath("/", key).match(wanted))

    def read(self, key: str) -> bytes | None:
        stored = self.get(key)
        return stored.content if stored else None

    def read_each(self, keys: Iterable[str]) -> list[bytes | None]:
        return list(map(self.read, keys))

    def write(self, key: str, content: bytes | Path | BaseModel) -> Location:
        self.write_each({key: _encoded(content) if isinstance(content, BaseModel) else content})
        return self.root / key

    def checked(self, key: str, sha256: str | None = None) -> Path:
        """A local file whose hash is still `sha256`, or for a blob the one in its name."""
        if (path := self.fetch(key, self.local_root / "copies")) is None:
            raise DamagedFileError(self.root / key, "it is missing")
        if file_sha256(path) != (sha256 or PurePosixPath(key).stem):
            raise DamagedFileError(self.root / key, "its content no longer matches its hash")
        return path

    def read_record(self, key: str, kind: type[Record], remedy: str = "") -> Record | None:
        """None if there is no such record. One that no run can rebuild needs a `remedy`."""
        return self._decoded(key, self.get(key), kind, remedy)

    def read_if_whole(self, key: str, kind: type[Record]) -> Record | None:
        """For a record that is only worked out again if it is damaged."""
        with suppress(DamagedFileError):
            return self.read_record(key, kind)
        return None

    def update_record(
        self, key: str, kind: type[Record], change: Callable[[Record | None], Record]
    ) -> Record:
        """If another writer gets in between, `change` is called again on what it wrote."""
        while True:
            stored = self.get(key)
            record = change(self._decoded(key, stored, kind))
            if self.replace(key, _encoded(record), stored and stored.version):
                return record

    def local_folder(self, kind: str, name: str) -> Path:
        """A folder on this machine for work in progress, which is swept if it is abandoned."""
        folder = self.local_root / kind / f"socpipe-{name}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty local folder, removed with all that is left in it."""
        with naming_a_full_disk(self.local_root):
            folder = self.local_folder("scratch", uuid.uuid4().hex)
            try:
                yield folder
            finally:
                shutil.rmtree(folder, ignore_errors=True)

    def sweep(self) -> None:
        """Remove what killed processes left half-written long ago."""
        local = self.local_root
        for path in [*local.glob("scratch/*"), *local.glob("checkpoints/*")]:
            with suppress(OSError):
                is_ours = re.fullmatch(WORK_IN_PROGRESS, path.relative_to(local).as_posix())
                if is_ours and time.time() - path.stat().st_mtime > ABANDONED_AFTER_S:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()

    def _decoded(
        self, key: str, stored: Stored | None, kind: type[Record], remedy: str = ""
    ) -> Record | None:
        try:
            return kind.model_validate_json(stored.content) if stored else None
        except ValidationError as error:
            if not remedy:
                raise DamagedFileError(self.root / key, "it is not a whole record") from error
        raise SocpipeError(f"{self.root / key} is damaged. Restore it from a backup, or {remedy}.")


def _encoded(record: BaseModel) -> bytes:
    return record.model_dump_json(indent=1).encode()
