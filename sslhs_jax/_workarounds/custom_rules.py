"""Helpers for derivative rules that must know which parameters are being differentiated.

A leaf is "moved" if its tangent is not a symbolic zero. JAX multiplies a zero tangent by the
partial derivative, even an infinite one, which gives NaN. It may also discard a custom rule inside
a loop. Seen with JAX 0.10.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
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


@jax.jit
def total_of(tree: PyTree) -> Array:
    """Return one number that depends on every float of the tree."""
    floats = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return sum((leaf.real.sum().astype(float) for leaf in floats), jnp.zeros(()))


@functools.partial(jax.jit, static_argnums=1)
def zeros_tied_to(tree: PyTree, shape: tuple[int, ...]) -> Array:
    """Return zeros that formally depend on the floats of `tree`, as the value of a custom rule.

    `vmap` of a `jit` takes a rule's derivative to be batched only if its value is, and otherwise
    silently reads the wrong axis. So `tree` must hold all that the derivative depends on.
    """
    return jnp.where(False, behind_a_rule(total_of(tree)), jnp.zeros(shape, float))


def behind_a_rule(tree: PyTree) -> PyTree:
    """Return `tree`, and raise if it is differentiated, since a custom rule should have been.

    In reverse mode JAX discards custom rules inside a `lax.scan` after their first use. A second
    derivative would then reach the code behind a rule, and silently come out as zero.
    """
    return jax.tree.map(lambda a: _behind_a_rule.bind(a) if eqx.is_inexact_array(a) else a, tree)


def elementwise_primitive(
    name: str, eager: Callable[..., Any], compiled: Callable[..., Array]
) -> Primitive:
    """Define a primitive whose result has the type of its one operand. It has no derivative yet."""
    primitive = Primitive(name)
    primitive.def_impl(eager)
    primitive.def_abstract_eval(lambda operand, **_: operand)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled, multiple_results=False))
    batching.defvectorized(primitive)
    return primitive


def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "JAX cannot take this higher derivative of `sj.estimate` through `lax.scan` or `lax.map` "
        "in reverse mode. Use `jax.jacfwd` for the inner derivative, or `jax.vmap` for the loop."
    )


_behind_a_rule = elementwise_primitive("sslhs_jax_behind_a_rule", lambda a: a, lambda a: a)
ad.primitive_jvps[_behind_a_rule] = _refuse
