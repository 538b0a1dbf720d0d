"""What survives a crash, on any back end: blobs named by their content, and JSON records.

Write blobs first, and last the record that names them.
"""

import hashlib
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from socpipe.errors import SocpipeError
from socpipe.files import naming_a_full_disk
from socpipe.storage.backend import Backend, Stored
from socpipe.storage.folder import Folder
from socpipe.storage.location import Location, Url

Record = TypeVar("Record", bound=BaseModel)

WORK_IN_PROGRESS = (
    r"scratch/(socpipe-[0-9a-f]{32}|\.[0-9a-f]{32}\.partial)"
    r"|checkpoints/socpipe-[\w-]+-[0-9a-f]{10}"
)
"""The names that socpipe gives it. The user may keep other things in the same folders."""

_ABANDONED_AFTER_S = 7 * 24 * 3600
_MOST_COPIED_BYTES = 20e9
_REQUESTS_AT_ONCE = 16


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


def backend_at(root: Location) -> Backend:
    if isinstance(root, Url):
        from socpipe.storage.bucket import Bucket

        return Bucket(root)
    return Folder(root)


class Store:
    def __init__(self, root: Location) -> None:
        self.root = root
        self.backend = backend_at(root)

    def path(self, key: str) -> Location:
        """Where a key lies, to tell the user. To read it, use `read` or `checked`."""
        return self.root / key

    def has(self, key: str) -> bool:
        return self.backend.stamp(key) is not None

    def keys(self, folder: str, pattern: str = "*.json") -> list[str]:
        """Those that match `pattern` below `folder`: all of them, or else an error."""
        depth = f"{folder}/{pattern}".count("/")
        found = (key for key in self.backend.list(folder) if key.count("/") == depth)
        return sorted(key for key in found if PurePosixPath(key).match(pattern))

    def read(self, key: str) -> bytes | None:
        stored = self.backend.get(key)
        return stored.content if stored else None

    def read_each(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        if isinstance(self.root, Path):
            yield from map(self.read, keys)
        else:
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
                yield from threads.map(self.read, keys)

    def write(self, key: str, content: bytes | Path) -> Location:
        """`content` may be a finished file in a scratch folder, which is then used up."""
        with naming_a_full_disk(self.backend.local_root):
            self.backend.put(key, content)
        return self.path(key)

    def write_if_absent(self, key: str, content: bytes) -> bool:
        with naming_a_full_disk(self.backend.local_root):
            return self.backend.replace(key, content, None)

    def remove(self, key: str) -> None:
        self.backend.delete(key)

    def put_blob(self, written: Path, folder: str) -> str:
        """Store a finished scratch file as `folder/SHA256.suffix`, and return that key.

        A file that is already there is replaced, which mends it if it was damaged.
        """
        key = f"{folder}/{file_sha256(written)}{written.suffix}"
        self.write(key, written)
        return key

    def checked(self, key: str, sha256: str | None = None) -> Path:
        """A local file whose hash is still `sha256`, or for a blob the one in its name."""
        # In a bucket the fault may lie in the copy alone, so it is fetched a second time.
        for is_copy in (True, False) if isinstance(self.root, Url) else (False,):
            path = self.backend.fetch(key, self.backend.local_root / "copies")
            if path is None:
                raise DamagedFileError(self.path(key), "it is missing")
            if file_sha256(path) == (sha256 or PurePosixPath(key).stem):
                return path
            if is_copy:
                path.unlink()
        raise DamagedFileError(self.path(key), "its content no longer matches its hash")

    def write_record(self, key: str, record: BaseModel) -> None:
        self.write(key, _encoded(record))

    def read_record(self, key: str, kind: type[Record]) -> Record | None:
        """None if there is no such record."""
        return self._decoded(key, self.backend.get(key), kind)

    def update_record(
        self, key: str, kind: type[Record], change: Callable[[Record | None], Record]
    ) -> Record:
        """If another writer gets in between, `change` is called again on what it wrote."""
        while True:
            stored = self.backend.get(key)
            record = change(self._decoded(key, stored, kind))
            with naming_a_full_disk(self.backend.local_root):
                if self.backend.replace(key, _encoded(record), stored and stored.version):
                    return record

    @contextmanager
    def lock(self, name: str, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Exclude other threads, processes and machines. Not re-entrant; a kill frees it."""
        with ExitStack() as held:
            with naming_a_full_disk(self.backend.local_root):
                held.enter_context(self.backend.lock(name, on_wait))
            yield

    def local_folder(self, kind: str, name: str) -> Path:
        """A folder on this machine for work in progress, which is swept if it is abandoned."""
        folder = self.backend.local_root / kind / f"socpipe-{name}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty local folder, removed with all that is left in it."""
        with naming_a_full_disk(self.backend.local_root):
            folder = self.local_folder("scratch", uuid.uuid4().hex)
            try:
                yield folder
            finally:
                shutil.rmtree(folder, ignore_errors=True)

    def sweep(self) -> None:
        """Remove what killed processes left half-written long ago, and the least used copies."""
        local = self.backend.local_root
        for path in [*local.glob("scratch/*"), *local.glob("checkpoints/*")]:
            with suppress(OSError):
                is_ours = re.fullmatch(WORK_IN_PROGRESS, path.relative_to(local).as_posix())
                if is_ours and time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
        if isinstance(self.root, Url):
            with suppress(OSError):
                _trim(local.parent.glob("*/copies/**/*"))

    def _decoded(self, key: str, stored: Stored | None, kind: type[Record]) -> Record | None:
        try:
            return kind.model_validate_json(stored.content) if stored else None
        except ValidationError as error:
            raise DamagedFileError(self.path(key), "it is not a whole record") from error


def _encoded(record: BaseModel) -> bytes:
    return record.model_dump_json(indent=1).encode()


def _trim(copies: Iterable[Path]) -> None:
    files = [(path.stat(), path) for path in copies if path.is_file()]
    kept_bytes = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_atime):
        kept_bytes += status.st_size
        if kept_bytes > _MOST_COPIED_BYTES or time.time() - status.st_atime > _ABANDONED_AFTER_S:
            path.unlink()
