"""The user's own files, such as raw logs, wherever they lie. Nothing here changes them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple

from socpipe.errors import UsageError
from socpipe.notes import printable
from socpipe.storage.location import Location, Url, locate, resolved
from socpipe.storage.store import WORK_IN_PROGRESS, Stamp, Store

MARKER = "workspace.json"
"""A folder that holds this file is a workspace."""
RECORDS = (
    "champion.json",
    "drift.json",
    "last-ingest.json",
    "last-run.json",
    "retraining-due.json",
    "roles.json",
)
# A lab may keep its logs in its workspace, in folders of any name.
_OWN_KEYS = re.compile(
    "|".join(
        [
            *map(re.escape, [MARKER, "socpipe.toml", "prefect.yaml", "cycles.json", *RECORDS]),
            rf"(health/)?(({WORK_IN_PROGRESS})(/.*)?|locks/[\w-]+\.lock|last-ingest\.json)",
            r"(health/)?lake/\w+/[0-9a-f]{32,64}\.(json|parquet)",
            r"health/(cells|cycles)/[0-9a-f]{12,64}\.(json|parquet)",
            r"models/[\w-]+-[0-9a-f]{10}/.*",
            r"(scores|trials|reports|reports/quarantine)/[\w-]*-[0-9a-f]{6,20}\.(json|html)",
            r"contracts/[^/]*\.json|prefect/(prefect\.db[\w-]*|\w+\.toml)",
        ]
    )
)


class Found(NamedTuple):
    name: str
    """Its path below the folder that was searched."""
    stamp: Stamp | None
    """None if it could not be taken."""
    passed_over: str = ""
    may_hide_logs: bool = False


def find_files(places: Iterable[Location]) -> dict[Location, Found]:
    """Every file in or below `places`, less our own. In a bucket this asks nothing about each."""
    from socpipe.logs import search_logs

    places, found = [locate(place) for place in places], dict[Location, Found]()
    for log in search_logs(place for place in places if isinstance(place, Path)):
        stamp = None
        with suppress(OSError):
            stamp = stamp_of(log.target)
        found[log.target] = Found(printable(log.name), stamp, log.passed_over, log.may_hide_logs)
    remote = dict(log for place in places if isinstance(place, Url) for log in _below(place))
    names = Counter(each.name for each in [*found.values(), *remote.values()])
    for url, each in remote.items():
        found[url] = each if names[each.name] == 1 else each._replace(name=url.split("//")[1])
    for root in (PurePath(place) for place in map(resolved, places) if place / MARKER in found):
        inside = (path for path in list(found) if PurePath(path).is_relative_to(root))
        for path in inside:
            if _OWN_KEYS.fullmatch(PurePath(path).relative_to(root).as_posix()):
                del found[path]
    return found


def stamp_of(file: Location) -> Stamp | None:
    """None if it is gone. If that cannot be told, an error."""
    if isinstance(file, Path):
        return Store.at(file.parent).stamp(file.name)
    return Store.at(file.bucket).stamp(file.key) if file.key else None


def fetch(file: Location, scratch: Path) -> Path:
    """The file itself if it is local, or else a copy of the same name below `scratch`."""
    copy = file if isinstance(file, Path) else Store.at(file.bucket).fetch(file.key, scratch)
    if copy is None:
        raise FileNotFoundError(f"{file} is not there.")
    return copy


def local_copy(place: Location) -> Path:
    """A file or folder itself if it is local, or else an up-to-date copy in this user's cache.

    Where there is no such place, there is no copy.
    """
    if isinstance(place, Path):
        return place
    bucket = Store.at(place.bucket)
    copies = bucket.local_root / "copies"
    copy = copies / place.key
    keys = [place.key] if stamp_of(place) else list(bucket.listing(place.key))
    fresh = {bucket.fetch(key, copies) for key in keys}
    for path in {copy, *copy.rglob("[!.]*")} - fresh:
        if path.is_file():
            path.unlink(missing_ok=True)
    return copy


def _below(place: Url) -> Iterator[tuple[Url, Found]]:
    from socpipe.logs import is_clutter

    # Consoles and other tools mark a folder by an empty object.
    listed = {key: stamp for key, stamp in Store.at(place).listing("").items() if stamp.size}
    if not listed and (stamp := stamp_of(place)):
        yield place, Found(printable(place.name), stamp)
    workspaces = tuple(key.removesuffix(MARKER) for key in listed if key.endswith(f"/{MARKER}"))
    for key in sorted(listed):
        if not (key.startswith(workspaces) or any(map(is_clutter, key.split("/")))):
            yield place / key, Found(printable(key), listed[key])


def check_exists(place: Location) -> None:
    """A bucket has no folders, so there an empty one is as good as any."""
    if isinstance(local := locate(place), Path) and not local.exists():
        raise UsageError(f"{place}: no such file or folder. Check the path.")
