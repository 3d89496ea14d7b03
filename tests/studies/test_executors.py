"""Only a point that itself failed is substituted, every run ends, and no worker is left."""

import contextlib
import multiprocessing
import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor

import dask
import pytest
from distributed import Client, LocalCluster
from simulators import troubled

import sslhs_jax as sj
from sslhs_jax._black_boxes import calls, executors

OPTIONS = {"key": 0, "budget": 16, "method": sj.MonteCarlo()}
SPAWN = multiprocessing.get_context("spawn")


def run(executor, trouble, function=troubled):
    box = sj.BlackBox(function, executor=executor, substitute=0.0)
    return sj.estimate(box, 1, args=trouble, **OPTIONS)


def assert_stops(executor, trouble, cause, function=troubled):
    with pytest.raises(sj.EvaluationError, match=cause) as caught:
        run(executor, trouble, function)
    assert not caught.value.study.substituted.any()


@contextlib.contextmanager
def local_client(**options):
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    # The scheduler and the workers serve health checks even without a dashboard.
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=2, **loopback, **quiet, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with ProcessPoolExecutor(2, SPAWN) as pool:
            yield pool
    else:
        with local_client() as client:
            yield client.get_executor()


@pytest.mark.parametrize(
    "trouble",
    [
        "None",
        "exception",
        "exception that cannot be pickled",
        "exception that cannot be unpickled",
    ],
)
def test_the_models_own_failures_are_substituted(executor, trouble):
    is_healthy = sj.Study(1, **OPTIONS).ask()[:, 0] < 0.75
    result = run(executor, trouble)
    assert result.substitutions == (~is_healthy).sum() > 0
    assert result.mean["load"] == pytest.approx(is_healthy.mean())


def test_the_models_exception_comes_back_with_its_traceback(executor):
    with pytest.raises(sj.EvaluationError) as caught:
        sj.estimate(sj.BlackBox(troubled, executor=executor), 1, args="exception", **OPTIONS)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert "in troubled" in str(caught.value.__cause__.__cause__)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ("output that cannot be pickled", "cannot be pickled"),
        ("output that cannot be unpickled", "cannot be unpickled"),
        ("exit", "SystemExit"),
        (threading.Lock(), "executor lost"),
    ],
)
def test_other_failures_stop_the_run_and_spare_the_executor(executor, trouble, cause):
    assert_stops(executor, trouble, cause)
    assert executor.submit(abs, -1).result() == 1


def test_points_on_a_dask_worker_that_dies_are_not_substituted():
    with local_client() as client:
        assert_stops(client.get_executor(), "crash", "KilledWorker")


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_run_ends_when_dask_has_no_workers_or_is_closed(monkeypatch, is_closed):
    monkeypatch.setattr(calls, "_SECONDS_BETWEEN_CHECKS", 0.01)
    with local_client(processes=False) as client:
        client.retire_workers(list(client.nthreads()), close_workers=True)
        if is_closed:
            closer = threading.Timer(0.3, client.close)
            closer.start()
            assert_stops(client.get_executor(), "None", "executor lost")
            closer.join()
        else:
            monkeypatch.setattr(executors, "_SECONDS_WITHOUT_WORKERS", 0)
            assert_stops(client.get_executor(), "None", "lost all its workers")


def test_a_pool_whose_worker_dies_leaves_no_other_behind():
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(2, SPAWN) as pool:
        assert_stops(pool, "crash", "executor lost")
    assert set(multiprocessing.active_children()) <= others


@pytest.mark.parametrize("error", [TimeoutError(), ConnectionError(), BrokenExecutor(), None])
def test_no_failure_of_an_unknown_executor_is_substituted(error):
    class Unreliable(Executor):
        def submit(self, function, y, args):
            future = Future()
            if y[0] < 0.75:
                future.set_result(function(y, args))
            elif error is None:
                future.set_result(None)
            else:
                future.set_exception(error)
            return future

    assert_stops(Unreliable(), 1.0, "executor lost", lambda y, scale: scale * y[0])


def test_a_run_ends_when_a_broken_executor_forgets_its_futures(monkeypatch):
    class Forgetful(Executor):
        def submit(self, function, y, args):
            if y[0] > 0.75:
                raise BrokenExecutor
            future = Future()
            future.set_running_or_notify_cancel()
            return future

    monkeypatch.setattr(calls, "_SECONDS_BETWEEN_CHECKS", 0.01)
    assert_stops(Forgetful(), "None", r"lost \d+ evaluations")
