"""Compilation, `jit`, `vmap` and replications."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_within_errors
from numpy.testing import assert_allclose

import sslhs_jax as sj
from sslhs_jax._workarounds import compiling

LEVEL = 1.0


def disc(y, radius):
    return y @ y < radius**2


def run(key=0, radius=0.6, budget=7_000, **options):
    return sj.estimate(disc, 2, key=key, budget=budget, args=radius, **options)


def assert_same(first, second):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-20), first, second)


def test_new_keys_and_args_compile_nothing(compilations):
    first = run(jax.random.key(0), 0.5)
    assert compilations
    key = jax.random.key(1)
    compilations.clear()
    second = run(key, 0.9)
    assert not compilations
    assert_within_errors(first, np.pi * 0.25 / 4)
    assert_within_errors(second, np.pi * 0.81 / 4)


def test_an_equal_copy_of_a_problem_compiles_nothing(compilations):
    first = cheap(sj.problems.P2(active=1, dim=1))
    compilations.clear()
    second = cheap(sj.problems.P2(active=1, dim=1))
    assert not compilations
    assert second == first
    assert cheap(sj.problems.P2(active=1, dim=1, radius=1.0)) == 1


def test_every_style_of_key_gives_the_same_run():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jnp.array(7)):
        assert run(key).mean == run(7).mean != run(8).mean


@pytest.mark.newest
def test_jit_and_vmap_match_plain_calls():
    seeds, radii = jnp.arange(2), jnp.array([0.5, 0.8])
    batched = jax.jit(jax.vmap(run))(seeds, radii)
    for i in range(2):
        assert_same(jax.tree.map(lambda a, i=i: a[i], batched), run(i, float(radii[i])))


@pytest.mark.slow
def test_a_replication_does_not_depend_on_how_many_run():
    many = run(replications=131)  # In chunks, the last of them padded.
    assert len(np.unique(many.mean)) == 131
    assert_same(jax.tree.map(lambda a: a[:3], many), run(replications=3))
    assert_same(jax.tree.map(lambda a: a[0], many), run())


@pytest.mark.slow
def test_traced_program_does_not_grow_with_levels_or_replications():
    def lines(budget, replications):
        program = jax.make_jaxpr(lambda key: run(key, budget=budget, replications=replications))
        return str(program(0)).count(" = ")

    assert lines(10**7, 6_400) < 1.05 * lines(1_000, 128)


def cheap(model, **options):
    return sj.estimate(model, 1, key=0, budget=10, method=sj.MonteCarlo(), **options).mean


def test_a_changed_global_or_array_is_followed(monkeypatch):
    table = np.ones(1)

    def model(y):
        return LEVEL * table[0]

    assert cheap(model) == 1
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert cheap(model) == 2
    table[0] = 3
    assert cheap(model) == 6


def test_args_may_hold_values_that_python_needs():
    def model(y, args):
        return sum(args["step"] for _ in range(args["count"])) * len(args["name"])

    assert cheap(model, args={"step": 0.5, "count": 3, "name": "ab"}) == 3


@pytest.mark.slow
def test_new_weights_of_a_module_compile_nothing(compilations):
    first, second = (eqx.nn.Linear(1, "scalar", key=jax.random.key(i)) for i in range(2))
    before = cheap(first)
    compilations.clear()
    after = cheap(second)
    assert not compilations
    assert before != after


def test_progress_counts_the_evaluations(capsys):
    shown = run(progress=True)
    assert "6800/6800" in (bar := capsys.readouterr().err)
    assert str(shown).split(" (")[0] in bar
    assert shown.mean == run().mean


def test_printed_result():
    result = run()
    mean, rest = str(result).split(" ± ")
    assert abs(float(mean) - result.mean) < result.stderr / 10
    assert rest.endswith("(SS-LHS-gPC, 16 levels, 6,800 evaluations)")
    assert str(run(replications=3)).startswith("3 runs of")
    with pytest.raises(AttributeError):
        result.mean = 0


def test_import_changes_no_setting():
    program = (
        "import jax, equinox; before = dict(jax.config.values); import sslhs_jax;"
        "assert before == jax.config.values"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits memory maps so.")
@pytest.mark.slow
def test_compiled_code_is_dropped_before_memory_maps_run_out(monkeypatch):
    def maps():
        return Path("/proc/self/maps").read_text().count("\n")

    run(budget=150)
    before = maps()
    monkeypatch.setattr(compiling, "_MAX_FRACTION_USED", 0)
    compiling.free_memory_maps()
    assert maps() < before
