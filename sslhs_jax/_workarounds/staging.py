"""Questions about traced code, such as whether this is some. JAX 0.10 has no public way to ask."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree


def is_staged() -> bool:
    """Tell whether JAX is tracing for compilation, when even a new constant is a tracer."""
    return holds_tracer(jnp.zeros(()))


def holds_tracer(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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
