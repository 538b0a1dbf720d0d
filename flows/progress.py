"""What a flow is doing now: a line in Prefect's log, and on the terminal for whoever waits."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar

from prefect import get_run_logger
from prefect.exceptions import MissingContextError
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the stages of the flows called inside on standard error; in a pipe, a line each."""
    console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    display = Progress(*columns, console=console, transient=True)
    token = _display.set(display)
    try:
        with display if console.is_terminal else nullcontext():
            yield
    finally:
        _display.reset(token)


@contextmanager
def stage(doing: str) -> Iterator[Callable[[float], None]]:
    """A stretch of work. What it yields takes the share of it that is done."""
    _log(doing)
    display = _display.get()
    if display is None:
        yield lambda done: None
        return
    started_s = time.monotonic()
    line = display.add_task(doing, total=None)
    try:
        yield lambda done: display.update(line, total=1.0, completed=min(done, 0.999))
    finally:
        display.remove_task(line)
    if (took_s := time.monotonic() - started_s) >= 1:
        display.console.print(f"{doing}: {took_s:.0f} s", style="dim")


def tell(*messages: str) -> None:
    for message in messages:
        _log(message)
        if display := _display.get():
            display.console.print(message)


def _log(message: str) -> None:
    with suppress(MissingContextError):
        get_run_logger().info("%s", message)
