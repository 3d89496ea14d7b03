"""A model's output, an array or a pytree, as one flat vector of real components and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .order import Orders, output_orders, reordered

MAX_OUTPUTS = 1_000_000


class Axis(NamedTuple):
    """An axis of an output that came as a labelled array or a table."""

    name: str | None
    labels: tuple[str | float, ...] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the output lies in the flat vector. A complex leaf takes two places."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    axes: tuple[tuple[Axis, ...], ...] = ()
    """Those of each leaf, if any leaf had labels. Later outputs are put in their order."""
    orders: Orders = ()
    """The user's order of each dict's keys. The flat vector has JAX's."""
    name: str | None = None
    """That of the column in which a lone output came."""

    @property
    def size(self) -> int:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return sum(math.prod(shape) * (1 + is_complex) for shape, is_complex in pairs)

    def unflatten(
        self,
        flat: Float[Array, "*batch outputs"],
        join: Callable[[Array, Array], Array] = jax.lax.complex,
    ) -> PyTree[Array]:
        """Rebuild the output behind any batch axes. `join` merges real and imaginary parts."""
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            parts = []
            for _ in range(1 + is_complex):
                stop = start + math.prod(shape)
                parts.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
                start = stop
            leaves.append(join(*parts) if is_complex else parts[0])
        return self.in_order(jax.tree.unflatten(self.tree, leaves))

    def in_order(self, tree: PyTree) -> PyTree:
        """Give the user's order to every copy of the output in `tree`."""
        return reordered(tree, self.orders)

    def partners(self) -> Int[np.ndarray, " outputs"]:
        """Return the place of the other part of each complex component, and -1 for a real one."""
        places, start = np.full(self.size, -1, np.int32), 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            stop = start + math.prod(shape) * (1 + is_complex)
            if is_complex:
                places[start:stop] = np.roll(np.arange(start, stop), math.prod(shape))
            start = stop
        return places

    def spread(self, per_leaf: PyTree) -> Float[Array, " outputs"]:
        """Lay out real numbers that are given for the whole output, or for each of its parts."""
        shapes = jax.tree.unflatten(self.tree, [np.empty(shape, []) for shape in self.shapes])
        given = jax.tree.leaves(jax.tree.broadcast(per_leaf, shapes))
        parts = zip(given, self.shapes, self.is_complex, strict=True)
        return jnp.concatenate(
            [
                jnp.tile(jnp.broadcast_to(jnp.asarray(part, float), shape).ravel(), 1 + is_complex)
                for part, shape, is_complex in parts
            ]
        )


def flatten_output(output: Any) -> tuple[Float[Array, " outputs"], Layout]:
    """Check what a model returned, and lay it out in the run's precision."""
    found, tree = jax.tree.flatten(output)
    leaves = [_as_numeric_array(leaf) for leaf in found]
    shapes, is_complex = tuple(leaf.shape for leaf in leaves), tuple(map(jnp.iscomplexobj, leaves))
    layout = Layout(tree, shapes, is_complex, orders=output_orders(output))
    if layout.size == 0:
        raise TypeError(
            f"The model returned no numbers, only {output!r}. "
            "It must return a number, an array, or a pytree of them."
        )
    if layout.size > MAX_OUTPUTS:
        raise ValueError(
            f"The model returns {layout.size:,} numbers, over the limit of {MAX_OUTPUTS:,}. "
            "Return fewer, or estimate them in groups."
        )
    parts = [
        part.astype(float).ravel()
        for leaf in leaves
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts), layout


def _as_numeric_array(leaf: Any) -> Array:
    if isinstance(leaf, bool | int | float | complex):
        return jnp.asarray(leaf * 1.0)
    if isinstance(leaf, jax.Array | np.ndarray | np.generic) and any(
        jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.number, jnp.bool_)
    ):
        return jnp.asarray(leaf)
    kind = getattr(leaf, "dtype", type(leaf).__name__)
    raise TypeError(
        f"The model returned a value of type {kind}, which has no mean. "
        "It must return a number, an array, or a pytree of them."
    )
