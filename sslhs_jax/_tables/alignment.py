"""Put a labelled output in the order of the first one."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._model.outputs import Axis

Axes = tuple[Axis, ...]


def align(array: np.ndarray, axes: Axes, wanted: Axes) -> np.ndarray:
    """Give the last axes of `array` the order of `wanted`. What has no labels stays in place."""
    if axes == wanted or len(axes) != len(wanted):
        return array
    lead = array.ndim - len(axes)
    names, wanted_names = ([axis.name for axis in each] for each in (axes, wanted))
    if names != wanted_names and None not in names and set(names) == set(wanted_names):
        _announce(wanted_names)
        order = [names.index(name) for name in wanted_names]
        array = array.transpose(*range(lead), *(lead + place for place in order))
        axes = tuple(axes[place] for place in order)
    elif any(
        _is_chosen(a) and _is_chosen(b) and a != b for a, b in zip(names, wanted_names, strict=True)
    ):
        raise TypeError(
            f"Earlier outputs had the dimensions {wanted_names}, and this has {names}. Use the "
            "same names at every point, or `.to_numpy()` to go by position."
        )
    for place, ((_, labels), (_, wanted_labels)) in enumerate(zip(axes, wanted, strict=True), lead):
        if labels is None or wanted_labels is None or labels == wanted_labels:
            continue
        places = {label: place for place, label in enumerate(labels)}
        if len(places) == len(labels) == len(wanted_labels) and places.keys() == {*wanted_labels}:
            _announce(wanted_labels)
            array = array.take([places[label] for label in wanted_labels], place)
        elif not (_is_a_grid(labels) and _is_a_grid(wanted_labels)):
            raise TypeError(
                f"Earlier outputs had the labels {list(wanted_labels)!r:.60}, and this has "
                f"{list(labels)!r:.60}. Use the same distinct labels at every point, or "
                "`.to_numpy()` to go by position."
            )
    return array


def _announce(order: Sequence[object]) -> None:
    """The result is a bare array, and which output came first may be a matter of chance."""
    warnings.warn(
        "Outputs came with their labels in several orders, and were matched by label. The result "
        f"has the order {list(order)!r:.200}. To have names in the result, give each output as a "
        "dict.",
        stacklevel=1,
    )


def _is_chosen(name: str | None) -> bool:
    return name is not None and not name.startswith("dim_")


def _is_a_grid(labels: tuple[str | float, ...]) -> bool:
    """Times or places may move with the inputs, and then they name nothing."""
    if len(labels) == 1:
        return not isinstance(labels[0], str)
    return all(isinstance(label, float) for label in labels) and list(labels) == sorted(labels)
