import _thread
import signal
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from xclimens import scheduler
from xclimens.blas import single_threaded_blas


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("workers", [1, 3])
def test_results_keep_the_order_of_the_items(workers):
    assert scheduler.run(lambda k: k * k, range(20), workers=workers) == [k * k for k in range(20)]


def test_tasks_really_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    assert sorted(scheduler.run(lambda _: both.wait(), range(2), workers=2)) == [0, 1]


def test_a_nested_run_stays_on_its_task_s_thread():
    def outer(_):
        inner = scheduler.run(lambda _: threading.get_ident(), range(4), workers=4)
        return set(inner) == {threading.get_ident()}

    assert all(scheduler.run(outer, range(3), workers=2))


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
def test_ctrl_c_or_a_failure_ends_the_other_tasks(fault, request):
    # A job started in the background inherits a SIGINT that is ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    started, ended = threading.Event(), threading.Event()

    def task(k):
        if k == 1:
            started.wait(30)
            return _thread.interrupt_main() if fault is KeyboardInterrupt else 1 / 0
        started.set()
        try:
            for _ in range(6000):
                time.sleep(0.01)
                scheduler.checkpoint()
        except CancelledError:
            ended.set()

    with pytest.raises(fault):
        scheduler.run(task, range(2), workers=2)
    assert ended.wait(30)
    assert scheduler.run(abs, [-1]) == [1]


def test_blas_has_one_thread_inside_and_is_restored():
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        assert all(found <= {1} for found in scheduler.run(blas_threads, range(2), workers=2))
        assert blas_threads() == before


def test_the_progress_bar_shows_only_when_asked_or_watched(capsys):
    scheduler.run(abs, range(3), label="fitting")
    assert capsys.readouterr().err == ""
    scheduler.run(abs, range(3), label="fitting", progress=True)
    assert "fitting: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("workers", [0, -1, 1.5, "all", True])
def test_bad_workers_are_refused(workers):
    with pytest.raises(ValueError, match="workers must be a whole number"):
        scheduler.run(abs, [1], workers=workers)


@pytest.mark.skipif(scheduler.thread_count(None) < 2, reason="needs two cores")
def test_the_blas_limit_outlasts_the_thread_that_asked_first():
    before = blas_threads()
    scheduler.run(abs, [1])  # Having used the limit must not keep other threads from it.
    first_in, second_in = threading.Event(), threading.Event()

    def first(_):
        first_in.set()
        second_in.wait(30)
        return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        early = pool.submit(scheduler.run_alone, first, None)
        first_in.wait(30)
        with single_threaded_blas():
            second_in.set()
            assert early.result() <= {1}
            assert blas_threads() <= {1}
        assert pool.submit(scheduler.run_alone, blas_threads, None).result() <= {1}
    assert blas_threads() == before
