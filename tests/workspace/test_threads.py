import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from socpipe.pipeline.threads import run_on_threads
from socpipe.training.threads import one_thread, one_thread_each


@pytest.mark.parametrize("threads", [1, 3])
def test_each_job_is_done_once_and_after_those_that_it_needs(threads):
    needs = {"fused": ["gru"], "score": ["fused", "ekf"], "gru": [], "ekf": []}
    done = []
    run_on_threads(needs, done.append, threads)
    assert sorted(done) == sorted(needs)
    assert all(done.index(job) > done.index(need) for job in needs for need in needs[job])


def test_jobs_run_side_by_side_and_the_first_in_the_calling_thread():
    both, ran_in = threading.Barrier(2, timeout=30), {}

    def do(job):
        ran_in[job] = threading.current_thread()
        both.wait()

    run_on_threads({"long": [], "short": []}, do, 2)
    assert ran_in["long"] is threading.current_thread() is not ran_in["short"]


@pytest.mark.parametrize(("error", "waits"), [(OSError, True), (KeyboardInterrupt, False)])
def test_an_error_waits_for_jobs_under_way_but_ctrl_c_does_not(error, waits):
    begun, may_end, ended = threading.Event(), threading.Event(), []

    def do(job):
        if job == "fails":
            begun.wait(30)
            raise error
        begun.set()
        may_end.wait(0.3 if waits else 30)
        ended.append(job)

    with pytest.raises(error):
        run_on_threads({"fails": [], "under way": [], "later": ["fails"]}, do, 2)
    assert ended == ["under way"] * waits
    may_end.set()


def test_a_fit_that_ends_does_not_lift_the_thread_limit_on_another():
    import numpy  # noqa: F401

    first, second = one_thread(), one_thread()
    with threadpool_limits(2), one_thread_each():
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert {pool["num_threads"] for pool in threadpool_info()} == {1}
