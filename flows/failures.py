"""What a task's error means: whether to try again, and how to tell of it."""

from typing import Any

from prefect import State

from socpipe.errors import SocpipeError
from socpipe.files import is_disk_full


def a_retry_can_help(_task: object, _run: object, state: State[Any]) -> bool:
    """A network folder can come back and a GPU's memory be freed; bad data stays bad."""
    error = state.result(raise_on_failure=False)
    transient = isinstance(error, OSError) or type(error).__name__ == "OutOfMemoryError"
    return transient and not is_disk_full(error)


def cause_of(error: Exception) -> str:
    """Our own errors are whole sentences; another library's mean little without their type."""
    return str(error) if isinstance(error, SocpipeError) else f"{type(error).__name__}: {error}"
