"""Tasks on this machine's threads."""

import threading
import time

import pytest
from prefect import task
from prefect.cache_policies import NO_CACHE
from threadpoolctl import threadpool_info, threadpool_limits

from socpipe.errors import DiskFullError
from socpipe.flows.jobs import failure_of, result_of, submitting
from socpipe.training.threads import one_thread, one_thread_each

pytestmark = pytest.mark.filterwarnings("ignore:.*without a flow run id")


@task(cache_policy=NO_CACHE)
def do(work):
    return work()


def test_tasks_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    with submitting(2) as submit:
        futures = [submit(do, {"work": both.wait}) for _ in range(2)]
        assert sorted(map(result_of, futures)) == [0, 1]


def test_a_failure_stops_only_the_tasks_that_wait_for_it():
    done = []
    with submitting(2) as submit:
        fails = submit(do, {"work": lambda: 1 / 0})
        waits = submit(do, {"work": lambda: done.append("waits")}, [fails])
        other = submit(do, {"work": lambda: done.append("other")})
        assert failure_of(fails) == "ZeroDivisionError: division by zero"
        assert (bool(failure_of(waits)), failure_of(other), done) == (True, None, ["other"])


@pytest.mark.parametrize(
    ("error", "end"), [(DiskFullError("cache"), "finished"), (KeyboardInterrupt(), "stopped")]
)
def test_a_failing_disk_waits_for_the_tasks_under_way_and_ctrl_c_stops_them(error, end):
    begun, ended = threading.Event(), []

    def fail():
        begun.wait(30)
        raise error

    def work():
        try:
            begun.set()
            for _ in range(50 if end == "finished" else 3000):
                time.sleep(0.01)
            ended.append("finished")
        except KeyboardInterrupt:
            ended.append("stopped")
            raise

    with pytest.raises(type(error)) as caught, submitting(2) as submit:
        fails, under_way = (submit(do, {"work": each}) for each in (fail, work))
        for _ in range(2):
            submit(do, {"work": lambda: ended.append("too late")}, [fails, under_way])
        failure_of(fails)
    assert (caught.value, ended) == (error, [end])


def test_a_fit_that_ends_does_not_lift_the_thread_limit_on_another():
    import numpy  # noqa: F401

    first, second = one_thread(), one_thread()
    with threadpool_limits(2), one_thread_each():
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert {pool["num_threads"] for pool in threadpool_info()} == {1}
