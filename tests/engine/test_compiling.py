"""What compiles again, and what does not."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sslhs_jax as sj
from sslhs_jax._engine import chunks


def ball(y):
    return y @ y < 0.5


def compiled(compilations):
    return {each["fun_name"] for each in compilations} & {
        f"jit({name})" for name in ("start", "propose", "evaluate", "absorb", "take_rounds")
    }


@pytest.mark.slow
def test_a_new_model_compiles_only_itself_and_a_near_budget_no_round(compilations):
    options = {"key": 0, "method": sj.Adaptive()}
    sj.estimate(ball, 3, budget=20_000, **options)
    compilations.clear()
    sj.estimate(jnp.prod, 3, budget=20_000, **options)
    assert compiled(compilations) == {"jit(evaluate)"}
    sj.estimate(jnp.prod, 3, budget=24_000, **options)
    assert compiled(compilations) == {"jit(start)", "jit(evaluate)"}


def test_a_method_that_learns_compiles_only_the_model_and_its_inputs(compilations):
    def run(dim, budget, outputs):
        def model(y):
            return jnp.sin(jnp.arange(1, 1 + outputs) * y.sum())

        result = sj.estimate(model, dim, key=0, budget=budget, method=sj.Auto())
        result.sensitivity()
        sj.estimate(model, dim, key=0, budget=budget, reuse=result)
        sj.probability(lambda y: dim - 0.2 - y.sum(), dim, key=0, budget=budget)

    run(2, 64, 1)
    compilations.clear()
    run(3, 100, 5)
    assert {each["fun_name"] for each in compilations} <= {"jit(_evaluate)", "jit(map_rows)"}


@pytest.mark.slow
def test_a_model_compiled_apart_gives_what_one_compiled_in_does(monkeypatch):
    """`sj.Adaptive` has several kinds of round, spare capacity, and packets of pure padding."""
    options = {"key": 0, "budget": 20_000, "method": sj.Adaptive()}
    apart = sj.estimate(ball, 3, **options)
    monkeypatch.setattr(chunks, "_SMALL_JOB", 0)
    together = sj.estimate(ball, 3, **options)
    assert_array_equal(apart.strata.lower, together.strata.lower)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-12), apart, together)


@pytest.mark.parametrize("replications", [None, 2_000])
@pytest.mark.slow
def test_the_persistent_cache_holds_our_programs(replications, tmp_path):
    from jax.experimental.compilation_cache import compilation_cache

    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        sj.estimate(ball, 5, key=0, budget=1_100, method=sj.MonteCarlo(), replications=replications)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
    stored = {path.name.split("-")[0] for path in tmp_path.iterdir()}
    rounds = {"jit_take_rounds"} if replications else {"jit_propose", "jit_evaluate", "jit_absorb"}
    assert stored >= {"jit_start", "jit_finish", *rounds}


@pytest.mark.slow
def test_blas_is_held_to_one_thread_from_any_thread_and_then_let_go():
    """The tests' own process has one BLAS thread throughout, so this needs another."""
    script = """
        import concurrent.futures, threadpoolctl
        from sslhs_jax._workarounds.host import host_arithmetic

        def threads():
            return {each["num_threads"] for each in threadpoolctl.threadpool_info()}

        before, held = threads(), host_arithmetic()(threads)
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            assert [held(), pool.submit(held).result(), held()] == [{1}] * 3
        assert threads() == before
    """
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], env=environment, check=True)
