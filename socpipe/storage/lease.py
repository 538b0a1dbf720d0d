"""A lock made of conditional writes, for a store that has no locks of its own.

The holder rewrites the lease every few seconds. Another takes it over once it has watched it stand
still for `LAPSE_S`, so no two clocks are ever compared. A holder cannot tell how long it was
suspended, so it asks the store before each write whether the lease is still its own.
"""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout
from tenacity import Retrying, retry_if_not_result, wait_incrementing

from socpipe.errors import SocpipeError
from socpipe.files import naming_a_full_disk
from socpipe.storage.store import Store, Stored

LAPSE_S = 60.0
_RENEWALS = 6
"""In each `LAPSE_S`."""
_FREE = b"free"

_held: dict[str, tuple[Store, str]] = {}
"""The store and key of each lease that this process works under, by token."""


class LeaseLostError(SocpipeError, OSError):
    def __str__(self) -> str:
        return (
            f"{self.args[0]}: another run took over while this one was out of touch, so this one "
            "stopped. Nothing is lost; run it again."
        )


@contextmanager
def leased(store: Store, key: str, on_wait: Callable[[], None]) -> Iterator[None]:
    token, done = uuid.uuid4().hex, threading.Event()

    def rewrite(content: bytes) -> None:
        with suppress(OSError, SocpipeError):  # Should this keep failing, the lease lapses.
            if (lease := store.get(key)) and _holder(lease) == token:
                store.replace(key, content, lease.version)

    def renew() -> None:
        while not done.wait(LAPSE_S / _RENEWALS):
            rewrite(f"{token} {uuid.uuid4().hex}".encode())

    renewing = threading.Thread(target=renew, daemon=True)
    with naming_a_full_disk(store.local_root):
        alive = FileLock(_sign_of_life(store, token)).acquire()
    with alive:
        _acquire(store, key, token.encode(), cache(on_wait))
        _held[token] = store, key
        renewing.start()
        try:
            yield
        finally:
            del _held[token]
            done.set()
            renewing.join()
            rewrite(_FREE)
    with suppress(OSError):
        _sign_of_life(store, token).unlink()


def confirm_leases(store: Store) -> None:
    for token, (holding, key) in list(_held.items()):
        if holding == store and _holder(store.get(key)) != token and token in _held:
            raise LeaseLostError(store.root)


def _acquire(store: Store, key: str, ours: bytes, on_wait: Callable[[], None]) -> None:
    watched, since_s, asked_s = None, 0.0, time.monotonic()

    def take() -> bool:
        nonlocal watched, since_s, asked_s
        lease, now_s = store.get(key), time.monotonic()
        # While the store was away, the holder could not renew either.
        if lease != watched or now_s - asked_s > LAPSE_S / 2:
            watched, since_s = lease, now_s
        asked_s = now_s
        if lease is None or now_s - since_s > LAPSE_S or _is_abandoned(store, lease):
            return store.replace(key, ours, lease and lease.version)
        on_wait()
        return False

    pauses = wait_incrementing(0.02, 0.02, max=LAPSE_S / 30)
    Retrying(retry=retry_if_not_result(bool), wait=pauses)(take)


def _is_abandoned(store: Store, lease: Stored) -> bool:
    """Whether it is free, or its holder was a process of this machine that has ended."""
    holder = _holder(lease)
    if lease.content == _FREE or not holder.isalnum():
        return True
    if _sign_of_life(store, holder).exists():
        with suppress(Timeout), FileLock(_sign_of_life(store, holder), blocking=False):
            return True
    return False


def _holder(lease: Stored | None) -> str:
    return lease.content.decode(errors="replace").partition(" ")[0] if lease else ""


def _sign_of_life(store: Store, token: str) -> Path:
    return store.local_root / "locks" / token
