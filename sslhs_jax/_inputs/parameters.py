"""A distribution's parameters, from labelled tables or arrays of any shape to plain vectors."""

import dataclasses
import itertools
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
Parameters = dict[str | int, Any]
"""A distribution's parameters, by name or by position."""


def by_label(distribution: Any, first: InputIndex) -> Any:
    """Match a distribution's labelled parameters to the inputs' names, and to each other."""
    is_joint = isinstance(distribution, MultivariateNormal | GaussianCopula)
    parameters = _parameters(distribution)
    if is_joint:
        fields = dataclasses.fields(distribution)
        parameters = {each.name: getattr(distribution, each.name) for each in fields}
    if not any(_labels_by_axis(each, is_joint) for each in parameters.values()):
        return distribution
    return _rebuilt(distribution, _aligned(parameters, first, is_joint))


def as_vector(item: Any, first: InputIndex) -> tuple[Any, tuple[int, ...] | None]:
    """Flatten a distribution whose parameters have several axes, and return their shape too.

    Any other distribution is returned as it is, with the shape `None`.
    """
    parameters = _parameters(item)
    try:
        shape = np.broadcast_shapes(*(_array(each).shape for each in parameters.values()))
    except ValueError:  # Shapes that do not broadcast are reported when the item is read.
        return item, None
    if is_numpyro(item) and parameters:
        shape, item = item.batch_shape + item.event_shape, unwrapped(item)
    if len(shape) < 2 or math.prod(shape) == 0:
        return item, None
    whole_number(f"The size of input {first}", math.prod(shape), 1, MAX_DIM)
    _refuse_crossed_axes(parameters, first)
    flat = {
        name: (_array(each) + np.zeros(shape, np.int8)).ravel()
        for name, each in _aligned(parameters, first, is_joint=False).items()
    }
    try:
        return _rebuilt(item, flat), shape
    except TypeError as error:
        raise TypeError(
            f"Input {first}, a {type(item).__name__}, cannot have the shape {shape}. "
            "Pass it as a vector, and reshape that in the model."
        ) from error


def _parameters(item: Any) -> Parameters:
    """Return the parameters of a scalar family, or {} if they are unknown."""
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


def _rebuilt(item: Any, parameters: Parameters) -> Any:
    family = item.dist if hasattr(item, "kwds") else type(item)
    positional = [each for name, each in parameters.items() if isinstance(name, int)]
    named = {name: each for name, each in parameters.items() if isinstance(name, str)}
    return family(*positional, **named)


def _array(value: Any) -> Any:
    return jnp.asarray(value) if holds_tracer(value) else np.asarray(value)


def _aligned(parameters: Parameters, first: InputIndex, is_joint: bool) -> Parameters:
    """Put the labelled axes that run over the same inputs in one order, matching in any case.

    Those are the axes that broadcast together, or all axes of a joint distribution. The order is
    that of the inputs' names if any label is one of those. Otherwise it is that of the first
    labelled axis. An axis without labels goes by position.
    """
    names = _folded(first.name) if isinstance(first.name, tuple) else []
    labelled = [
        (name, axis, labels)
        for name, parameter in parameters.items()
        for axis, labels in _labels_by_axis(parameter, is_joint).items()
    ]
    aligned = dict(parameters)
    for name, axis, labels in labelled:
        together = [each for _, other_axis, each in labelled if is_joint or other_axis == axis]
        order = names if any({*names} & {*each} for each in together) else together[0]
        if _agree(labels, order):
            continue
        if sorted(labels) != sorted(order) or len({*order}) < len(order):
            raise ValueError(
                f"Input {first}: parameter {name!r} is labelled {labels!r:.200}, which does not "
                f"match {order!r:.200}. Use the same labels, or `.to_numpy()` to go by position."
            )
        index_of = {label: index for index, label in enumerate(labels)}
        indices = [index_of[label] for label in order]
        aligned[name] = np.take(np.asarray(aligned[name]), indices, axis)
    return aligned


def _refuse_crossed_axes(parameters: Parameters, first: InputIndex) -> None:
    """Raise if two parameters have a label, or an xarray dimension, on different axes."""

    def marks(parameter: Any) -> set[tuple[int, Any]]:
        dims = getattr(parameter, "dims", ())
        axes = _labels_by_axis(parameter, is_joint=False)
        labels = {(axis, label) for axis, each in axes.items() for label in each}
        return labels | {*enumerate(dims, -len(dims))}

    for one, other in itertools.combinations(map(marks, parameters.values()), 2):
        shared = {label for _, label in one} & {label for _, label in other}
        if crossed := shared - {label for _, label in one & other}:
            raise ValueError(
                f"Input {first}: two parameters have {min(crossed, key=str)!r} on different axes. "
                "Give them the same axes in the same order, or use `.to_numpy()` to go by position."
            )


def _labels_by_axis(parameter: Any, is_joint: bool) -> dict[int, Labels]:
    """Return the text labels of a pandas, xarray or Polars object. The last axis is number -1."""
    if hasattr(parameter, "axes"):
        axes = parameter.axes
    elif hasattr(parameter, "indexes"):
        axes = [parameter.indexes.get(name, ()) for name in parameter.dims]
    else:
        axes = [getattr(parameter, "columns", ())]
    texts = {
        index: _folded(axis)
        for index, axis in enumerate(axes, -len(axes))
        if len(axis) and all(isinstance(label, str) for label in axis)
    }
    if is_joint and len(texts) == 1 and np.shape(parameter) == (len(*texts.values()),) * 2:
        # A covariance that was read from a file often has labels on its columns alone.
        return dict.fromkeys((-2, -1), *texts.values())
    return texts


def _agree(labels: Labels, order: Labels) -> bool:
    """Whether each label in both lists has the same index, so that going by position is safe."""
    shared = {*labels} & {*order}
    return all(a == b or not {a, b} & shared for a, b in zip(labels, order, strict=False))


def _folded(labels: Any) -> Labels:
    """Ignore case and padding, unless they are all that tells two labels apart."""
    folded = [label.strip().casefold() for label in labels]
    return folded if len({*folded}) == len({*labels}) else [*labels]
