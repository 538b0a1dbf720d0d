"""A lock made of conditional writes, for a store that has no locks of its own.

The holder rewrites the lease every few seconds. Another takes it over once it has watched it stand
still for `LAPSE_S`, so no two clocks are ever compared. A holder that finds its lease taken may
write no more.
"""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from socpipe.errors import SocpipeError
from socpipe.storage.backend import Backend, Stored
from socpipe.storage.location import Location

LAPSE_S = 60.0
_RENEWALS = 6
"""In each `LAPSE_S`."""
_FREE = b"free"

_lost: dict[str, Location] = {}
"""The store of each lease that this process has lost and is still working under, by token."""


class LeaseLostError(SocpipeError, OSError):
    def __str__(self) -> str:
        return (
            f"{self.args[0]}: another run took over while this one was out of touch, so this one "
            "stopped. Nothing is lost; run it again."
        )


@contextmanager
def leased(store: Backend, key: str, on_wait: Callable[[], None]) -> Iterator[None]:
    token, done = uuid.uuid4().hex, threading.Event()
    _sign_of_life(store, token).parent.mkdir(parents=True, exist_ok=True)
    renewing = threading.Thread(target=_renew, args=(store, key, token, done), daemon=True)
    with FileLock(_sign_of_life(store, token)):
        _acquire(store, key, token, on_wait)
        renewing.start()
        try:
            yield
        finally:
            done.set()
            renewing.join()
            _lost.pop(token, None)
            # Should this fail, the lease lapses.
            with suppress(OSError):
                _rewrite(store, key, token, _FREE)
                _sign_of_life(store, token).unlink()


def check_leases(store: Backend) -> None:
    if store.root in _lost.values():
        raise LeaseLostError(store.root)


def _acquire(store: Backend, key: str, token: str, on_wait: Callable[[], None]) -> None:
    ours = f"{token} 0".encode()
    watched, since_s, asked_s, told = None, 0.0, time.monotonic(), False
    for attempt in count():
        lease, now_s = store.get(key), time.monotonic()
        # While the store was away, the holder could not renew either.
        if lease != watched or now_s - asked_s > LAPSE_S / 2:
            watched, since_s = lease, now_s
        asked_s = now_s
        if lease is None:
            if store.put_if_absent(key, ours):
                return
        elif now_s - since_s > LAPSE_S or _is_abandoned(store, lease):
            if store.replace(key, ours, lease.version):
                return
        elif not told:
            told = True
            on_wait()
        time.sleep(min(0.02 * (attempt + 1), LAPSE_S / 30))


def _renew(store: Backend, key: str, token: str, done: threading.Event) -> None:
    for beat in count(1):
        if done.wait(LAPSE_S / _RENEWALS):
            return
        with suppress(OSError):
            if not _rewrite(store, key, token, f"{token} {beat}".encode()):
                _lost[token] = store.root
                return


def _rewrite(store: Backend, key: str, token: str, content: bytes) -> bool:
    """False if the lease is another's."""
    lease = store.get(key)
    return bool(lease and _holder(lease) == token and store.replace(key, content, lease.version))


def _is_abandoned(store: Backend, lease: Stored) -> bool:
    """Whether it is free, or its holder was a process of this machine that has ended."""
    holder = _holder(lease)
    if lease.content == _FREE or not holder.isalnum():
        return True
    if not _sign_of_life(store, holder).exists():
        return False
    try:
        with FileLock(_sign_of_life(store, holder), blocking=False):
            return True
    except Timeout:
        return False


def _holder(lease: Stored) -> str:
    return lease.content.decode(errors="replace").partition(" ")[0]


def _sign_of_life(store: Backend, token: str) -> Path:
    return store.local_root / "locks" / token
