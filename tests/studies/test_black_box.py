"""Models outside JAX: calls, executors and failures."""

import collections
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_identical
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from simulators import wave, wave_that_kills_one_worker

import sslhs_jax as sj


def run(function, budget=150, *, box=(), **options):
    return sj.estimate(sj.BlackBox(function, **dict(box)), 2, key=0, budget=budget, **options)


def fails_in_a_corner(y):
    if y[0] > 0.9:
        raise ZeroDivisionError
    return wave(y)


@pytest.mark.parametrize("method", [sj.SSLHS(), sj.Auto()], ids=["compiled", "learning"])
@pytest.mark.slow
def test_one_call_a_point_and_the_result_of_a_jax_model(method):
    """Learning magnifies a last digit, so the model must round alike in NumPy and JAX."""
    points = []

    def model(y, scale, xp=jnp):
        return {"step": scale * (abs(y[0]) + (y[1] > 0.3)), "phase": xp.array([1j * y[0], 2])}

    def simulate(y, scale):
        points.append(tuple(y))
        return model(y, scale, np)

    inputs = [sj.Normal(), (0, 2)]
    options = {"key": 3, "budget": 151, "method": method, "args": 2.0, "replications": 2}
    result = sj.estimate(sj.BlackBox(simulate), inputs, **options)
    assert len(points) == len(set(points)) == result.evaluations.sum()
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-12),
        *(
            (r.mean, r.stderr, r.evaluations)
            for r in (result, sj.estimate(model, inputs, **options))
        ),
    )


def test_vectorized_calls_and_the_order_of_completion_change_nothing():
    def out_of_order(y):
        time.sleep(y[0] / 500)
        return wave(y)

    def many(points):
        assert len(points) <= 7
        return [wave(y) for y in points]

    with ThreadPoolExecutor(8) as pool:
        assert_identical(run(out_of_order, box={"executor": pool}), run(wave))
        box = {"vectorized": True, "executor": pool, "batch_size": 7}
        assert_identical(run(many, box=box), run(wave))


def test_a_dead_process_stops_the_run_and_a_new_pool_ends_it(tmp_path):
    def run_on_new_pool():
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            box = {"executor": pool, "substitute": 0}
            options = {"args": tmp_path / "killed", "checkpoint": tmp_path / "run"}
            return run(wave_that_kills_one_worker, box=box, **options)

    with pytest.raises(sj.EvaluationError, match="Broken"):
        run_on_new_pool()
    assert_identical(run_on_new_pool(), run(wave))


@pytest.mark.slow
def test_a_dask_worker_killed_in_mid_batch_changes_nothing(tmp_path):
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    # The scheduler and the workers serve health checks even without a dashboard.
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **quiet) as cluster,
        Client(cluster) as client,
    ):
        box = {"executor": client.get_executor()}
        result = run(wave_that_kills_one_worker, 50, box=box, args=tmp_path / "killed")
    assert (tmp_path / "killed").exists()
    assert_identical(result, run(wave, 50))


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (fails_in_a_corner, sj.EvaluationError),
        (lambda y: np.nan if y[0] > 0.9 else wave(y), sj.NonFiniteError),
        (lambda y: None if y[0] > 0.9 else wave(y), sj.NonFiniteError),
    ],
)
def test_a_failure_stops_the_run_and_keeps_the_finished_work(function, kind):
    with pytest.raises(kind, match="1 evaluation failed") as caught:
        run(function)
    (point,), study = caught.value.points, caught.value.study
    assert point[0] > 0.9
    assert str(point.tolist()) in str(caught.value)
    assert len(study.values) > 0
    while not study.done:
        study.tell(map(wave, study.ask()))
    assert_identical(study.result(), run(wave))

    quiet = run(function, throw=False)
    assert quiet.status == sj.Status.NON_FINITE
    assert np.isnan(quiet.mean)


def test_work_in_flight_at_a_failure_is_kept():
    finished = []

    def simulate(y):
        if y[0] < 0.1:
            time.sleep(0.02)
            raise OSError
        time.sleep(0.05)
        finished.append(y)
        return 1.0

    with ThreadPoolExecutor(8) as pool, pytest.raises(sj.EvaluationError) as caught:
        run(simulate, box={"executor": pool})
    assert len(caught.value.study.values) == len(finished) > 0


def test_retries():
    calls = collections.Counter()

    def flaky(y):
        calls[tuple(y)] += 1
        return wave(y) if calls[tuple(y)] > 2 else fails_in_a_corner(y)

    assert_identical(run(flaky, box={"retries": 2}), run(wave))
    calls.clear()
    with pytest.raises(sj.EvaluationError):
        run(flaky, box={"retries": 1})


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_substitute_stands_in_for_the_failed_points_alone_and_is_reported(vectorized):
    def simulate(y):
        return [fails_in_a_corner(each) for each in y] if vectorized else fails_in_a_corner(y)

    failed = []
    expected = run(lambda y: failed.append(y) or -1.0 if y[0] > 0.9 else wave(y))
    result = run(simulate, box={"substitute": -1, "vectorized": vectorized})
    assert result.mean == expected.mean
    assert result.substitutions == len(failed) > 0
    assert result.status == sj.Status.SUBSTITUTED
    assert f"{len(failed)} failed evaluations" in str(result)


@pytest.mark.parametrize("vectorized", [False, True])
def test_none_marks_a_failed_run_even_before_the_form_of_the_output_is_known(vectorized):
    first = sj.Study(2, key=0, budget=150).ask()[0, 0]

    def simulate(y):
        has_failed = np.any((y[..., 0] == first) | (y[..., 0] > 0.9))
        return None if has_failed else {"y": y}

    result = run(simulate, box={"substitute": 0, "vectorized": vectorized})
    expected = run(lambda y: simulate(y) or 1 / 0, box={"substitute": 0})
    assert_identical(result, expected)
    assert result.substitutions > 1


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda y: 1 / 0, "ZeroDivision"),
        (lambda y: None, "lack a `return`"),
        (lambda y: {}, "must hold from 1"),
        (lambda y: "1.5", "must be numbers"),
        (lambda y: np.ones(1 + (y[0] > 0.5)), "same form"),
        (lambda y: np.emath.sqrt(0.5 - y[0]), "complex"),
    ],
)
def test_no_substitute_hides_a_broken_model(function, cause):
    with pytest.raises(sj.EvaluationError, match=cause):
        run(function, box={"substitute": 0})


def test_progress_shows_evaluations_the_estimate_and_time_left(capsys):
    result = run(wave, progress=True)
    bar = capsys.readouterr().err
    assert "150/150" in bar
    assert "<00:00" in bar
    assert str(result).split(" (")[0] in bar


def test_errors_that_point_the_way():
    with pytest.raises(TypeError, match="BlackBox"):
        sj.estimate(wave, 2, key=0, budget=500)
    with pytest.raises(TypeError, match="BlackBox"):
        sj.estimate(jnp.sum, 2, key=0, budget=500, checkpoint="run")
    with pytest.raises(TypeError, match="under `jit`"):
        jax.jit(lambda: run(wave))()
    with pytest.raises(TypeError, match="get_executor"):
        sj.BlackBox(wave, executor=4)
