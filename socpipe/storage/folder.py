"""A store in a folder. Files are written aside, flushed to disk, and renamed into place."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from socpipe.files import move, naming_a_full_disk, replacing
from socpipe.storage.store import Stamp, Store, Stored

_ABSENT = (FileNotFoundError, NotADirectoryError)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF)
_AT_ONCE = 16  # A disk flushes so many files in little more time than one.


@dataclass(frozen=True)
class Folder(Store):
    root: Path

    @property
    def local_root(self) -> Path:
        return self.root

    def get(self, key: str) -> Stored | None:
        try:
            content = (self.root / key).read_bytes()
        except _ABSENT:
            return None
        return Stored(content, version=content)

    def fetch(self, key: str, into: Path) -> Path | None:
        return self.root / key if self.stamp(key) else None

    def stamp(self, key: str) -> Stamp | None:
        try:
            return _stamp((self.root / key).stat())
        except _ABSENT:
            return None

    def listing(self, folder: str) -> dict[str, Stamp]:
        # Not `Path.glob` or `os.walk`: they take a folder that cannot be read for an empty one.
        try:
            scan = os.scandir(self.root / folder)
        except _ABSENT:
            return {}
        found = {}
        with scan as entries:
            for entry in entries:
                key = f"{folder}/{entry.name}" if folder else entry.name
                if entry.is_dir():
                    found.update(self.listing(key))
                else:
                    with suppress(FileNotFoundError):
                        found[key] = _stamp(entry.stat())
        return found

    def write_each(self, contents: Mapping[str, bytes | Path]) -> None:
        def write(key: str) -> str:
            if isinstance(content := contents[key], Path):
                move(_finished(content), self.root / key)
            else:
                with replacing(self.root / key, aside=self.root / "scratch") as partial:
                    partial.write_bytes(content)
                    _finished(partial)
            return key

        with naming_a_full_disk(self.root), ThreadPoolExecutor(_AT_ONCE) as threads:
            written = (threads.map if len(contents) > _AT_ONCE else map)(write, contents)
            for folder in {key.rpartition("/")[0] for key in written}:
                _sync(self.root / folder)

    def replace(self, key: str, content: bytes, version: object) -> bool:
        with self.lock("write"):
            stored = self.get(key)
            if (stored and stored.version) != version:
                return False
            self.write(key, content)
        return True

    def remove(self, key: str) -> None:
        with suppress(*_ABSENT):
            (self.root / key).unlink()

    @contextmanager
    def lock(self, name: str, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
        lock = FileLock(self.root / f"locks/{name}.lock")
        with ExitStack() as held:
            with naming_a_full_disk(self.root):
                try:
                    held.enter_context(lock.acquire(blocking=False))
                except Timeout:
                    on_wait()
                    held.enter_context(lock.acquire())
            yield


def _finished(written: Path) -> Path:
    # Some libraries write for their owner alone, but a team shares a workspace.
    shared = written.parent.stat().st_mode & 0o666
    with suppress(OSError):
        written.chmod(shared)
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    return written


def _stamp(status: os.stat_result) -> Stamp:
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _sync(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows and some network file systems cannot sync a folder, and need not.
        if error.errno not in _CANNOT_SYNC:
            raise
