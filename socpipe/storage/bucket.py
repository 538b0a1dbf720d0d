"""A store in an object store's bucket, through obstore. Credentials come from the environment."""

import hashlib
import os
import re
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NoReturn

import tenacity

from socpipe.errors import DiskFullError, SocpipeError, UsageError
from socpipe.files import replacing, user_folder
from socpipe.storage.backend import Stamp, Stored
from socpipe.storage.clouds import client_settings
from socpipe.storage.lease import confirm_leases, leased
from socpipe.storage.location import Url, keep_loopback_off_the_proxy

try:
    import obstore.exceptions
    import obstore.store
except ImportError:
    raise UsageError("An object store needs a library: pip install obstore") from None

FIRST_CONTACT_S = 3.0
"""How long a store that has never answered is waited for: its address may be wrong."""
OUTAGE_S = 180.0
"""How long a store that has answered before is waited for."""

_CONFLICTS = (obstore.exceptions.AlreadyExistsError, obstore.exceptions.PreconditionError)
_DENIALS = (obstore.exceptions.PermissionDeniedError, obstore.exceptions.UnauthenticatedError)
_PASSING_ANSWERS = ("408", "429", "500", "502", "503", "504", "RequestTimeout")

_has_answered: set[Url] = set()


class StoreError(SocpipeError, OSError):
    """The object store did not do what was asked. It may next time."""


class AccessDeniedError(StoreError, PermissionError):
    """It will not, until its keys or its rules change."""


class _OutageError(StoreError):
    """It is away, or failing within."""


def _has_waited_enough(state: tenacity.RetryCallState) -> bool:
    if state.attempt_number == 1:  # A large log may have been under way for long.
        state.start_time = time.monotonic()
    is_known = state.args[0].root.bucket in _has_answered
    return time.monotonic() - state.start_time > (OUTAGE_S if is_known else FIRST_CONTACT_S)


def _give_up(state: Any) -> NoReturn:
    raise StoreError(*state.outcome.exception().args)


# The library's own retries would wait for a full store just as long as for one that is away.
_patient = tenacity.retry(
    retry=tenacity.retry_if_exception_type(_OutageError),
    stop=_has_waited_enough,
    wait=tenacity.wait_exponential(0.1, max=1),
    retry_error_callback=_give_up,
)


@dataclass(frozen=True)
class Bucket:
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

    @_patient
    def fetch(self, key: str, into: Path) -> Path | None:
        """A copy bears its original's stamp as its time, and is used again while they agree."""
        copy, stamp = into / key, self.stamp(key)
        if stamp is None:
            return None
        with suppress(FileNotFoundError):
            if copy.stat().st_mtime_ns == stamp.changed_ns:
                os.utime(copy, ns=(time.time_ns(), stamp.changed_ns))
                return copy
        with replacing(copy) as partial:
            with partial.open("wb") as file, self._asking(key) as (client, path):
                answer = client.get(path)
                stamp = _stamp(answer.meta)
                file.writelines(answer.stream())
            os.utime(partial, ns=(time.time_ns(), stamp.changed_ns))
        return copy

    def stamp(self, key: str) -> Stamp | None:
        return _stamp(meta) if (meta := self._head(key)) else None

    @_patient
    def list(self, folder: str) -> dict[str, Stamp]:
        start = len(self._path("x")) - 1
        with self._asking(folder) as (client, path):
            found = client.list(path or None).collect()
            return {meta["path"][start:]: _stamp(meta) for meta in found}

    def put(self, key: str, content: bytes | Path) -> None:
        """A record replaces only the version that was there before the leases were confirmed.

        So a write that was suspended on its way cannot land on that of a lease's next holder.
        """
        if isinstance(content, Path):
            self._put(key, content, "overwrite", uuid.uuid4().hex)
            return
        while not self._put(key, content, _version(self._head(key)) or "create", uuid.uuid4().hex):
            pass

    def replace(self, key: str, content: bytes, version: object) -> bool:
        if version and not self._head(key):  # MinIO would write a key that has gone.
            return False
        return self._put(key, content, version or "create", uuid.uuid4().hex)

    @_patient
    def delete(self, key: str) -> None:
        confirm_leases(self)
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            client.delete(path)

    def lock(self, name: str, on_wait: Callable[[], None]) -> AbstractContextManager[None]:
        return leased(self, f"locks/{name}.lease", on_wait)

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
                marks = {"writer": writer}
                client.put(path, content, mode=condition, attributes=marks, max_concurrency=4)
            except _CONFLICTS:
                # A write whose answer was lost is sent again, and then conflicts with itself.
                with suppress(FileNotFoundError):
                    return bool(client.get(path).attributes.get("writer") == writer)
                return False
        return True

    def _path(self, key: str) -> str:
        return "/".join(filter(None, [self.root.key, key]))

    @contextmanager
    def _asking(self, key: str) -> Iterator[tuple[Any, str]]:
        """A client and the key's path in the bucket. The library's errors become ours."""
        bucket = self.root.bucket
        try:
            # A client reads the environment once, and does not survive a fork.
            yield _client(bucket, hash((*os.environ.items(), os.getpid()))), self._path(key)
        except (obstore.exceptions.BaseError, FileNotFoundError, ValueError) as error:
            if isinstance(error, FileNotFoundError):
                _has_answered.add(bucket)
            raise _explained(self.root / key if key else self.root, error) from None
        _has_answered.add(bucket)


@lru_cache(maxsize=16)
def _client(bucket: Url, _environment: int) -> Any:
    keep_loopback_off_the_proxy()
    settings: Any = client_settings(bucket) | {"retry_config": {"max_retries": 2}}
    try:
        return obstore.store.from_url(str(bucket), **settings)
    except (obstore.exceptions.BaseError, ValueError):
        raise UsageError(
            f"The settings for {bucket} cannot be used. Check that each credential is whole, that "
            "its file is there and, for Azure, that AZURE_STORAGE_ACCOUNT names the account."
        ) from None


def _explained(place: Url, error: Exception) -> Exception:
    """In our own words: the library's quote the request, with its key and its signature."""
    # The store's HTTP status and error code are not fields of the library's errors.
    status = "".join(re.findall(r"status code: (\d{3})", str(error))[:1])
    code = "".join(re.findall(r"<Code>(\w+)</Code>", str(error))[:1])
    answer = f" ({code or status})" if code or status else ""
    if code in ("NoSuchBucket", "ContainerNotFound"):
        return UsageError(f"There is no bucket {place.bucket}. Make it, or correct the address.")
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(f"{place} is not there.")
    if isinstance(error, _DENIALS) or status in ("401", "403"):
        return AccessDeniedError(
            f"{place}: the store refuses access{answer}. Check the keys, and that they may list "
            "the bucket and get, put and delete its objects."
        )
    if status == "507" or code.endswith("QuotaExceeded"):
        return DiskFullError(place.bucket)
    if code == "IncompleteBody":  # MinIO says no more of a disk that fills during an upload.
        return StoreError(
            f"{place}: the store took only a part{answer}: the disk is full, or the connection "
            "broke. Nothing that was stored is lost. Check its free space, and try again."
        )
    if isinstance(error, obstore.exceptions.InvalidPathError):
        key = "".join(re.findall(r'"(.*?)"', str(error))[:1])
        return SocpipeError(
            f"{place} cannot be listed while it holds the key {key!a}. Rename that object, so that "
            "its key has no //, no part . or .., and no control character."
        )
    if isinstance(error, ValueError):
        return UsageError(f"{place}: the store cannot take this name. Rename it.")
    is_away = isinstance(error, obstore.exceptions.GenericError) and not answer
    may_pass = is_away or status in _PASSING_ANSWERS or code in _PASSING_ANSWERS
    return (_OutageError if may_pass else StoreError)(
        f"{place}: the store {'failed' if answer else 'does not answer'}{answer}. Nothing that was "
        "stored is lost. Check the store, its endpoint and its region, and try again."
    )


def _version(meta: Any) -> dict[str, str]:
    return {name: meta[name] for name in ("e_tag", "version") if meta and meta[name]}


def _stamp(meta: Any) -> Stamp:
    # Only a listing gives fractions of a second, so the content's tag takes their place.
    modified_ns = int(meta["last_modified"].timestamp()) * 10**9
    tag = zlib.crc32((meta["e_tag"] or "").strip('"').encode())
    return Stamp(meta["size"], modified_ns, modified_ns + tag % 10**7 * 100)
