"""Parameters that come as labelled tables and series, put in the order of the inputs."""

import dataclasses
from typing import Any

import numpy as np

from .distributions import GaussianCopula, LogNormal, MultivariateNormal, Normal, Uniform
from .names import Place

Labels = list[str]


def by_label(distribution: Any, first: Place) -> Any:
    """Match the labels of a built-in distribution's parameters, regardless of case.

    Their order is that of the inputs' names if any label is one of those. Otherwise it is that of
    the first labelled axis. A parameter without labels goes by position.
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
            places = {label: place for place, label in enumerate(labels)}
            given[name] = np.take(np.asarray(given[name]), [places[a] for a in order], axis)
    return type(distribution)(**given)


def _labels_by_axis(parameter: Any) -> dict[int, Labels]:
    """Return the axes of pandas, xarray or Polars that are labelled with text."""
    if hasattr(parameter, "axes"):
        axes = parameter.axes
    elif hasattr(parameter, "indexes"):
        axes = [parameter.indexes.get(name, ()) for name in parameter.dims]
    else:
        axes = [(), getattr(parameter, "columns", ())]
    texts = {
        place: _folded(axis)
        for place, axis in enumerate(axes)
        if len(axis) and all(isinstance(label, str) for label in axis)
    }
    if len(texts) == 1 and len(shape := np.shape(parameter)) == 2 and shape[0] == shape[1]:
        # A matrix that was read from a file often has labels on its columns alone.
        return dict.fromkeys((0, 1), *texts.values())
    return texts


def _agree(labels: Labels, order: Labels) -> bool:
    """Whether going by position is safe, since each label that both have is in the same place."""
    shared = {*labels} & {*order}
    return all(a == b or not {a, b} & shared for a, b in zip(labels, order, strict=False))


def _folded(labels: Any) -> Labels:
    return [label.strip().casefold() for label in labels]
