"""Helpers for derivative rules that must know which parameters a derivative moves."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

Directions = dict[int, Array]
"""Arrays for some leaves of a pytree, by their place among its leaves."""


def moved_leaves(tangents: PyTree) -> Directions:
    return {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def leaves_at(tree: PyTree, places: Any) -> Directions:
    leaves = jax.tree.leaves(tree)
    return {place: leaves[place] for place in places}


def with_leaves(tree: PyTree, new: Directions) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def derivative(function: Callable[[PyTree], Array], tree: PyTree, directions: Directions) -> Array:
    """Differentiate in the moved leaves alone. The others may have no derivative."""
    moved = leaves_at(tree, directions)
    return jax.jvp(lambda new: function(with_leaves(tree, new)), (moved,), (directions,))[1]
