"""Named inputs, arguments and outputs keep the user's order, which JAX would sort."""

from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import sslhs_jax as sj
from sslhs_jax._inputs.names import Names
from sslhs_jax._model.integrand import trace_model
from sslhs_jax._model.outputs import key_orders, reordered

INPUTS = {"strength": (9, 11), "load": (2, 4)}
SIGNS = {"strength": 1.0, "load": -1.0}
OPTIONS = {"key": 0, "budget": 64, "method": sj.LatinHypercube()}
NUMBERED = [f"t{number}" for number in range(12)]


def reserve(y):
    strength, load = y.values()
    return strength - load


def weighted(y, weights):
    return sum(a * b for a, b in zip(y.values(), weights.values(), strict=True))


class Weighted(eqx.Module):
    weights: dict

    def __call__(self, y):
        return weighted(y, self.weights)


def traced(model, args=None):
    program = trace_model(model, args, 2, Names((("strength", None), ("load", None))))
    return program(jnp.array([10.0, 3.0]))[0]


@pytest.mark.parametrize(
    "model",
    [
        jax.jit(reserve),
        eqx.filter_jit(reserve),
        jax.checkpoint(reserve),
        Weighted(SIGNS),
        eqx.filter_jit(Weighted(SIGNS)),
        lambda y: jax.jit(reserve)(y),
        lambda y: jax.value_and_grad(jax.jit(reserve))(y)[0],
        lambda y: jax.vmap(reserve)(jax.tree.map(jnp.atleast_1d, y))[0],
        lambda y: jax.lax.cond(y["load"] > 0, reserve, reserve, y),
        lambda y: ravel_pytree(y)[0] @ jnp.array([1, -1]),
    ],
)
def test_inputs_keep_their_order_through_transformations(model):
    assert traced(model) == 7


def test_args_keep_their_order_and_pair_with_the_inputs_by_name():
    assert traced(weighted, {"up": 1.0, "down": -1.0}) == 7
    assert traced(jax.jit(weighted), {"up": 1.0, "down": -1.0}) == 7
    assert traced(lambda y, w: jax.jit(weighted)(y, w), SIGNS) == 7
    assert traced(jax.jit(weighted), dict(sorted(SIGNS.items()))) == 7
    assert traced(lambda y, w: reserve(jax.tree.map(jnp.multiply, y, w)), SIGNS) == 13


def test_a_model_may_pair_its_inputs_with_a_plain_dict():
    def model(y):
        return sum(jax.tree.leaves(jax.tree.map(np.multiply, y, SIGNS)))

    with pytest.warns(UserWarning, match="read inputs by name"):
        assert traced(lambda y: sum(jax.tree.map(jnp.multiply, SIGNS, y).values())) == 7
    with ThreadPoolExecutor(2) as pool:
        for box in (sj.BlackBox(model), sj.BlackBox(model, executor=pool, substitute=0.0)):
            with pytest.warns(UserWarning, match="read inputs by name"):
                assert_allclose(sj.estimate(box, INPUTS, **OPTIONS).mean, 7, atol=0.05)


def test_black_boxes_and_studies_give_points_in_order():
    study = sj.Study(INPUTS, **OPTIONS)
    study.tell(jax.vmap(reserve)(study.ask()))
    boxed = sj.estimate(sj.BlackBox(jax.jit(weighted)), INPUTS, args=SIGNS, **OPTIONS)
    assert_allclose([study.result().mean, boxed.mean], 7, atol=0.05)


@pytest.mark.slow
def test_outputs_keep_their_order_in_plain_dicts_and_tables():
    def model(y):
        return {"z": y, "a": {"load": y["load"], "strength": y["strength"]}}

    result = sj.estimate(jax.jit(model), INPUTS, key=0, budget=150)
    indices, spread = result.sensitivity(), result.distribution().std()
    copies = (
        result.stderr,
        result.interval()[0],
        indices.total,
        spread.value,
        spread.interval()[1],
    )
    for copy in (result.mean, *copies):
        assert key_orders(copy) == (("z", "a"), ("load", "strength"), ("strength", "load"))
    labels = ["z.strength", "z.load", "a.load", "a.strength"]
    for same in (result, jax.jit(lambda same: same)(result)):
        assert list(same.to_polars()["output"]) == labels
        assert_allclose(same.to_pandas()["mean"], [10, 3, 3, 10], atol=0.05)
        assert str(same).splitlines()[1].startswith("['z']['strength']: ")
    assert list(indices.to_pandas()["output"][::2]) == labels
    assert_allclose(indices.to_pandas()["total"], [1, 0, 0, 1, 0, 1, 1, 0], atol=0.01)


def test_outputs_that_a_jit_has_sorted_come_by_number():
    model = jax.jit(lambda y: {name: y[0] + number for number, name in enumerate(NUMBERED)})
    table = sj.estimate(lambda y: model(y), 1, **OPTIONS).to_pandas()
    assert list(table["output"]) == NUMBERED
    assert_allclose(table["mean"], np.arange(12) + 0.5, atol=0.01)


@pytest.mark.parametrize(
    "container", [dict, pd.DataFrame, pl.DataFrame, lambda c: pd.DataFrame(c).to_dict("records")]
)
def test_a_saved_study_keeps_the_order_of_its_first_outputs(container, tmp_path):
    study = sj.Study(INPUTS, **OPTIONS)
    ids, (strength, load) = study.ids, study.ask().values()
    study.tell(container({"z": strength[:9], "id": ids[:9], "a": load[:9]}))
    study.save(tmp_path / "study")
    study = sj.Study.load(tmp_path / "study")
    study.tell(container({"a": load[9:], "z": strength[9:]}))
    table = study.to_pandas()
    assert list(table) == ["id", *INPUTS, "z", "a", "substituted"]
    assert (table.z == table.strength).all()
    assert list(study.values) == list(study.result().mean) == ["z", "a"]


@given(
    st.recursive(
        st.integers(0, 9) | st.none(),
        lambda part: st.lists(part, max_size=3) | st.dictionaries(st.sampled_from("abc"), part),
    )
)
def test_any_pytree_gets_its_order_back(tree):
    copies = jax.tree.map(lambda leaf: leaf, [tree, tree])
    assert repr(reordered(copies, key_orders(tree))) == repr([tree, tree])
