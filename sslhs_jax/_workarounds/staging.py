"""What we need of tracing, and JAX offers no public way to ask or do."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

# Questions about traced code, such as whether this is some. JAX 0.10 has no public way to ask.


def is_staged() -> bool:
    """Tell whether JAX is tracing for compilation, when even a new constant is a tracer."""
    return holds_tracer(jnp.zeros(()))


def holds_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def at_hand(tree: PyTree) -> PyTree:
    """Return NumPy arrays, on which arithmetic compiles nothing, unless any array is traced."""
    return jax.tree.map(jnp.asarray if holds_tracer(tree) else np.asarray, tree)


def as_jax(tree: PyTree) -> PyTree:
    """Make JAX's arrays of NumPy's. Unlike `jnp.asarray`, this compiles nothing."""
    on_host, others = eqx.partition(tree, lambda leaf: not isinstance(leaf, jax.Array))
    return eqx.combine(jax.device_put(on_host), others)


def all_steps(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for step in jaxpr.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from all_steps(inner)


def zeros_from(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return zeros in the shape of a function's result. One under `jit` is traced only once."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def frozen(tree: PyTree) -> PyTree:
    """Stop derivatives, and leave a tree without tracers just as it is."""
    return jax.lax.stop_gradient(tree) if holds_tracer(tree) else tree


# Rewrite the mutable arrays that a program makes for itself as plain values.
#
# JAX 0.10 does so only as it compiles, and until then cannot take them through `jax.checkpoint` or
# a
# batched branch. It has no public way to do it sooner.


def without_inner_refs(program: ClosedJaxpr) -> ClosedJaxpr:
    if not any(type(each).__name__ == "InternalMutableArrayEffect" for each in program.effects):
        return program
    try:
        from jax._src.state import discharge

        # In JAX 0.10.0, the form that takes a closed program has another name.
        return getattr(discharge, "discharge_state2", discharge.discharge_state)(program)
    except (ImportError, TypeError):  # Another JAX. What it cannot do with refs, it will refuse.
        return program


# Make `y[2]` of a 2D point an error. By default JAX reads `y[1]` instead, without a word.
#
# JAX 0.10 has a flag for this, but no public way to set it for one thread.

_FLAG = "jax_check_static_indices"
_one_at_a_time = threading.RLock()


def checked_indices() -> contextlib.AbstractContextManager[None]:
    for_this_thread = getattr(jax.config, "_value_holders", {}).get(_FLAG)
    return for_this_thread(True) if callable(for_this_thread) else _for_all_threads()


@contextlib.contextmanager
def _for_all_threads() -> Iterator[None]:
    """For a JAX that has moved its private switch. Without the check, a mean could be wrong."""
    with _one_at_a_time:
        before = jax.config.values[_FLAG]
        jax.config.update(_FLAG, True)
        try:
            yield
        finally:
            jax.config.update(_FLAG, before)
