"""A store in an object store's bucket, through obstore. Credentials come from the environment."""

import hashlib
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import tenacity

from socpipe.errors import SocpipeError, UsageError
from socpipe.files import replacing, user_folder
from socpipe.storage.clouds import client_settings
from socpipe.storage.lease import confirm_leases, leased
from socpipe.storage.location import Url, keep_loopback_off_the_proxy
from socpipe.storage.store import ABANDONED_AFTER_S, DamagedFileError, Stamp, Store, Stored

try:
    import obstore.store
    from obstore import exceptions
except ImportError:
    raise UsageError("An object store needs a library: pip install obstore") from None

FIRST_CONTACT_S = 3.0
"""How long a store that has never answered is waited for: its address may be wrong."""
OUTAGE_S = 180.0
"""How long a store that has answered before is waited for."""

_MOST_COPIED_BYTES = 20e9
_REQUESTS_AT_ONCE = 16

_has_answered: set[Url] = set()
_is_there: set[Url] = set()
"""The buckets in which a request has succeeded. A missing one answers too."""


class StoreError(SocpipeError, OSError):
    """The object store did not do what was asked. It may next time."""


class _FailedError(StoreError):
    """The store answers now, so the request is worth another try."""


_patient = tenacity.retry(
    retry=tenacity.retry_if_exception_type(_FailedError),
    stop=tenacity.stop_after_attempt(4),
    wait=tenacity.wait_exponential(0.1),
    reraise=True,
)


@dataclass(frozen=True)
class Bucket(Store):
    root: Url

    @cached_property
    def local_root(self) -> Path:
        address = f"{os.environ.get('AWS_ENDPOINT_URL')} {self.root}"
        return user_folder("cache") / "stores" / hashlib.sha256(address.encode()).hexdigest()[:16]

    @_patient
    def get(self, key: str) -> Stored | None:
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            answer = client.get(path)
            version = _version(answer.meta)
            return Stored(bytes(answer.bytes()), version)
        return None

    def fetch(self, key: str, into: Path) -> Path | None:
        """A copy bears its original's stamp as its time, and is used again while they agree."""
        copy, stamp = into / key, self.stamp(key)
        if stamp is None:
            return None
        with suppress(FileNotFoundError):
            if copy.stat().st_mtime_ns == stamp.changed_ns:
                os.utime(copy, ns=(time.time_ns(), stamp.changed_ns))
                return copy
        self._download(key, copy)
        return copy

    def stamp(self, key: str) -> Stamp | None:
        return _stamp(meta) if (meta := self._head(key)) else None

    def listing(self, folder: str) -> dict[str, Stamp]:
        start = len(self._path("x")) - 1
        try:
            return {meta["path"][start:]: _stamp(meta) for meta in self._list(folder)}
        except _FailedError:
            if self.root.bucket in _is_there:
                raise
            raise self._no_bucket() from None

    def read_each(self, keys: Iterable[str]) -> list[bytes | None]:
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            return list(threads.map(self.read, keys))

    def write_each(self, contents: Mapping[str, bytes | Path]) -> None:
        """A record replaces only the version that was there before the leases were confirmed.

        So a write that was suspended on its way cannot land on that of a lease's next holder.
        """
        for key, content in contents.items():
            if isinstance(content, Path):
                self._put(key, content, "overwrite", uuid.uuid4().hex)
                continue
            while not self._put(key, content, _version(self._head(key)), uuid.uuid4().hex):
                pass

    def replace(self, key: str, content: bytes, version: object) -> bool:
        if version and not self._head(key):  # MinIO would write a key that has gone.
            return False
        return self._put(key, content, version, uuid.uuid4().hex)

    @_patient
    def remove(self, key: str) -> None:
        confirm_leases(self)
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            client.delete(path)

    def lock(
        self, name: str, on_wait: Callable[[], None] = lambda: None
    ) -> AbstractContextManager[None]:
        return leased(self, f"locks/{name}.lease", on_wait)

    def checked(self, key: str, sha256: str | None = None) -> Path:
        """The fault may lie in the local copy alone, so that is fetched a second time."""
        with suppress(DamagedFileError):
            return super().checked(key, sha256)
        with suppress(FileNotFoundError):
            self._download(key, self.local_root / "copies" / key)
        return super().checked(key, sha256)

    def sweep(self) -> None:
        """The least used local copies go too."""
        super().sweep()
        with suppress(OSError):
            copies = filter(Path.is_file, self.local_root.parent.glob("*/copies/**/*"))
            kept_bytes, oldest_s = 0, time.time() - ABANDONED_AFTER_S
            for path in sorted(copies, key=lambda path: -path.stat().st_atime):
                kept_bytes += path.stat().st_size
                if kept_bytes > _MOST_COPIED_BYTES or path.stat().st_atime < oldest_s:
                    path.unlink()

    @_patient
    def _download(self, key: str, copy: Path) -> None:
        """An earlier copy is replaced and never removed, since another thread may be reading it."""
        with replacing(copy) as partial:
            with partial.open("wb") as file, self._asking(key) as (client, path):
                answer = client.get(path)
                stamp = _stamp(answer.meta)
                file.writelines(answer.stream())
            os.utime(partial, ns=(time.time_ns(), stamp.changed_ns))

    @_patient
    def _list(self, folder: str) -> Any:
        with self._asking(folder) as (client, path):
            return client.list(path or None).collect()

    @_patient
    def _head(self, key: str) -> Any:
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            return client.head(path)

    @_patient
    def _put(self, key: str, content: bytes | Path, condition: object, writer: str) -> bool:
        if not key.startswith("locks/"):
            confirm_leases(self)
        with self._asking(key) as (client, path):
            try:
                mode, marks = condition or "create", {"writer": writer}
                client.put(path, content, mode=mode, attributes=marks, max_concurrency=4)
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
                # A write whose answer was lost is sent again, and then conflicts with itself.
                with suppress(FileNotFoundError):
                    return bool(client.get(path).attributes.get("writer") == writer)
                return False
            except FileNotFoundError:
                if condition:
                    raise
                raise self._no_bucket() from None
        return True

    def _no_bucket(self) -> UsageError:
        return UsageError(
            f"There is no bucket {self.root.bucket}, or it fails. Make it, or correct the address."
        )

    def _path(self, key: str) -> str:
        return "/".join(filter(None, [self.root.key, key]))

    @contextmanager
    def _asking(self, key: str) -> Iterator[tuple[Any, str]]:
        """A client and the key's path in the bucket. The library's errors become ours."""
        bucket, path = self.root.bucket, self._path(key)
        place = self.root / key if key else self.root
        # A client reads the environment once, and does not survive a fork.
        client = _client(bucket, hash((*os.environ.items(), os.getpid())))
        try:
            try:
                yield client, path
            except exceptions.GenericError:
                _await_answer(
                    client, path, OUTAGE_S if bucket in _has_answered else FIRST_CONTACT_S
                )
                raise _FailedError(
                    f"{place}: the store answers, but fails this request. If it is a write, most "
                    "likely the disk is full, or the store limits its rate. Nothing that was "
                    "stored is lost. Check the store's free space and its log, and try again."
                ) from None
        except (exceptions.BaseError, FileNotFoundError, ValueError) as error:
            if isinstance(error, FileNotFoundError):
                _has_answered.add(bucket)
            raise _explained(place, error) from None
        _has_answered.add(bucket)
        _is_there.add(bucket)


def _await_answer(client: Any, path: str, most_s: float) -> None:
    """The library has one type for an outage, a full store and a listing that is denied.

    A question about a key that is absent tells them apart.
    """
    with suppress(FileNotFoundError):
        tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(exceptions.GenericError),
            stop=tenacity.stop_after_delay(most_s),
            wait=tenacity.wait_exponential(0.1, max=1),
            reraise=True,
        )(client.head, f"{path}/-".lstrip("/"))


@lru_cache(maxsize=16)
def _client(bucket: Url, _environment: int) -> Any:
    keep_loopback_off_the_proxy()
    settings: Any = client_settings(bucket) | {"retry_config": {"max_retries": 3}}
    try:
        return obstore.store.from_url(str(bucket), **settings)
    except (exceptions.BaseError, ValueError):
        raise UsageError(
            f"The settings for {bucket} cannot be used. Check that each credential is whole, that "
            "its file is there and, for Azure, that AZURE_STORAGE_ACCOUNT names the account."
        ) from None


def _explained(place: Url, error: Exception) -> Exception:
    """In our own words: the library's quote the request, with its key and its signature."""
    match error:
        case FileNotFoundError():
            return FileNotFoundError(f"{place} is not there.")
        case exceptions.PermissionDeniedError() | exceptions.UnauthenticatedError():
            return StoreError(
                f"{place}: the store refuses access. Check the keys, and that they may list the "
                "bucket and get, put and delete its objects."
            )
        case exceptions.InvalidPathError():  # This one quotes only the key.
            return SocpipeError(
                f"{place} cannot be listed: {str(error).splitlines()[0]!a}. Rename that object, so "
                "that its key has no //, no part . or .., and no control character."
            )
        case ValueError():
            return UsageError(f"{place}: the store cannot take this name. Rename it.")
    return StoreError(
        f"{place}: the store does not answer. Nothing that was stored is lost. Check the store, "
        "its endpoint and its region, and try again."
    )


def _version(meta: Any) -> dict[str, str]:
    return {name: meta[name] for name in ("e_tag", "version") if meta and meta[name]}


def _stamp(meta: Any) -> Stamp:
    # Only a listing gives fractions of a second, so the content's tag takes their place.
    modified_ns = int(meta["last_modified"].timestamp()) * 10**9
    tag = zlib.crc32((meta["e_tag"] or "").strip('"').encode())
    return Stamp(meta["size"], modified_ns, modified_ns + tag % 10**7 * 100)
