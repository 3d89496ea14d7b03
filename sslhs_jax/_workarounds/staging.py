"""Questions about traced code, such as whether this is some. JAX 0.10 has no public way to ask."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree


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
