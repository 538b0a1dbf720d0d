"""A store in an object store's bucket, through obstore. Credentials come from the environment."""

import hashlib
import math
import os
import re
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from socpipe.errors import SocpipeError, UsageError
from socpipe.files import replacing
from socpipe.storage.backend import Stamp, Stored, user_folder
from socpipe.storage.lease import check_leases, leased
from socpipe.storage.location import Url

try:
    import obstore.exceptions
    import obstore.store
except ImportError:
    raise UsageError("An object store needs a library: pip install obstore") from None

Request = TypeVar("Request", bound=Callable[..., Any])

FIRST_CONTACT_S = 3.0
"""How long a store that has never answered is waited for: its address may be wrong."""
OUTAGE_S = 180.0
"""How long a store that has answered before is waited for."""

# Given none of these, the library would look for a cloud's metadata service, slowly and unasked.
_AZURE = (
    "AZURE_STORAGE_ACCOUNT_KEY",
    "AZURE_STORAGE_SAS_KEY",
    "AZURE_STORAGE_TOKEN",
    "AZURE_CLIENT_ID AZURE_CLIENT_SECRET AZURE_TENANT_ID",
    "AZURE_CLIENT_ID AZURE_FEDERATED_TOKEN_FILE AZURE_TENANT_ID",
    "AZURE_MSI_ENDPOINT",
)
_CREDENTIALS = {
    "s3": (
        "AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY",
        "AWS_WEB_IDENTITY_TOKEN_FILE AWS_ROLE_ARN",
        "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
        "AWS_CONTAINER_CREDENTIALS_FULL_URI AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
        "AWS_METADATA_ENDPOINT",
    ),
    "gs": ("GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_SERVICE_ACCOUNT", "GCE_METADATA_HOST"),
    **dict.fromkeys(("az", "abfs", "abfss"), _AZURE),
}
_CONFLICTS = (obstore.exceptions.AlreadyExistsError, obstore.exceptions.PreconditionError)
_DENIALS = (obstore.exceptions.PermissionDeniedError, obstore.exceptions.UnauthenticatedError)
_SETTINGS = ("AWS_", "GOOGLE_", "AZURE_")
_CLIENT_OPTIONS = ("allow_http", "proxy_url", "proxy_excludes", "connect_timeout", "timeout")
_WRITER = "writer"

_has_answered: set[Url] = set()


class StoreError(SocpipeError, OSError):
    """The object store did not do what was asked. It may next time."""


class AccessDeniedError(StoreError, PermissionError):
    """It will not, until its keys or its rules change."""


class _OutageError(StoreError):
    """It is away, or failing within."""


def _patient(request: Request) -> Request:
    """Wait out an outage. The library's own retries would wait for a full store just as long."""

    @wraps(request)
    def asked(store: "Bucket", *arguments: Any) -> Any:
        deadline_s = math.inf
        while True:
            try:
                return request(store, *arguments)
            except _OutageError as error:
                deadline_s = min(deadline_s, time.monotonic() + OUTAGE_S)
                if store.root.bucket not in _has_answered or time.monotonic() > deadline_s:
                    raise StoreError(*error.args) from None
                time.sleep(1)

    return cast(Request, asked)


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
            meta = answer.meta
            version = {name: meta[name] for name in ("e_tag", "version") if meta[name]}
            return Stored(bytes(answer.bytes()), version)
        return None

    @_patient
    def fetch(self, key: str, into: Path) -> Path | None:
        """A copy bears its original's stamp as its time, and is used again while they agree."""
        copy, stamp = into / key, self.stamp(key)
        if stamp is None:
            return None
        with suppress(FileNotFoundError):
            if (status := copy.stat()).st_mtime_ns == stamp.changed_ns:
                os.utime(copy, ns=(time.time_ns(), status.st_mtime_ns))
                return copy
        with replacing(copy) as partial:
            with partial.open("wb") as file, self._asking(key) as (client, path):
                answer = client.get(path)
                stamp = _stamp(answer.meta)
                file.writelines(answer.stream())
            os.utime(partial, ns=(time.time_ns(), stamp.changed_ns))
        return copy

    @_patient
    def stamp(self, key: str) -> Stamp | None:
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            return _stamp(client.head(path))
        return None

    @_patient
    def list(self, folder: str) -> dict[str, Stamp]:
        start = len(self._path("x")) - 1
        with self._asking(folder) as (client, path):
            pages = client.list(path or None, chunk_size=1000)
            return {meta["path"][start:]: _stamp(meta) for page in pages for meta in page}

    @_patient
    def put(self, key: str, content: bytes | Path) -> None:
        check_leases(self)
        with self._asking(key) as (client, path):
            client.put(path, content, max_concurrency=4)

    def put_if_absent(self, key: str, content: bytes) -> bool:
        return self._put_if(key, content, "create", uuid.uuid4().hex)

    def replace(self, key: str, content: bytes, version: object) -> bool:
        # MinIO would write a key that has gone.
        is_there = self.stamp(key) is not None
        return is_there and self._put_if(key, content, version, uuid.uuid4().hex)

    @_patient
    def delete(self, key: str) -> None:
        check_leases(self)
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            client.delete(path)

    @contextmanager
    def lock(self, name: str, on_wait: Callable[[], None]) -> Iterator[None]:
        with leased(self, f"locks/{name}.lease", on_wait):
            yield

    @_patient
    def _put_if(self, key: str, content: bytes, condition: object, writer: str) -> bool:
        check_leases(self)
        with suppress(FileNotFoundError), self._asking(key) as (client, path):
            try:
                client.put(path, content, mode=condition, attributes={_WRITER: writer})
            except _CONFLICTS:
                # A write whose answer was lost is sent again, and then conflicts with itself.
                return bool(client.get(path).attributes.get(_WRITER) == writer)
            return True
        return False

    def _path(self, key: str) -> str:
        return "/".join(filter(None, [self.root.key, key]))

    @contextmanager
    def _asking(self, key: str) -> Iterator[tuple[Any, str]]:
        """A client and the key's path in the bucket. The library's errors become ours."""
        bucket = self.root.bucket
        _check_credentials(bucket)
        # A client reads the environment once, and does not survive a fork.
        settings = tuple(os.environ[name] for name in os.environ if name.startswith(_SETTINGS))
        try:
            yield _client(bucket, hash((settings, os.getpid()))), self._path(key)
        except FileNotFoundError as error:
            if "NoSuchBucket" in str(error):
                raise _explained(self.root, error) from None
            _has_answered.add(bucket)
            raise FileNotFoundError(f"{self.root / key} is not there.") from None
        except (obstore.exceptions.BaseError, ValueError) as error:
            raise _explained(self.root / key if key else self.root, error) from None
        _has_answered.add(bucket)


@lru_cache(maxsize=16)
def _client(bucket: Url, _environment: int) -> Any:
    retries: Any = {
        "max_retries": 1000,
        "retry_timeout": timedelta(seconds=FIRST_CONTACT_S),
        "backoff": {
            "init_backoff": timedelta(seconds=0.1),
            "max_backoff": timedelta(seconds=1),
            "base": 2,
        },
    }
    # The default time-out of 30 s is for a whole request, and would cut off a large log.
    options: Any = {"timeout": "1h", "read_timeout": "60s"}
    # Once it is given any of these options, the library takes none from the environment.
    for name in _CLIENT_OPTIONS:
        for prefix in _SETTINGS:
            if value := os.environ.get(prefix + name.upper()):
                options[name] = value
    return obstore.store.from_url(str(bucket), client_options=options, retry_config=retries)


def _check_credentials(bucket: Url) -> None:
    ways = _CREDENTIALS[bucket.partition(":")[0]]
    if not any(all(map(os.environ.get, way.split())) for way in ways):
        raise UsageError(
            f"There are no credentials for {bucket}. Set {ways[0].replace(' ', ' and ')}. "
            f"To use the role of a cloud's machine instead, set {ways[-1]}."
        )


def _explained(place: Url, error: Exception) -> SocpipeError:
    """In our own words: the library's quote the request, with its key and its signature."""
    text = str(error)
    code = re.search(r"<Code>(\w+)</Code>|status code: (\d{3})", text.rpartition("<Error>")[2])
    answer = f" ({code[1] or code[2]})" if code else ""
    if "NoSuchBucket" in text:
        return UsageError(f"There is no bucket {place.bucket}. Make it, or correct the address.")
    if isinstance(error, _DENIALS) or "403 Forbidden" in text:
        return AccessDeniedError(
            f"{place}: the store refuses access{answer}. Check the keys, and what they may do."
        )
    if "StorageFull" in text or "QuotaExceeded" in text:
        return StoreError(f"{place}: quota exceeded{answer}.")
    if "IncompleteBody" in text:  # MinIO says no more of a disk that fills during an upload.
        return StoreError(
            f"{place}: the store took only a part{answer}: the disk is full, or the connection "
            "broke. Nothing that was stored is lost. Check its free space, and try again."
        )
    if "BadScheme" in text:
        return UsageError(
            f"{place}: its endpoint is not https. To allow it, set AWS_ALLOW_HTTP=true."
        )
    if isinstance(error, obstore.exceptions.InvalidPathError | ValueError):
        return UsageError(f"{place}: the store cannot take this name, or a setting is wrong.")
    is_refusal = "status code: 4" in text and "status code: 429" not in text
    may_pass = isinstance(error, obstore.exceptions.GenericError) and not is_refusal
    return (_OutageError if may_pass else StoreError)(
        f"{place}: the store {'failed' if code else 'does not answer'}{answer}. Nothing that was "
        "stored is lost. Check the store, AWS_ENDPOINT_URL and AWS_REGION, and try again."
    )


def _stamp(meta: Any) -> Stamp:
    # Only a listing gives fractions of a second, so the content's tag takes their place.
    modified_ns = int(meta["last_modified"].timestamp()) * 10**9
    tag = zlib.crc32((meta["e_tag"] or "").strip('"').encode())
    return Stamp(meta["size"], modified_ns, modified_ns + tag % 10**7 * 100)
