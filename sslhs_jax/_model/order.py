"""The order of the keys in the user's dicts, which JAX sorts whenever it rebuilds one."""

import collections
import copy
import itertools
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jaxtyping import PyTree

Orders = tuple[tuple[Hashable, ...], ...]
"""The keys of each dict in a pytree. The dicts follow each other as JAX visits them."""


def key_orders(tree: PyTree) -> Orders:
    dicts = filter(_is_plain, jax.tree.leaves(tree, is_leaf=_is_plain))
    nested = ((tuple(each), *key_orders([each[key] for key in sorted(each)])) for each in dicts)
    return tuple(itertools.chain(*nested))


def output_orders(output: PyTree) -> Orders:
    """Keys that come sorted may have lost their order in a `jit`. Then t2 goes before t10."""

    def by_number(key: Any) -> list[Any]:
        pieces = re.split(r"(\d+)", key) if isinstance(key, str) else [key]
        return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]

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
    turns = {keys: itertools.cycle(group) for keys, group in groups.items()}

    def rebuild(node: Any) -> Any:
        if not _is_plain(node):
            return node
        keys = next(turns.get(frozenset(node), iter([node])))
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
