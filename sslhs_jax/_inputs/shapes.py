"""A named input of any shape, as the vector that the rest of the package takes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import MAX_DIM, whole_number
from .._workarounds.staging import holds_tracer
from .distributions import LogNormal, Normal, Uniform
from .names import Place
from .numpyro.laws import is_distribution as is_numpyro
from .numpyro.laws import unwrapped


def as_vector(item: Any, first: Place) -> tuple[Any, tuple[int, ...] | None]:
    """Return it flattened with its shape, or as it is with `None` if it has under two axes."""
    parameters, shape = _parameters(item), ()
    try:
        shape = np.broadcast_shapes(*(_array(each).shape for each in parameters.values()))
    except ValueError:  # The reader of vectors names the cause.
        return item, None
    if is_numpyro(item) and parameters:
        shape, item = item.batch_shape + item.event_shape, unwrapped(item)
    if len(shape) < 2 or math.prod(shape) == 0:
        return item, None
    whole_number(f"The size of input {first}", math.prod(shape), 1, MAX_DIM)
    flat = {name: _array(each) + np.zeros(shape, np.int8) for name, each in parameters.items()}
    flat = {name: each.ravel() for name, each in flat.items()}
    try:
        if hasattr(item, "kwds"):
            by_place = [flat.pop(place) for place in range(len(item.args))]
            return item.dist(*by_place, **flat), shape
        return type(item)(**flat), shape
    except TypeError as error:
        raise TypeError(
            f"Input {first}, a {type(item).__name__}, cannot have the shape {shape}. "
            "Pass it as a vector, and reshape that in the model."
        ) from error


def _parameters(item: Any) -> dict[Any, Any]:
    if isinstance(item, Uniform):
        return {"low": item.low, "high": item.high}
    if isinstance(item, Normal | LogNormal):
        return {"loc": item.loc, "scale": item.scale}
    if is_numpyro(item) and not (law := unwrapped(item)).event_shape:
        stored = {name: vars(law).get(name) for name in law.arg_constraints}
        is_plain = not any(map(is_numpyro, jax.tree.leaves(vars(law), is_leaf=is_numpyro)))
        return {name: each for name, each in stored.items() if each is not None and is_plain}
    if hasattr(item, "kwds") and hasattr(item, "dist"):  # One of SciPy's, frozen.
        return dict(enumerate(item.args)) | item.kwds
    return {}


def _array(value: Any) -> Any:
    return jnp.asarray(value) if holds_tracer(value) else np.asarray(value)
