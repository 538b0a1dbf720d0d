"""Where a workspace or a log lies: a path on this machine, or an address in an object store."""

import os
import re
from pathlib import Path, PurePath
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from socpipe.errors import UsageError

SCHEMES = ("s3", "gs", "az", "abfs", "abfss")

# One slash is enough, since `Path("s3://lab")` keeps only one. One letter is a Windows drive.
_ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):/+(.*)", re.DOTALL)
_SECRET = re.compile(r"^[^/]*:.*@|\?.*=", re.DOTALL)


class Url(str):
    """`SCHEME://BUCKET/KEY`, with the few methods of a path that make sense for it."""

    __slots__ = ()

    def __truediv__(self, key: str) -> "Url":
        return Url(f"{self}/{key}")

    @property
    def bucket(self) -> "Url":
        return Url("/".join(self.split("/")[:3]))

    @property
    def key(self) -> str:
        return "/".join(self.split("/")[3:])

    @property
    def name(self) -> str:
        return self.rpartition("/")[2]

    @property
    def parent(self) -> "Url":
        return Url(self.rpartition("/")[0]) if self.key else self


def locate(given: "PurePath | str", base: "Path | Url | None" = None) -> Path | Url:
    """What a user typed, made absolute. A relative path starts at `base`, or else here."""
    text = given.as_posix() if isinstance(given, PurePath) else given
    if isinstance(given, Url):
        return given
    if address := _ADDRESS.fullmatch(text):
        return _url(address[1].lower(), address[2])
    path = Path(os.path.expanduser(given) if base else given)  # noqa: PTH111  (it never raises)
    if isinstance(base, Url) and not path.is_absolute():
        return _url(base.partition(":")[0], f"{base.partition('://')[2]}/{path.as_posix()}")
    return (base / path if isinstance(base, Path) else path).absolute()


def resolved(given: PurePath | str) -> Path | Url:
    """The same with links followed, so that one place has one name."""
    location = locate(given)
    return location.resolve() if isinstance(location, Path) else location


def keep_loopback_off_the_proxy() -> None:
    """For this process and its children. A proxy cannot reach our servers, and must see no secret.

    The system's own proxy settings are copied, since any such variable hides them from Python.
    """
    from urllib.request import getproxies

    if proxies := getproxies():
        direct = dict.fromkeys([*proxies.get("no", "").split(","), "127.0.0.1", "localhost"])
        proxies["no"] = "*" if "*" in direct else ",".join(filter(None, direct))
        for scheme, value in proxies.items():
            os.environ[f"{scheme}_proxy"] = os.environ[f"{scheme.upper()}_PROXY"] = value


def _url(scheme: str, rest: str) -> Url:
    # Neither message repeats the address, which may hold a secret.
    if scheme not in SCHEMES:
        raise UsageError(
            f"{scheme}:// is not a kind of store that socpipe knows. Give a folder, or an address "
            f"that begins with {', '.join(f'{each}://' for each in SCHEMES)}."
        )
    if _SECRET.search(rest):
        raise UsageError(
            f"A {scheme}:// address must hold no credentials, since it is logged and stored. "
            "Put them in the environment, as in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    parts = [part for part in rest.split("/") if part not in ("", ".")]
    if not parts or ".." in parts:
        raise UsageError(f"{scheme}://{rest} is no address. Write {scheme}://BUCKET/PATH in full.")
    return Url(f"{scheme}://{'/'.join(parts)}")


def _validated(given: object) -> Path | Url:
    if not isinstance(given, PurePath | str):
        raise ValueError("it must be a path or an address")
    location = locate(given)
    return location if isinstance(location, Url) else Path(given)


Location = Annotated[
    Path | Url,
    PlainValidator(_validated),
    PlainSerializer(str, return_type=str, when_used="json"),
    WithJsonSchema({"type": "string"}),
]
"""As a field of a record or a parameter of a flow, it takes any text or path."""
