"""Helpers for derivative rules that must know which parameters are being differentiated.

A leaf is "moved" if its tangent is not a symbolic zero. JAX multiplies a zero tangent by the
partial derivative, even an infinite one, which gives NaN. It may also discard a custom rule inside
a loop. Seen with JAX 0.10.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Directions = dict[int, Array]
"""Arrays for some leaves of a pytree, by their index among its leaves."""


def moved_leaves(tangents: PyTree) -> Directions:
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def leaves_at(tree: PyTree, indices: Any) -> Directions:
    leaves = jax.tree.leaves(tree)
    return {index: leaves[index] for index in indices}


def with_leaves(tree: PyTree, new: Directions) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def derivative(function: Callable[[PyTree], Array], tree: PyTree, directions: Directions) -> Array:
    """Differentiate in the moved leaves alone. The others may have no derivative."""
    moved = leaves_at(tree, directions)
    return jax.jvp(lambda new: function(with_leaves(tree, new)), (moved,), (directions,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def derivative_only(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Return zeros with the derivatives of `function`, whatever its value.

    So a constant input, whose density is not finite, does not spoil other inputs' derivatives.
    """
    # JAX may discard the rule below inside a loop, so this must differentiate correctly too.
    value = function(*arguments)
    return jnp.where(jnp.isfinite(value), value - jax.lax.stop_gradient(value), 0.0)


@functools.partial(derivative_only.defjvp, symbolic_zeros=True)
def _derivative_only_jvp(
    function: Callable[..., Array], arguments: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    tangent = derivative(lambda each: function(*each), arguments, moved_leaves(tangents))
    return derivative_only(function, *arguments), tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivatives(parameters: PyTree, message: str) -> Array:
    """Return 0, and raise `ValueError` if it is differentiated."""
    return jnp.zeros(())


@functools.partial(refuse_derivatives.defjvp, symbolic_zeros=True)
def _refuse_if_moved(message: str, parameters: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    if moved_leaves(tangents):
        raise ValueError(message)
    return jnp.zeros(()), jnp.zeros(())


@functools.partial(jax.jit, static_argnums=1)
def zeros_tied_to(tree: PyTree, shape: tuple[int, ...]) -> Array:
    """Return zeros that formally depend on the floats of `tree`, as the value of a custom rule.

    `vmap` of a `jit` takes a rule's derivative to be batched only if its value is, and otherwise
    silently reads the wrong axis. So `tree` must hold all that the derivative depends on.
    """
    zeros = jnp.zeros(shape, float)
    for leaf in jax.tree.leaves(guarded(tree)):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            zeros = jnp.where(False, leaf.real.sum().astype(float), zeros)
    return zeros


def guarded(tree: PyTree) -> PyTree:
    """Return `tree`, and raise if it is differentiated.

    In reverse mode JAX discards custom rules inside a `lax.scan` after their first use. A second
    derivative would then reach the code behind a rule, and silently come out as zero.

    """
    return jax.tree.map(
        lambda leaf: _guard.bind(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree
    )


def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "JAX cannot take this higher derivative of `sj.estimate` through `lax.scan` or `lax.map` "
        "in reverse mode. Use `jax.jacfwd` for the inner derivative, or `jax.vmap` for the loop."
    )


_guard = Primitive("sslhs_jax_guard")
_guard.def_impl(lambda leaf: leaf)
_guard.def_abstract_eval(lambda leaf: leaf)
mlir.register_lowering(_guard, lambda context, leaf: [leaf])
batching.defvectorized(_guard)
ad.primitive_jvps[_guard] = _refuse
