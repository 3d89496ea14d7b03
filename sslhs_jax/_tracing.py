"""A user's function as a traced program, whose every array is an explicit parameter.

Compiled code then depends on the program alone, and serves any values of the parameters, be they
arguments, a module's weights, or arrays that the function closes over.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, Float, PyTree

from ._captured import Snapshot
from ._frozen_draws import refuse_frozen_draws
from ._staging import holds_tracer

_CACHE_SIZE = 128

PointFunction = Callable[[Any, Float[Array, " dim"]], tuple[Float[Array, " size"], Hashable]]
"""Takes the user's objects and a point. Returns a vector, and a static description of it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr from parameters and a point to a vector. It is compared by identity."""

    jaxpr: Jaxpr
    description: Any


class Program(eqx.Module):
    code: Code = eqx.field(static=True)
    parameters: list[Array]

    def __call__(self, point: Float[Array, " dim"]) -> Float[Array, " size"]:
        jaxpr = self.code.jaxpr
        captured = len(jaxpr.constvars)
        constants, arguments = self.parameters[:captured], self.parameters[captured:]
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments, point)[0]


class _Entry(NamedTuple):
    code: Code
    constants: Sequence[Any]
    snapshot: Snapshot


_cache: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.RLock()


def trace(function: PointFunction, objects: PyTree, dim: int) -> Program:
    """Trace `function(objects, point)`, or reuse the trace of an earlier call.

    Python numbers among the objects become parameters too, unless the function needs their
    values, say as a loop count or a flag.
    """
    *attempts, last_attempt = (bool, int, float, complex), (float, complex), ()
    for traced_types in attempts:
        try:
            return _trace(function, objects, dim, traced_types)
        except (TypeError, IndexError, ValueError, OverflowError):
            continue  # If the fault lies elsewhere, the last attempt meets it again.
    return _trace(function, objects, dim, last_attempt)


def _trace(
    function: PointFunction, objects: PyTree, dim: int, traced_types: tuple[type, ...]
) -> Program:
    def is_parameter(leaf: Any) -> bool:
        if eqx.is_array(leaf):
            return leaf.dtype.kind not in "OSUM" if hasattr(leaf.dtype, "kind") else True
        return type(leaf) in traced_types

    dynamic, static = eqx.partition(objects, is_parameter)
    leaves, tree = jax.tree.flatten(dynamic)
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
    static_leaves, static_tree = jax.tree.flatten(static)
    signature = (
        function,
        tree,
        static_tree,
        tuple(map(_fingerprint, static_leaves)),
        tuple((array.shape, array.dtype, array.weak_type) for array in arrays),
        point,
    )

    def trace_afresh() -> _Entry:
        descriptions = []

        def flat_function(arrays: list[Array], point: Array) -> Array:
            rebuilt = eqx.combine(jax.tree.unflatten(tree, arrays), static)
            vector, description = function(rebuilt, point)
            descriptions.append(description)
            return vector

        def make_jaxpr() -> ClosedJaxpr:
            return jax.make_jaxpr(lambda *each: flat_function(*each))(arrays, point)  # Not cached.

        before = Snapshot.of(static_leaves)
        closed = make_jaxpr()
        refuse_frozen_draws(closed, make_jaxpr, before.held)
        snapshot = before.without_changes(Snapshot.of(static_leaves))
        return _Entry(Code(closed.jaxpr, descriptions[0]), closed.consts, snapshot)

    with _lock:
        entry = _cache.pop(signature, None)
        if entry is None or not entry.snapshot.matches(Snapshot.of(static_leaves)):
            entry = trace_afresh()
        # A tracer must not outlive its transformation.
        if not holds_tracer(entry.constants):
            _cache[signature] = entry
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return Program(entry.code, [*map(jnp.asarray, entry.constants), *arrays])


def _fingerprint(leaf: Any) -> object:
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)  # The snapshot keeps it alive, and notices if it changes.
    return type(leaf), leaf
