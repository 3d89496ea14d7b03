"""Chunks, threads, devices, hosts, and the code for accelerators."""

import collections
import json
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sslhs_jax as sj
from sslhs_jax import _estimate
from sslhs_jax._engine import chunks, compiled_driver, driver, placement
from sslhs_jax._engine.chunks import choose_chunking
from sslhs_jax._engine.job import Job
from sslhs_jax._engine.placement import Placement
from sslhs_jax._workarounds import deadlocks
from sslhs_jax._workarounds.compiling import notes_on

RIDGE = sj.problems.P1()
GPU = Placement(is_cpu=False, memory=2**31)

ON_FOUR_DEVICES = """
import contextlib, json, jax, jax.numpy as jnp, sslhs_jax as sj
from sslhs_jax._engine import compiled_driver
from sslhs_jax._engine.placement import choose_placement
assert choose_placement(None, 13).devices == 4
def on_one_device(chunking, *arguments):
    assert chunking.placement.devices == 1, "LAPACK would deadlock"
    raise InterruptedError
run_chunk, compiled_driver.run_chunk = compiled_driver.run_chunk, on_one_device
with contextlib.suppress(InterruptedError):
    options = dict(method=sj.MonteCarlo(), replications=13, devices=jax.devices())
    sj.estimate(lambda y: jnp.linalg.qr(y[None])[1], 2, key=0, budget=2, **options)
compiled_driver.run_chunk = run_chunk
options = dict(key=0, budget=3_000, replications=13, chunk_size=2, rtol=0.02)
compiled = sj.estimate(sj.problems.P1(), 2, **options)
learned = sj.estimate(sj.problems.P1(), 2, key=0, budget=64, method=sj.Auto(), replications=5)
print(json.dumps([compiled.mean.tolist(), learned.mean.tolist()]))
"""

ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import sslhs_jax as sj
from sslhs_jax._workarounds.compiling import notes_on
from scipy import stats
inputs = [stats.poisson(4)] * 3
options = dict(key=0, budget=1_024, replications=100, max_rounds=1)
runs = sj.probability(lambda y: 33 - y.sum(), inputs, **options)
print(runs.mean.mean() / stats.poisson.sf(32, 12), runs.mean.std() / runs.mean.mean() / 10)
"""


def run(replications=13, **options):
    return sj.estimate(RIDGE, 2, key=0, budget=3_000, replications=replications, **options)


def start(*arguments, devices):
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, *arguments]
    return subprocess.Popen(command, env=os.environ | settings, stdout=subprocess.PIPE, text=True)


def last_lines(*children):
    try:
        return [child.communicate(timeout=200)[0].splitlines()[-1] for child in children]
    finally:
        for child in children:
            child.kill()


@given(st.integers(1, 10**4), st.integers(50, 10**7), st.integers(1, 8))
def test_chunks_are_bounded(replications, budget, threads):
    plan = sj.SSLHS()._plan(2, (budget,))
    chunking = choose_chunking(plan, 1, replications, Placement(True, 0, threads=threads))
    assert chunking.size * chunking.batches[0] <= 128
    assert 0 <= chunking.size * chunking.chunks - replications < chunking.chunks + threads


@pytest.mark.parametrize(
    "options", [{"budget": 10**7, "rtol": 5e-4}, {"budget": 1_500, "method": sj.MonteCarlo()}]
)
@pytest.mark.slow
def test_padding_adds_at_most_a_fifth_to_the_models_work(options):
    batches = []

    def count(points):
        batches.append(points[..., 0].size)
        return points[..., 0]

    def model(y):
        first = jax.ShapeDtypeStruct((), y.dtype)
        return RIDGE(y) + jax.pure_callback(count, first, y, vmap_method="broadcast_all")

    evaluations = sj.estimate(model, 2, key=0, **options).evaluations
    assert evaluations <= sum(batches) <= 1.2 * evaluations < 10**6


def test_a_gpu_takes_whole_levels_and_as_many_runs_as_its_memory_allows():
    plan = sj.SSLHS()._plan(2, (100_800,))
    small, large = (choose_chunking(plan, 1, 10**4, GPU._replace(memory=m)) for m in (2**28, 2**31))
    assert small.batches == large.batches == (63,)
    assert 6 * small.size < large.size
    assert choose_chunking(plan, 1, 10**4, GPU, chunk_size=10).size == 10


@pytest.mark.slow
def test_four_devices_agree_with_one():
    (line,) = last_lines(start("-c", ON_FOUR_DEVICES, devices=4))
    compiled, learned = json.loads(line)
    assert_allclose(compiled, run(rtol=0.02).mean, rtol=1e-12)
    alone = sj.estimate(RIDGE, 2, key=0, budget=64, method=sj.Auto(), replications=5)
    assert_allclose(learned, alone.mean, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It pins a process to a core")
def test_a_large_call_to_the_host_does_not_hang_on_one_core():
    (line,) = last_lines(start("-c", ON_ONE_CORE, devices=1))
    ratio, error = map(float, line.split())
    assert abs(ratio - 1) < 4 * error


@pytest.mark.slow
def test_two_hosts_agree_with_one():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    example = str(Path(__file__).parents[2] / "examples" / "several_hosts.py")
    lines = last_lines(*(start(example, address, "2", str(i), devices=2) for i in range(2)))
    alone = sj.estimate(RIDGE, 2, key=0, budget=10_500, replications=50)
    assert_allclose([float(line.split()[-1]) for line in lines], alone.mean.std(), rtol=1e-8)


@pytest.mark.slow
def test_the_path_for_a_gpu_gives_the_same_means_and_derivatives(monkeypatch):
    def total(limit):
        options = {"key": 0, "budget": 128, "method": sj.Sobol(), "replications": 3}
        return sj.estimate(lambda y: limit * y[0] * (y[1] < limit), 2, **options).mean.sum()

    means, derivative = run().mean, jax.grad(total)(0.5)
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    monkeypatch.setattr(placement, "_describe", lambda device: GPU)
    try:
        assert_allclose(run().mean, means, rtol=1e-12)
        assert_allclose(jax.grad(total)(0.5), derivative, rtol=1e-6)
    finally:
        jax.clear_caches()


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_on_a_gpu_no_loop_takes_one_replication_at_a_time(monkeypatch):
    options = {"key": 0, "budget": 64, "replications": 37, "throw": False}

    def everything(limit):
        result = sj.estimate(lambda y: y[0] * (y[1] < limit), 2, method=sj.Auto(), **options)
        chance = sj.probability(lambda y: 1.9 - y.sum(), 2, **options).mean
        median = jax.lax.stop_gradient(result).distribution().quantile(0.5).value
        return result.mean.sum(), (chance, median)

    def loops(function):
        program = jax.jit(function).lower(0.5).as_text()  # A callback to CUDA needs a real GPU.
        return len(re.findall(r"cond \{\s+%\w+ = stablehlo.constant dense<37>", program))

    assert loops(lambda a: jax.lax.map(jnp.sin, jnp.full(37, a))) == 1
    monkeypatch.setattr(placement, "_describe", lambda device: GPU._replace(memory=2**33))
    assert loops(jax.grad(everything, has_aux=True)) == 0


@pytest.mark.parametrize(("chunk_size", "most"), [(None, GPU.memory / 8), (1, 6_400 * 2_048)])
def test_a_wide_model_keeps_its_precision_and_fits_a_gpu(chunk_size, most, monkeypatch):
    def mean(matrix):
        options = {"key": 0, "budget": 10**8, "chunk_size": chunk_size, "throw": False}
        return sj.estimate(
            lambda y: jnp.tanh(matrix @ y).sum(), 3, method=sj.MonteCarlo(), **options
        ).mean

    def products(function):
        return re.findall(r"dot_general.*2048.*", for_cuda(function, jnp.ones((2_048, 3))))

    monkeypatch.setattr(placement, "_describe", lambda device: GPU)
    lines = products(jax.value_and_grad(mean))
    assert lines
    assert all("HIGHEST" in line for line in lines)
    shapes = re.findall(r"tensor<([\dx]+)xf64>", " ".join(lines))
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= most
    with jax.default_matmul_precision("default"):
        assert not any("HIGHEST" in line for line in products(lambda matrix: mean(matrix)))


@pytest.mark.slow
def test_a_model_too_large_for_a_packet_takes_it_in_parts(monkeypatch):
    def mean(scale, chunk_size):
        options = {"key": 0, "budget": 150, "method": sj.MonteCarlo(), "chunk_size": chunk_size}
        return sj.estimate(lambda y: jnp.sin(scale * y).sum(), 2, **options).mean

    both = jax.jit(jax.value_and_grad(mean), static_argnums=1)
    expected = both(2.0, None)
    monkeypatch.setattr(chunks, "_CPU_SAMPLES", 7)
    plan = sj.MonteCarlo()._plan(2, (150,))
    assert choose_chunking.__wrapped__(plan, 1, 1, Placement(True, 0), 1).model_batch == 7
    assert_allclose(both(2.0, 1), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["MonteCarlo all", "Auto"])
def test_arrays_on_a_mesh(arguments):
    script = str(Path(__file__).with_name("on_a_mesh.py"))
    assert last_lines(start(script, *arguments.split(), devices=2)) == ["[]"]


def test_lapack_takes_the_lock_on_a_cpu_beside_an_accelerator(monkeypatch):
    def model(y):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(y, y), y)

    def report(*arguments, **options):
        raise InterruptedError(f"locked: {deadlocks._library_lock._is_owned()}")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_estimate, "run_replications", report)
    with jax.default_device("cpu"), pytest.raises(InterruptedError, match="locked: True"):
        sj.estimate(model, 2, key=0, budget=100)


@pytest.mark.parametrize("method", [sj.SSLHS(), sj.Adaptive()], ids=["SSLHS", "Adaptive"])
@pytest.mark.slow
def test_the_step_lowers_for_cuda(method, monkeypatch):
    def lower(program, *arguments):
        traced = program.trace(*arguments)
        texts[traced.fun_name].add(traced.lower(lowering_platforms=("cuda",)).as_text())
        return traced.out_info

    def stop(*arguments):
        raise InterruptedError

    texts = collections.defaultdict(set)
    monkeypatch.setattr(placement, "_describe", lambda device: GPU)
    monkeypatch.setattr(
        compiled_driver, "compile_in_parallel", lambda make_calls: make_calls(lower)
    )
    monkeypatch.setattr(compiled_driver, "run_chunk", stop)
    notes_on.cache_clear()
    with pytest.raises(InterruptedError):
        run(method=method)
    notes_on.cache_clear()
    assert set(texts) == {"start", "take_rounds", "finish"}
    assert len(texts["take_rounds"]) == len(method._plan(2, (3_000,)).round_kinds)
    for text in texts["take_rounds"]:
        assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send"))
        if isinstance(method, sj.SSLHS):
            assert "optimization_barrier" not in text
            assert "stablehlo.while" not in text


@given(st.integers(128, 10**6), st.booleans(), st.sampled_from([sj.SSLHS(), sj.Adaptive()]))
def test_calls_take_each_round_once_and_end_where_a_run_may_stop(budget, may_stop, method):
    plan = method._plan(2, (budget,), may_stop=may_stop)
    job = Job(plan, 1, None, () if may_stop else None, None)
    calls = list(compiled_driver._join_rounds(job, 2**15))
    assert [number for call in calls for number in call] == list(range(len(plan.schedule)))
    for call in calls:
        *joined, last = rounds = [plan.schedule[number] for number in call]
        assert all(each.kind == last.kind for each in joined)
        assert not (may_stop and any(each.concludes for each in joined))
        assert not joined or sum(each.evaluations for each in rounds) <= 2**15


@pytest.mark.slow
def test_threads_follow_the_callers_precision(float32):
    assert run(method=sj.MonteCarlo(), chunk_size=2).mean.dtype == np.float32


@pytest.mark.parametrize("options", [{"devices": []}, {"devices": 2}, {"chunk_size": 0}])
def test_bad_placement(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        run(**options)


@pytest.mark.parametrize(
    ("model", "method", "threads"),
    [
        (RIDGE, sj.SSLHS(), 3),
        (RIDGE, sj.SSLHS(order=3), 1),
        (lambda y: jax.lax.map(jnp.linalg.qr, jnp.outer(y, y)[None]), sj.MonteCarlo(), 1),
    ],
)
@pytest.mark.slow
def test_lapack_never_runs_from_two_threads_where_it_would_deadlock(
    model, method, threads, monkeypatch
):
    def report(work, chunks, threads):
        raise InterruptedError(f"{threads} threads")

    monkeypatch.setattr(placement, "cores", lambda: 3)
    monkeypatch.setattr(driver, "_side_by_side", report)
    with pytest.raises(InterruptedError, match=f"{threads} threads"):
        sj.estimate(model, 2, key=0, budget=50, method=method, replications=8)


def test_an_interrupt_leaves_no_queue_of_levels_behind(monkeypatch):
    def record(*arguments):
        queued.append(sum(not each.rounds.is_ready() for each in results))
        results.append(advance(*arguments))
        return results[-1]

    advance, results, queued = compiled_driver._advance, [], []
    sj.estimate(RIDGE, 2, key=0, budget=200_000)
    monkeypatch.setattr(compiled_driver, "_advance", record)
    sj.estimate(RIDGE, 2, key=0, budget=200_000)
    assert len(queued) > 5
    assert max(queued) <= 1
