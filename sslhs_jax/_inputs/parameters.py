"""A distribution's parameters, from labelled tables or arrays of any shape to plain vectors."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import MAX_DIM, whole_number
from .._workarounds.staging import holds_tracer
from .distributions import GaussianCopula, LogNormal, MultivariateNormal, Normal, Uniform
from .names import InputIndex
from .numpyro.laws import is_distribution as is_numpyro
from .numpyro.laws import unwrapped

Labels = list[str]


def by_label(distribution: Any, first: InputIndex) -> Any:
    """Reorder the labelled parameters of a built-in distribution, matching labels in any case.

    The order is that of the inputs' names if any label is one of those. Otherwise it is that of the
    first labelled axis. A parameter without labels goes by position.
    """
    built_in = Uniform | Normal | LogNormal | MultivariateNormal | GaussianCopula
    if not isinstance(distribution, built_in):
        return distribution
    given = {
        each.name: getattr(distribution, each.name) for each in dataclasses.fields(distribution)
    }
    axes = {name: _labels_by_axis(value) for name, value in given.items()}
    labelled = [labels for each in axes.values() for labels in each.values()]
    if not labelled:
        return distribution
    names = _folded(first.name) if isinstance(first.name, tuple) else []
    order = names if any({*names} & {*labels} for labels in labelled) else labelled[0]

    for name, own in axes.items():
        for axis, labels in own.items():
            if _agree(labels, order):
                continue
            if sorted(labels) != sorted(order) or len({*order}) < len(order):
                raise ValueError(
                    f"Input {first}: `{name}` is labelled {labels!r:.200}, which does not match "
                    f"{order!r:.200}. Use the same labels, or `.to_numpy()` to go by position."
                )
            index_of = {label: index for index, label in enumerate(labels)}
            indices = [index_of[label] for label in order]
            given[name] = np.take(np.asarray(given[name]), indices, axis)
    return type(distribution)(**given)


def _labels_by_axis(parameter: Any) -> dict[int, Labels]:
    """Return the text labels of a pandas, xarray or Polars object, by axis number."""
    if hasattr(parameter, "axes"):
        axes = parameter.axes
    elif hasattr(parameter, "indexes"):
        axes = [parameter.indexes.get(name, ()) for name in parameter.dims]
    else:
        axes = [(), getattr(parameter, "columns", ())]
    texts = {
        index: _folded(axis)
        for index, axis in enumerate(axes)
        if len(axis) and all(isinstance(label, str) for label in axis)
    }
    if len(texts) == 1 and len(shape := np.shape(parameter)) == 2 and shape[0] == shape[1]:
        # A matrix that was read from a file often has labels on its columns alone.
        return dict.fromkeys((0, 1), *texts.values())
    return texts


def _agree(labels: Labels, order: Labels) -> bool:
    """Whether each label in both lists has the same index, so that going by position is safe."""
    shared = {*labels} & {*order}
    return all(a == b or not {a, b} & shared for a, b in zip(labels, order, strict=False))


def _folded(labels: Any) -> Labels:
    """Ignore case and padding, unless they are all that tells two labels apart."""
    folded = [label.strip().casefold() for label in labels]
    return folded if len({*folded}) == len({*labels}) else [*labels]


def as_vector(item: Any, first: InputIndex) -> tuple[Any, tuple[int, ...] | None]:
    """Flatten a distribution whose parameters have several axes, and return their shape too.

    Any other distribution is returned as it is, with the shape `None`.
    """
    parameters, shape = _parameters(item), ()
    try:
        shape = np.broadcast_shapes(*(_array(each).shape for each in parameters.values()))
    except ValueError:  # Shapes that do not broadcast are reported when the item is read.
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
            positional = [flat.pop(index) for index in range(len(item.args))]
            return item.dist(*positional, **flat), shape
        return type(item)(**flat), shape
    except TypeError as error:
        raise TypeError(
            f"Input {first}, a {type(item).__name__}, cannot have the shape {shape}. "
            "Pass it as a vector, and reshape that in the model."
        ) from error


def _parameters(item: Any) -> dict[Any, Any]:
    """Return the parameters of a scalar family by name or position, or {} if they are unknown."""
    if isinstance(item, Uniform):
        return {"low": item.low, "high": item.high}
    if isinstance(item, Normal | LogNormal):
        return {"loc": item.loc, "scale": item.scale}
    if is_numpyro(item) and not (law := unwrapped(item)).event_shape:
        stored = {name: vars(law).get(name) for name in law.arg_constraints}
        is_plain = not any(map(is_numpyro, jax.tree.leaves(vars(law), is_leaf=is_numpyro)))
        return {name: each for name, each in stored.items() if each is not None and is_plain}
    if hasattr(item, "kwds") and hasattr(item, "dist"):  # A frozen SciPy distribution.
        return dict(enumerate(item.args)) | item.kwds
    return {}


def _array(value: Any) -> Any:
    return jnp.asarray(value) if holds_tracer(value) else np.asarray(value)
