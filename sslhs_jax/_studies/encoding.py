"""Inputs, outputs and tolerances as JSON. Reading it back builds only a fixed list of classes."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._inputs import GaussianCopula, LogNormal, MultivariateNormal, Noise, Normal, Uniform
from .._inputs.salib import unless_salib
from .._model.outputs import Axis, Layout, output_orders

_BUILT_IN = {
    kind.__name__: kind
    for kind in (Uniform, Normal, LogNormal, MultivariateNormal, GaussianCopula, Noise)
}


def encode_inputs(inputs: Any) -> Any:
    """Encode `inputs`. A dict gets the form "named", since its keys may be tuples of names."""
    if isinstance(inputs := unless_salib(inputs), Mapping):
        return {"named": [[encode(name), encode(part)] for name, part in inputs.items()]}
    return encode(inputs)


def encode(value: Any) -> Any:
    """Return a value as JSON data. Raise `TypeError` if `decode` could not build it again."""
    kind, package = type(value).__name__, type(value).__module__.partition(".")[0]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"array": np.asarray(value).tolist()}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [encode(part) for part in value]}
    if isinstance(value, dict):
        return {"dict": [[name, encode(part)] for name, part in value.items()]}
    if type(value) in _BUILT_IN.values():
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return {"sslhs_jax": [kind, encode(fields)]}
    if kind == "multivariate_normal_frozen":
        return encode(MultivariateNormal(value.mean, value.cov))
    if package == "scipy" and hasattr(value, "dist"):
        return {"scipy": [value.dist.name, encode(value.args), encode(value.kwds)]}
    if package == "numpyro":
        names = inspect.signature(type(value).__init__).parameters.keys() & value.arg_constraints
        return {"numpyro": [kind, encode({name: getattr(value, name) for name in sorted(names)})]}
    raise TypeError(f"A {kind} cannot be saved.")


def decode(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    ((form, content),) = data.items()
    if form == "array":
        return np.array(content)
    if form in ("list", "tuple"):
        return (list if form == "list" else tuple)(map(decode, content))
    if form == "named":
        return {decode(name): decode(part) for name, part in content}
    if form == "dict":
        return {name: decode(part) for name, part in content}
    name, *arguments = map(decode, content)
    if form == "sslhs_jax":
        return _BUILT_IN[name](*arguments[0])
    if form == "scipy":
        from scipy import stats

        family = getattr(stats, name, None)
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            return family(*arguments[0], **arguments[1])
    if form == "numpyro":
        from numpyro import distributions

        kind = getattr(distributions, name, None)
        if isinstance(kind, type) and issubclass(kind, distributions.Distribution):
            return kind(**arguments[0])
    raise TypeError(f"{name} is not a distribution of {form}.")


def encode_layout(layout: Layout | None) -> Any:
    if layout is None:
        return None
    tree = encode(layout.in_order(jax.tree.unflatten(layout.tree, range(len(layout.shapes)))))
    labels = {key: each for key, each in (("axes", layout.axes), ("name", layout.name)) if each}
    return {"tree": tree, "shapes": layout.shapes, "complex": layout.is_complex} | labels


def decode_layout(data: Any) -> Layout | None:
    if data is None:
        return None
    form = decode(data["tree"])
    axes = tuple(
        tuple(Axis(name, None if labels is None else tuple(labels)) for name, labels in leaf)
        for leaf in data.get("axes", ())
    )
    shapes, is_complex = tuple(map(tuple, data["shapes"])), tuple(data["complex"])
    tree, orders = jax.tree.structure(form), output_orders(form)
    return Layout(tree, shapes, is_complex, axes, orders, data.get("name"))
