"""A model is read afresh at every call, and compiled only when its program is new."""

import dataclasses
import functools
import types
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sslhs_jax as sj
from sslhs_jax._model.integrand import trace_model
from sslhs_jax._tracing.program import with_derivative_rules
from sslhs_jax._workarounds import staging


def cheap(model, **options):
    return sj.estimate(model, 1, key=0, budget=10, method=sj.MonteCarlo(), **options).mean


def code(model):
    return trace_model(model, None, 2).code


@dataclasses.dataclass(slots=True)
class Slots:
    load: float


@pytest.mark.parametrize(
    "holder",
    [Slots(1.0), pd.Series({"load": 1.0}), types.ModuleType("settings"), type("Class", (), {})],
    ids=["slots", "Series", "module", "class"],
)
@given(load=st.floats(-1e100, 1e100, allow_subnormal=False))
def test_a_model_follows_whatever_it_reads(holder, load):
    holder.load = load
    assert cheap(lambda y: 0 * y[0] + holder.load) == load


def test_new_values_in_a_closure_and_a_model_typed_again_compile_nothing(compilations):
    def mean(level, table):
        return cheap(lambda y: level * jax.nn.relu(table + 0 * y).sum())

    table = np.ones(3)
    assert mean(2.0, table) == 6
    compilations.clear()
    table[0] = 5
    assert mean(3.0, table) == 21
    assert not compilations


def on_host(function):
    return lambda y: jax.pure_callback(function, y[0], y[0], vmap_method="sequential")


@dataclasses.dataclass(frozen=True)
class Shift:
    given: dataclasses.InitVar[float]

    def __post_init__(self, given):
        object.__setattr__(self, "level", given)

    def apply(self, x):
        return x + self.level


@pytest.mark.parametrize(
    "family",
    [
        lambda n: lambda y: y[n],
        lambda n: lambda y: y ** (n + 0.5),
        lambda n: lambda y: {n: y},
        lambda n: lambda y: (jnp.sin, jnp.cos)[n](y),
        lambda n: lambda y: y[n] - y[1 - n],
        lambda n: lambda y: jax.jit(lambda y: y * (0.0, -0.0)[n])(y),
        lambda n: lambda y: jax.jit(lambda y: y @ np.eye(2, 2_000, 1_000 + n))(y),
        lambda n: lambda y: jax.lax.fori_loop(0, 3, lambda _, y: y + n, y),
        lambda n: lambda y: jax.lax.reduce(y, 0.0, lambda a, b: a + n * b, [0]),
        lambda n: on_host(lambda x, n=n: x + n),
        lambda n: on_host(Shift(n).apply),
        lambda n: on_host(functools.partial(np.add, n)),
    ],
)
def test_programs_are_equal_exactly_when_their_steps_are(family):
    assert code(family(0)) == code(family(0)) != code(family(1))


def level_of(x, level):
    return 0 * x + level


def in_a_closure(level):
    def change(new):
        nonlocal level
        level = new

    return lambda x: level_of(x, level), change


def in_keywords(level):
    callback = functools.partial(level_of, level=level)
    return callback, lambda new: callback.keywords.update(level=new)


def in_a_default(level):
    table = np.array([level])
    return lambda x, table=table: level_of(x, table[0]), table.fill


def in_an_object_that_compares_equal(level):
    @dataclasses.dataclass(unsafe_hash=True)
    class Solver:
        level: float = dataclasses.field(compare=False)

        def __call__(self, x):
            return level_of(x, self.level)

    solver = Solver(level)
    return solver, functools.partial(setattr, solver, "level")


@pytest.mark.parametrize(
    "make", [in_a_closure, in_keywords, in_a_default, in_an_object_that_compares_equal]
)
def test_callbacks_that_are_equal_now_and_differ_later_keep_their_own_answers(make):
    (first, _), (second, change) = make(1.0), make(1.0)
    assert code(on_host(first)) != code(on_host(second))
    for level in (1.0, 2.0):
        change(level)
        assert cheap(on_host(second)) == level
    assert cheap(on_host(first)) == cheap(on_host(make(1.0)[0])) == 1


def test_a_new_callback_over_the_same_variable_follows_it_and_compiles_nothing(compilations):
    def model(y):
        return on_host(lambda x: level_of(x, level))(y)

    level = 1.0
    assert cheap(model) == 1
    compilations.clear()
    level = 2.0
    assert cheap(model) == 2
    assert not compilations


def test_a_batching_rule_is_compiled_in_and_so_is_read_again():
    def model(y):
        function = jax.custom_batching.custom_vmap(lambda x: 0 * x)
        function.def_vmap(lambda size, is_batched, x: (level_of(x, level), True))
        return function(y[0])

    for level in (1.0, 2.0):
        assert cheap(model) == level


@pytest.mark.parametrize(
    "use",
    [
        lambda ref, y: y[0] * ref[...],
        lambda ref, y: jax.jit(lambda x: x * ref[...])(y[0]),
        lambda ref, y: jax.lax.cond(y[0] > 0.5, lambda: ref[...], lambda: y[0]),
        lambda ref, y: jax.lax.fori_loop(0, 2, lambda _, x: x * ref[...], y[0]),
        lambda ref, y: jax.ref.swap(ref, ..., y[0]),
    ],
)
def test_a_ref_from_outside_is_refused(use):
    ref = jax.new_ref(jnp.ones(()))
    for call in (
        lambda: cheap(functools.partial(use, ref)),
        lambda: cheap(lambda y, args: use(args["ref"], y), args={"ref": ref}),
        jax.jit(lambda: cheap(functools.partial(use, jax.new_ref(jnp.ones(()))))),
    ):
        with pytest.raises(TypeError, match=r"args=ref\[\.\.\.\]"):
            call()
    assert cheap(lambda y, level: level_of(y[0], level), args=ref[...]) == 1


def test_a_ref_inside_the_model_works():
    def model(y, scale):
        total = jax.new_ref(jnp.ones(()))
        jax.lax.cond(y[0] > 0, lambda: jax.ref.addupdate(total, ..., scale * y[0]), lambda: None)
        return total[...]

    mean = cheap(lambda y: y[0])
    assert cheap(model, args=2.0) == pytest.approx(1 + 2 * mean)
    assert jax.grad(lambda scale: cheap(model, args=scale))(2.0) == pytest.approx(mean)


def test_another_thread_sees_no_flag_change_while_a_model_is_traced():
    def flags():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: jax.config.values).result()

    before, seen = flags(), []
    code(lambda y: seen.append(flags()) or y)
    assert seen
    assert all(each == before for each in seen)


def test_indices_are_still_checked_without_jaxs_private_switch(monkeypatch):
    config = types.SimpleNamespace(values=jax.config.values, update=jax.config.update)
    monkeypatch.setattr(staging, "jax", types.SimpleNamespace(config=config))
    with pytest.raises(IndexError):
        code(lambda y: y[2])
    assert not jax.config.values["jax_check_static_indices"]


def test_estimates_in_several_threads_get_their_own_answers():
    def mean(level):
        return cheap(lambda y: level_of(y[0], level))

    levels = [float(level) for level in range(24)]
    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(mean, levels)] == levels


@pytest.mark.slow
def test_threads_whose_models_call_lapack_do_not_wait_for_each_other_for_ever():
    def mean(level):
        def model(y):
            return level_of(jnp.linalg.solve(jnp.eye(30) * (2 + y[0]), jnp.ones(30)).sum(), level)

        return sj.estimate(model, 1, key=0, budget=5_000, method=sj.MonteCarlo()).mean

    levels = [float(level) for level in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(mean, levels)] == levels
    assert jax.jit(mean)(3.0) == 3


def test_a_model_with_a_solver_of_another_library_is_recognised():
    def model(y):
        term = diffrax.ODETerm(lambda time, size, y: y[0] * size)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, 1.0, args=y).ys

    assert code(model) == code(model)


def test_a_setting_of_jax_makes_another_program():
    before = code(lambda y: y @ y)
    with jax.default_matmul_precision("default"):
        assert code(lambda y: y @ y) != before


def with_forward_rule(derivative):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, tangent: (function(*x), derivative(*x) * tangent[0]))
    return function


def with_reverse_rule(derivative):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (function(x), x), lambda x, cotangent: (derivative(x) * cotangent,))
    return function


@pytest.mark.parametrize("with_rule", [with_forward_rule, with_reverse_rule])
def test_a_new_derivative_rule_is_followed_and_an_equal_one_compiles_nothing(
    with_rule, compilations
):
    def derivative(value):
        function = with_rule(lambda x: value)
        return jax.grad(lambda a: cheap(lambda y: function(a + y[0])))(1.0)

    assert [derivative(2.0), derivative(3.0)] == pytest.approx([2, 3])
    compilations.clear()
    assert derivative(2.0) == pytest.approx(2)
    assert not compilations


def test_the_rule_of_a_rule_counts():
    def program(curvature):
        function = with_forward_rule(with_forward_rule(lambda x: curvature * x**2))
        return with_derivative_rules(trace_model(lambda y: function(y[0]), None, 1)).code

    assert program(2.0) == program(2.0) != program(3.0)


def test_a_model_that_fills_a_cache_is_not_taken_for_a_random_one():
    cache = {}

    def model(y):
        if not cache:
            cache["level"] = 2.0
            y = 1.0 * y
        return 0 * y[0] + cache["level"]

    assert cheap(model) == 2
