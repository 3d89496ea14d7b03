"""The labelled axes of one output, which are matched to those of earlier outputs by name."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.outputs import Axis

Axes = tuple[Axis, ...]

UNLABELLED = Axis(None, None)


def is_data_array(value: Any) -> bool:
    return hasattr(type(value), "coords") and hasattr(type(value), "dims")


def is_pandas(value: Any) -> bool:
    return hasattr(getattr(value, "index", None), "nlevels")


def axes_of(array: Any) -> Axes:
    """Return the axes of a DataArray or a named tuple, or the first axis of a pandas object."""
    if is_data_array(array):
        texts = (c for c in array.coords.values() if c.ndim == 1 and c.dtype.kind in "OU")
        labels = {each.dims[0]: storable(each.to_numpy()) for each in texts}
        labels |= {name: storable(index) for name, index in array.indexes.items()}
        return tuple(Axis(str(name), labels.get(name)) for name in array.dims)
    if hasattr(array, "_asdict"):
        return (Axis(None, tuple(array._asdict())),)
    return (Axis(None, storable(array.index)),) if is_pandas(array) else ()


def storable(labels: Any) -> tuple[str | float, ...]:
    """Turn labels into the numbers and text that a study's file can hold."""

    def convert(label: Any) -> str | float:
        if isinstance(label, numbers.Integral):
            return int(label)
        return float(label) if isinstance(label, numbers.Real) and label == label else str(label)

    return tuple(map(convert, labels))


def align(array: np.ndarray, axes: Axes, wanted: Axes) -> np.ndarray:
    """Give the last axes of `array` the order of `wanted`. What has no labels stays in place."""
    if axes == wanted or len(axes) != len(wanted):
        return array
    lead = array.ndim - len(axes)
    names, wanted_names = [axis.name for axis in axes], [axis.name for axis in wanted]
    if None not in names and (order := _reordering(names, wanted_names)):
        array = array.transpose(*range(lead), *(lead + position for position in order))
        axes = tuple(axes[position] for position in order)
    for position, (own, earlier) in enumerate(zip(axes, wanted, strict=True), lead):
        if own.name != earlier.name and _is_chosen(own.name) and _is_chosen(earlier.name):
            raise _mismatch("dimensions", names, wanted_names)
        if own.labels is None or earlier.labels is None or own.labels == earlier.labels:
            continue
        if order := _reordering(own.labels, earlier.labels):
            array = array.take(order, position)
        elif not (_is_a_grid(own.labels) and _is_a_grid(earlier.labels)):
            raise _mismatch("labels", own.labels, earlier.labels)
    return array


def _reordering(labels: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """Return the position of each wanted label, if these are the same labels in another order."""
    positions = {label: position for position, label in enumerate(labels)}
    is_distinct = len(positions) == len(labels) == len(wanted)
    if labels == wanted or not is_distinct or positions.keys() != set(wanted):
        return None
    # The result has no labels, and chance may decide which output came first.
    warnings.warn(
        "Outputs came with their labels in several orders, and were matched by label. The result "
        f"has the order {list(wanted)!r:.200}. To have names in the result, give each output as a "
        "dict.",
        stacklevel=1,
    )
    return [positions[label] for label in wanted]


def _mismatch(kind: str, labels: Sequence[Any], wanted: Sequence[Any]) -> TypeError:
    return TypeError(
        f"Earlier outputs had the {kind} {list(wanted)!r:.60}, and this has {list(labels)!r:.60}. "
        f"Use the same distinct {kind} at every point, or `.to_numpy()` to go by position."
    )


def _is_chosen(dimension: str | None) -> bool:
    """Whether the user chose this name. xarray makes up `dim_0`, `dim_1` and so on."""
    return dimension is not None and not dimension.startswith("dim_")


def _is_a_grid(labels: tuple[str | float, ...]) -> bool:
    """Whether labels are rising times or coordinates, which may differ from point to point."""
    if len(labels) == 1:
        return not isinstance(labels[0], str)
    return all(isinstance(label, float) for label in labels) and list(labels) == sorted(labels)
