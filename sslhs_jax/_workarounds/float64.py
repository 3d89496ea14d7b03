"""A float64 calculation inside a float32 program, without a change to any global setting.

`jax.enable_x64` lasts only while a function is traced. JAX traces parts of it again when it
batches, differentiates or lowers it, and `igamma` and others then mix both precisions and fail. So
the function stays sealed in a primitive, whose rules enable float64 again. Seen with JAX 0.10.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .custom_rules import derivative, leaves_at, with_leaves

Flat = Callable[..., list[Array]]


def through_float64(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Call `function` in float64 and round its answer. It must not close over tracers."""
    if jnp.result_type(float) == jnp.float64:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)

    def flat(*leaves: Array) -> list[Array]:
        wide = [leaf.astype(float) if leaf.dtype == jnp.float32 else leaf for leaf in leaves]
        return [function(*jax.tree.unflatten(tree, wide)).astype(jnp.float32)]

    return _sealed.bind(*map(jnp.asarray, leaves), function=flat)[0]


def _call(*leaves: Array, function: Flat) -> list[Array]:
    with jax.enable_x64(True):
        return function(*map(jnp.asarray, leaves))


def _lower(context: Any, *leaves: Any, function: Flat) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(function)(context, *leaves)


def _shapes(*leaves: Any, function: Flat) -> list[Any]:
    given = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    with jax.enable_x64(True):
        return [jax.core.ShapedArray(a.shape, a.dtype) for a in jax.eval_shape(function, *given)]


def _batch(leaves: Any, axes: Any, *, function: Flat) -> tuple[list[Array], list[int]]:
    answers = _sealed.bind(*leaves, function=jax.vmap(function, tuple(axes)))
    return answers, [0] * len(answers)


def _jvp(leaves: Any, tangents: Any, *, function: Flat) -> tuple[list[Array], list[Array]]:
    moved = {index: each for index, each in enumerate(tangents) if type(each) is not ad.Zero}

    def pushed_forward(*operands: Array) -> Any:
        directions = dict(zip(moved, operands[len(leaves) :], strict=True))
        return derivative(lambda each: function(*each), operands[: len(leaves)], directions)  # type: ignore[arg-type, return-value]

    answers = _sealed.bind(*leaves, function=function)
    return answers, _sealed.bind(*leaves, *moved.values(), function=pushed_forward)


def _transpose(cotangents: Any, *leaves: Any, function: Flat) -> list[Array | None]:
    linear = [index for index, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]
    zeros = {index: jnp.zeros(leaves[index].aval.shape, jnp.float32) for index in linear}
    known = [zeros.get(index, leaf) for index, leaf in enumerate(leaves)]

    def pulled_back(*operands: Array) -> list[Array]:
        at = operands[: len(leaves)]
        _, pull = jax.vjp(lambda new: function(*with_leaves(at, new)), leaves_at(at, linear))
        return jax.tree.leaves(pull(list(operands[len(leaves) :])))

    answers = _sealed.bind(*known, *map(ad.instantiate_zeros, cotangents), function=pulled_back)
    by_index = dict(zip(linear, answers, strict=True))
    return [by_index.get(index) for index in range(len(leaves))]


_sealed = Primitive("sslhs_jax_float64")
_sealed.multiple_results = True
_sealed.def_impl(_call)
_sealed.def_abstract_eval(_shapes)
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
