"""The graph of jobs, with plain functions in the place of tasks."""

import os
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from socpipe.errors import DiskFullError
from socpipe.flows.jobs import run_each, run_jobs
from socpipe.training.threads import one_thread, one_thread_each


@pytest.fixture
def api_url(monkeypatch):
    """No server, and three cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)


def outcomes(needs, do, threads):
    return dict(run_jobs(needs, lambda job: (do, {"job": job}), threads))


@pytest.mark.parametrize("threads", [1, 3])
def test_each_job_is_done_once_and_after_those_that_it_needs(threads):
    needs = {"fused": ["gru"], "score": ["fused", "ekf"], "gru": [], "ekf": []}
    done = []
    outcomes(needs, lambda job: done.append(job), threads)
    assert sorted(done) == sorted(needs)
    assert all(done.index(job) > done.index(need) for job in needs for need in needs[job])
    assert threads > 1 or done == ["gru", "fused", "ekf", "score"]


def test_jobs_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    assert sorted(outcomes({"a": [], "b": []}, lambda job: both.wait(), 2).values()) == [0, 1]


def test_a_job_that_is_skipped_holds_up_no_other():
    calls = {"fit": None, "score": (lambda: 0.5, {})}
    assert list(run_jobs({"fit": [], "score": ["fit"]}, calls.get)) == [("score", 0.5)]


def test_an_error_is_the_outcome_of_its_own_job():
    found = dict(run_each(lambda x: 1 / x, [{"x": 0}, {"x": 2}]))
    assert (type(found[0]), found[1]) == (ZeroDivisionError, 0.5)


@pytest.mark.parametrize(
    ("error", "end"), [(DiskFullError("cache"), "finished"), (KeyboardInterrupt(), "stopped")]
)
def test_a_failing_disk_waits_for_the_jobs_under_way_and_ctrl_c_stops_them(error, end):
    begun, ended = threading.Event(), []

    def do(job):
        if job == "fails":
            begun.wait(30)
            raise error
        try:
            begun.set()
            for _ in range(20 if end == "finished" else 3000):
                time.sleep(0.01)
            ended.append("finished")
        except KeyboardInterrupt:
            ended.append("stopped")

    with pytest.raises(type(error)) as caught:
        outcomes({"fails": [], "under way": [], "later": ["fails"]}, do, 2)
    assert (caught.value, ended) == (error, [end])


def test_a_fit_that_ends_does_not_lift_the_thread_limit_on_another():
    import numpy  # noqa: F401

    first, second = one_thread(), one_thread()
    with threadpool_limits(2), one_thread_each():
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert {pool["num_threads"] for pool in threadpool_info()} == {1}
