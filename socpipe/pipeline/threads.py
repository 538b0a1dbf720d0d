"""Jobs that depend on each other, done on this machine's cores.

Threads will do, since compiled steps, NumPy and torch all work without Python's lock.
"""

import os
import sys
import threading
from collections.abc import Callable, Collection, Hashable, Mapping
from contextvars import copy_context
from typing import TypeVar

Job = TypeVar("Job", bound=Hashable)

# Each thread holds a fit's memory, and a run has few jobs that can go at once.
_MOST_THREADS = 3
# A network takes Python's lock thousands of times a second, and would wait 5 ms for each.
_SWITCH_S = 2e-4


def usable_threads() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_THREADS)


def run_on_threads(
    needs: Mapping[Job, Collection[Job]], do: Callable[[Job], None], threads: int
) -> None:
    """Do each job after those that it needs, the earliest that is ready first.

    The calling thread takes the first job. After an error no job is begun, and it is raised when
    those under way have ended. Ctrl-C does not wait for them.
    """
    waiting, done, errors = list(needs), set[Job](), list[BaseException]()
    changed = threading.Condition()

    def take() -> list[Job]:
        with changed:
            while waiting and not errors:
                for job in waiting:
                    if done.issuperset(needs[job]):
                        waiting.remove(job)
                        return [job]
                changed.wait(1)
        return []

    def work(taken: list[Job]) -> None:
        try:
            while taken := taken or take():
                do(taken[0])
                with changed:
                    done.add(taken.pop())
                    changed.notify_all()
        except BaseException as error:
            with changed:
                errors.append(error)
                changed.notify_all()

    first, switch_s = take(), sys.getswitchinterval()
    helpers = [
        threading.Thread(target=copy_context().run, args=(work, []), daemon=True)
        for _ in range(threads - 1)
    ]
    sys.setswitchinterval(_SWITCH_S)
    try:
        for helper in helpers:
            helper.start()
        work(first)
        for helper in helpers:
            # Briefly each time, or a time-out could not reach this thread.
            while helper.is_alive() and all(isinstance(error, Exception) for error in errors):
                helper.join(1)
    finally:
        sys.setswitchinterval(switch_s)
        with changed:
            waiting.clear()
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Exception))
