"""A model's output, an array or a pytree, as one flat vector of real components and back.

JAX sorts the keys of a dict whenever it rebuilds one, so the user's order of keys is recorded and
restored here too. The last section checks the output of a limit state.
"""

import collections
import copy
import dataclasses
import itertools
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

MAX_OUTPUTS = 1_000_000
_RETURN_NUMBERS = "It must return a number, an array, or a pytree of them."

Orders = tuple[tuple[Hashable, ...], ...]
"""The keys of each dict in a pytree, in the user's order. The dicts come in JAX's order."""


def key_orders(tree: PyTree) -> Orders:
    dicts = filter(_is_plain, jax.tree.leaves(tree, is_leaf=_is_plain))
    nested = ((tuple(each), *key_orders([each[key] for key in sorted(each)])) for each in dicts)
    return tuple(itertools.chain(*nested))


def output_orders(output: PyTree) -> Orders:
    """Return the key orders of a model's output.

    Keys that arrive sorted may have lost their order in a `jit`. They are sorted again with digits
    read as numbers, so that "t2" comes before "t10".
    """

    def by_number(key: Any) -> list[Any]:
        pieces = re.split(r"(\d+)", key) if isinstance(key, str) else [key]
        return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]

    return tuple(
        tuple(sorted(keys, key=by_number)) if list(keys) == sorted(keys) else keys  # type: ignore[type-var]
        for keys in key_orders(output)
    )


def reordered(tree: PyTree, orders: Orders, finish: Callable[[Any], Any] | None = None) -> PyTree:
    """Put the dicts of `tree` back in order, and pass each through `finish`.

    `tree` may hold several copies of the pytree that had these `orders`, as a result does.
    """
    if not orders:
        return tree
    groups = collections.defaultdict(list)
    for keys in orders:
        groups[frozenset(keys)].append(keys)
    cycles = {keys: itertools.cycle(group) for keys, group in groups.items()}

    def rebuild(node: Any) -> Any:
        if not _is_plain(node):
            return node
        keys = next(cycles.get(frozenset(node), iter([node])))
        parts = {key: jax.tree.map(rebuild, node[key], is_leaf=_is_plain) for key in sorted(node)}
        fresh = copy.copy(node)
        fresh.clear()
        fresh.update((key, parts[key]) for key in keys)
        return fresh if finish is None else finish(fresh)

    return jax.tree.map(rebuild, tree, is_leaf=_is_plain)


def as_plain(tree: PyTree, keys: tuple[str, ...] | None = None) -> PyTree:
    """Turn the OrderedDicts with these `keys`, or all of them, into dicts of the same order."""

    def visit(node: Any) -> Any:
        if not _is_dict(node):
            return node
        is_chosen = type(node) is OrderedDict and keys in (None, tuple(node))
        fresh = {} if is_chosen else copy.copy(node)
        fresh.update((key, as_plain(part, keys)) for key, part in node.items())
        return fresh

    return jax.tree.map(visit, tree, is_leaf=_is_dict)


def _is_plain(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict)


def _is_dict(node: Any) -> bool:
    return _is_plain(node) or type(node) is OrderedDict


class Axis(NamedTuple):
    """An axis of an output that came as a labelled array or a table."""

    name: str | None
    labels: tuple[str | float, ...] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the output lies in the flat vector. A complex leaf has two parts."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    axes: tuple[tuple[Axis, ...], ...] = ()
    """The axes of each leaf, if any had labels. Later outputs are aligned to these labels."""
    orders: Orders = ()
    """The user's order of each dict's keys. The flat vector has JAX's."""
    name: str | None = None
    """The name of the table column, if the output came as a single column."""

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
        """Return the index of the other part of each complex component, and -1 for a real one."""
        indices, start = np.full(self.size, -1, np.int32), 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            stop = start + math.prod(shape) * (1 + is_complex)
            if is_complex:
                indices[start:stop] = np.roll(np.arange(start, stop), math.prod(shape))
            start = stop
        return indices

    def spread(self, per_leaf: PyTree) -> Float[Array, " outputs"]:
        """Broadcast real numbers, given for the whole output or its parts, to the flat vector."""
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
        raise TypeError(f"The model returned no numbers, only {output!r}. {_RETURN_NUMBERS}")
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
    raise TypeError(f"The model returned a {kind} value, which has no mean. {_RETURN_NUMBERS}")


# What a limit state must return.

BOOLEANS = (
    "The limit state returned booleans, which hide how near a point came to failing. Return a "
    "margin that is 0 or less at failure: for `load > strength`, that is `strength - load`."
)
FOR_NAN = "Return a negative number where the system fails and a positive one where it holds"


def check_one_number(layout: Layout) -> None:
    if layout.size > 1:
        raise TypeError(
            f"A limit state returns one real number, and this one returned {layout.size:,}. If "
            "any of several margins means failure, return the least. If all must fail, return "
            "the greatest."
        )


def as_margin(output: Any) -> Float[Array, ""]:
    """Check a traced limit state's output. Infinity has a sign, so it counts as a large number."""
    flat, layout = flatten_output(output)
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(output)):
        raise TypeError(BOOLEANS)
    check_one_number(layout)
    largest = jnp.finfo(flat.dtype).max
    # `_tracing/jumps.py` looks through `minimum` and `maximum` to find the margins inside them.
    return jnp.minimum(jnp.maximum(flat[0], -largest), largest)
