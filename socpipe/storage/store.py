"""Files that survive a crash: blobs named by their content, JSON records, and locks.

Everything is written in the scratch folder, flushed to disk and then renamed into place, so a
reader sees a file whole or not at all. Write blobs first and the record that names them last.
Keys are POSIX paths below the workspace, and so mean the same on every machine that mounts it.
"""

import errno
import hashlib
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from socpipe.errors import SocpipeError

Record = TypeVar("Record", bound=BaseModel)

_ABANDONED_AFTER_S = 7 * 24 * 3600
_NO_SPACE = (os.strerror(errno.ENOSPC), "quota exceeded", "not enough space on the disk")


class DamagedFileError(SocpipeError):
    """A stored file is missing, or is not what was written."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.path} is damaged: {self.cause}. "
            "`socpipe run` rebuilds what it needs if the raw logs remain. Otherwise restore the "
            "file from a backup or, for a model that you no longer want, delete its folder."
        )


class DiskFullError(SocpipeError):
    """The workspace's disk has no room. Nothing that was stored before is harmed."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]}: the disk is full. Nothing that was stored is lost; "
            "free some space and run the same command again."
        )


def is_disk_full(error: object) -> bool:
    # polars, torch and safetensors report it only in the words of their own errors.
    return isinstance(error, DiskFullError) or any(words in str(error) for words in _NO_SPACE)


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Store:
    root: Path

    def path(self, key: str) -> Path:
        return self.root / key

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty folder on the workspace's disk, removed with all that is left in it."""
        folder = self.root / "scratch" / uuid.uuid4().hex
        try:
            folder.mkdir(parents=True)
            yield folder
        except Exception as error:
            if is_disk_full(error) and not isinstance(error, DiskFullError):
                raise DiskFullError(self.root) from error
            raise
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def sweep(self, work_in_progress: str = "scratch") -> None:
        """Remove the folders that killed processes left half-written long ago."""
        for folder in self.path(work_in_progress).glob("*"):
            with suppress(OSError):
                if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_S:
                    shutil.rmtree(folder)

    def place(self, written: Path, key: str) -> None:
        """Move a finished file from a scratch folder to `key`, atomically and durably."""
        # Some libraries write for their owner alone, but a team shares a workspace.
        with suppress(OSError):
            written.chmod(written.parent.stat().st_mode & 0o666)
        with written.open("rb+") as file:
            os.fsync(file.fileno())
        target = self.path(key)
        target.parent.mkdir(parents=True, exist_ok=True)
        written.replace(target)
        _sync_folder(target.parent)

    def write(self, key: str, content: bytes) -> Path:
        with self.scratch() as folder:
            (folder / "file").write_bytes(content)
            self.place(folder / "file", key)
        return self.path(key)

    def put_blob(self, written: Path, folder: str) -> str:
        """Move a finished scratch file to `folder/SHA256.suffix`, and return that key.

        A file that is already there is replaced, which mends it if it was damaged.
        """
        key = f"{folder}/{file_sha256(written)}{written.suffix}"
        self.place(written, key)
        return key

    def checked(self, key: str, sha256: str | None = None) -> Path:
        """The path of a file whose hash is still `sha256`, or for a blob the one in its name."""
        path = self.path(key)
        if not path.is_file():
            raise DamagedFileError(path, "it is missing")
        if file_sha256(path) != (sha256 or PurePosixPath(key).stem):
            raise DamagedFileError(path, "its content no longer matches its hash")
        return path

    def write_record(self, key: str, record: BaseModel) -> None:
        self.write(key, record.model_dump_json(indent=1).encode())

    def read_record(self, key: str, kind: type[Record]) -> Record | None:
        """None if there is no such record."""
        try:
            return kind.model_validate_json(self.path(key).read_bytes())
        except FileNotFoundError:
            return None
        except ValidationError as error:
            raise DamagedFileError(self.path(key), "it is not a whole record") from error

    def keys(self, folder: str, pattern: str = "*.json") -> list[str]:
        found = self.path(folder).glob(pattern)
        return sorted(path.relative_to(self.root).as_posix() for path in found)

    def remove(self, key: str) -> None:
        self.path(key).unlink(missing_ok=True)

    @contextmanager
    def lock(self, name: str, on_wait: Callable[[], None] | None = None) -> Iterator[None]:
        """Exclude other processes and threads. Not re-entrant; a killed holder frees it."""
        self.path("locks").mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path(f"locks/{name}.lock"))
        try:
            lock.acquire(blocking=False)
        except Timeout:
            if on_wait:
                on_wait()
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def is_locked(self, name: str) -> bool:
        try:
            with FileLock(self.path(f"locks/{name}.lock"), blocking=False):
                return False
        except Timeout:
            return True


def _sync_folder(folder: Path) -> None:
    # Windows and some network file systems cannot sync a folder, and need not.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
