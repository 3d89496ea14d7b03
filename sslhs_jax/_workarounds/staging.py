"""Questions about tracing, and changes to it, for which JAX 0.10 has no public API."""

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

_INDEX_FLAG = "jax_check_static_indices"
_index_flag_lock = threading.RLock()


def is_staged() -> bool:
    """Tell whether JAX is tracing for compilation, when even a new constant is a tracer."""
    return holds_tracer(jnp.zeros(()))


def holds_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def at_hand(tree: PyTree) -> PyTree:
    """Return NumPy arrays, on which arithmetic compiles nothing, unless any array is traced."""
    return jax.tree.map(jnp.asarray if holds_tracer(tree) else np.asarray, tree)


def as_jax(tree: PyTree) -> PyTree:
    """Convert NumPy leaves to JAX arrays. Unlike `jnp.asarray`, this compiles nothing."""
    on_host, others = eqx.partition(tree, lambda leaf: not isinstance(leaf, jax.Array))
    return eqx.combine(jax.device_put(on_host), others)


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation of a jaxpr, including those of nested jaxprs."""
    for step in jaxpr.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from all_equations(inner)


def zeros_from(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return zeros in the shape of a function's result. Pass a jitted one to reuse its trace."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def frozen(tree: PyTree) -> PyTree:
    """Stop derivatives, and leave a tree without tracers just as it is."""
    return jax.lax.stop_gradient(tree) if holds_tracer(tree) else tree


def without_inner_refs(program: ClosedJaxpr) -> ClosedJaxpr:
    """Rewrite the mutable arrays that a program makes for itself as plain values.

    JAX 0.10 does so only as it compiles, and until then cannot take them through `jax.checkpoint`
    or a batched branch.
    """
    if not any(type(each).__name__ == "InternalMutableArrayEffect" for each in program.effects):
        return program
    try:
        from jax._src.state import discharge

        # In JAX 0.10.0, the form that takes a closed program has another name.
        return getattr(discharge, "discharge_state2", discharge.discharge_state)(program)
    except (ImportError, TypeError):  # The private API has moved. JAX raises if the refs matter.
        return program


def checked_indices() -> contextlib.AbstractContextManager[None]:
    """Make `y[2]` of a 2D point an error. By default JAX silently reads `y[1]` instead.

    JAX 0.10 has a flag for this, but no public way to set it for one thread.
    """
    for_this_thread = getattr(jax.config, "_value_holders", {}).get(_INDEX_FLAG)
    return for_this_thread(True) if callable(for_this_thread) else _for_all_threads()


@contextlib.contextmanager
def _for_all_threads() -> Iterator[None]:
    """Set the flag for all threads, as a fallback. Without the check, a mean could be wrong."""
    with _index_flag_lock:
        before = jax.config.values[_INDEX_FLAG]
        jax.config.update(_INDEX_FLAG, True)
        try:
            yield
        finally:
            jax.config.update(_INDEX_FLAG, before)
