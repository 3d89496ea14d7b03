"""The cells and labels inside other libraries' tables and arrays."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from .._model.outputs import Axis

Axes = tuple[Axis, ...]

_ID_NAMES = ("id", "ids", "point_id")


@dataclasses.dataclass(frozen=True)
class Index:
    """The labels of some rows. A `range` may be row numbers, or labels that ascend evenly."""

    labels: Sequence[Any]
    name: Any = None
    is_of_a_table: bool = False


@dataclasses.dataclass(frozen=True)
class Column:
    """One output at several points. `axes` describes those after the first."""

    cells: Any
    index: Index | None = None
    axes: tuple[Axis, ...] = ()
    name: str | None = None
    ids: list[int] | None = None
    """The point of each row, if labels have settled that."""


def is_id_name(name: Any) -> bool:
    # A spreadsheet starts its first header with a byte order mark.
    return isinstance(name, str) and name.strip("\ufeff #").lower() in _ID_NAMES


def is_missing(cell: Any) -> bool:
    """Whether this is None, or another library's null, or a lone NaN or infinity."""
    if isinstance(cell, float):
        return not math.isfinite(cell)
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return True
    return getattr(cell, "shape", None) == () and _kind(cell) == "f" and not np.isfinite(cell)


def as_dict(value: Any) -> Any:
    """Turn anything with named fields into a dict, whose structure a study's file can hold."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in fields}
    return dict(value) if isinstance(value, Mapping) else value


def holds_booleans(values: Any) -> bool:
    if isinstance(values, Column):
        values = values.cells
    if is_table(values):
        values = columns_of(values)
    if isinstance(values, Mapping):
        return any(map(holds_booleans, values.values()))
    cells = values if isinstance(values, list | tuple) else np.asarray(values)
    if isinstance(cells, np.ndarray) and (cells.dtype != object or not cells.ndim):
        return bool(cells.dtype == bool)
    return any(not isinstance(cell, float) and holds_booleans(cell) for cell in cells)


def is_table(value: Any) -> bool:
    return hasattr(type(value), "columns") or hasattr(value, "columns")


def columns_of(table: Any) -> dict[Any, Any]:
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return {name: frame.get_column(name).to_native() for name in frame.columns}
    return {name: table[name] for name in getattr(table, "column_names", table.columns)}


def column_of(array: Any) -> Column:
    """Take an array's first axis for the points, unless another one is labelled with ids."""
    title = getattr(array, "name", None)
    title = title if isinstance(title, str) and title else None
    if not _is_data_array(array) or not array.ndim:
        cells = _cells(array)
        return Column(cells if cells.ndim else cells[None], index_of(array), _fields(array), title)
    coordinates = {name: each for name, each in array.coords.items() if each.ndim == 1}
    name = next(filter(is_id_name, coordinates), array.dims[0])
    if name not in coordinates:  # A lone coordinate labels its dimension under any name.
        along = [other for other, each in coordinates.items() if each.dims == (name,)]
        name = along[0] if len(along) == 1 else name
    if name not in coordinates:
        return Column(array.to_numpy(), None, _axes(array)[1:], title)
    array = array.transpose(*coordinates[name].dims, ...)
    index = Index(coordinates[name].to_numpy().tolist(), name)
    return Column(array.to_numpy(), index, _axes(array)[1:], title)


def index_of(series: Any) -> Index | None:
    index = getattr(series, "index", None)
    if index is None or not hasattr(index, "nlevels"):
        return None
    if index.nlevels > 1:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        named = [level for level in levels if is_id_name(level.name)]
        unique = [level for level in levels if level.is_unique]
        index = next(iter(named or (unique if len(unique) == 1 else [])), index)
    is_range = hasattr(index, "step")
    labels = range(index.start, index.stop, index.step) if is_range else index.tolist()
    return Index(labels, index.name, series.name is not None)


def as_record(row: Any) -> Any:
    """Turn a pandas row that has an `id` among its values into a dict."""
    is_series = hasattr(getattr(row, "index", None), "nlevels") and row.ndim == 1
    return row.to_dict() if is_series and any(map(is_id_name, row.index)) else row


def name_of_rows(rows: Any) -> str | None:
    """Return the name that DataArrays, one for each point, have in common."""
    names = {row.name for row in rows if _is_data_array(row) and isinstance(row.name, str)}
    if len(names) > 1:
        raise TypeError(f"One output has the names {sorted(names)!r:.200}. Give it a single name.")
    return next(iter(names), None)


def index_of_rows(rows: list[Any], ids: list[int]) -> Index | None:
    """Return the labels that rows kept when they were cut from a table or a labelled array."""
    if any(map(_is_data_array, rows)):
        labels = []
        for row in rows:
            coordinates = row.coords.items() if _is_data_array(row) else ()
            own = (each.item() for name, each in coordinates if is_id_name(name) and not each.ndim)
            labels.append(next(own, None))
        return Index(labels, "id") if set(labels) != {None} else None
    # The name of a Series may be anything, such as the last step of a simulation.
    names = [getattr(row, "name", None) for row in rows]
    is_labelled = all(isinstance(name, numbers.Real) for name in names) and set(names) == set(ids)
    return Index(names, None, True) if is_labelled else None


def array_and_axes(output: Any) -> tuple[np.ndarray, tuple[Axis, ...]]:
    """Read one output at one point."""
    if isinstance(output, float | np.ndarray):
        return _cells(output), ()
    if is_table(output):
        columns = columns_of(output)
        array = np.array([_cells(column).astype(object) for column in columns.values()]).T
        # The label of a lone row names the run, and no output.
        rows = _axes(output) if len(array) > 1 else ()
        return array, (*(rows or [Axis(None, None)]), Axis(None, _storable(columns)))
    if fields := _fields(output):
        return _cells(output), (Axis(None, None), *fields)
    if isinstance(output, Sequence) and not all(map(np.isscalar, output)):
        parts = [*map(array_and_axes, output)]
        if axes := next((own for _, own in parts if own), ()):
            return _cells([align(*part, axes) for part in parts]), (Axis(None, None), *axes)
    return _cells(output), _axes(output)


def _fields(series: Any) -> tuple[Axis, ...]:
    """Label the last axis, which NumPy makes of the fields of a column of Polars structs."""
    kind = getattr(series, "dtype", None)
    if isinstance(kind, np.dtype | None) or not (depth := str(kind).count("Struct(")):
        return ()
    names = tuple(field.name for field in getattr(kind, "fields", ()))
    if depth > 1 or not names or any(map(is_id_name, names)):
        raise TypeError(
            "These structs hold ids, or are nested. Give each field a column of its own, as with "
            "`unnest`, and tell that table."
        )
    return (Axis(None, names),)


def _axes(array: Any) -> tuple[Axis, ...]:
    if _is_data_array(array):
        texts = (
            each for each in array.coords.values() if each.ndim == 1 and _kind(each) in ("O", "U")
        )
        labels = {each.dims[0]: _storable(each.to_numpy()) for each in texts}
        labels |= {name: _storable(index) for name, index in array.indexes.items()}
        return tuple(Axis(str(name), labels.get(name)) for name in array.dims)
    if hasattr(array, "_asdict"):
        return (Axis(None, tuple(array._asdict())),)
    index: Any = getattr(array, "index", None)
    return (Axis(None, _storable(index)),) if hasattr(index, "nlevels") else ()


def _storable(labels: Any) -> tuple[str | float, ...]:
    def storable(label: Any) -> str | float:
        if isinstance(label, numbers.Integral):
            return int(label)
        return float(label) if isinstance(label, numbers.Real) and label == label else str(label)

    return tuple(map(storable, labels))


def _cells(array: Any) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.array(None), array.data)
    try:
        return np.asarray(array)
    except ValueError:  # The array is ragged, perhaps only because failed runs are None.
        return np.fromiter(array, object)


def _kind(array: Any) -> str | None:
    return getattr(getattr(array, "dtype", None), "kind", None)


def _is_data_array(value: Any) -> bool:
    return hasattr(type(value), "coords") and hasattr(type(value), "dims")


def align(array: np.ndarray, axes: Axes, wanted: Axes) -> np.ndarray:
    """Give the last axes of `array` the order of `wanted`. What has no labels stays in place."""
    if axes == wanted or len(axes) != len(wanted):
        return array
    lead = array.ndim - len(axes)
    names, wanted_names = ([axis.name for axis in each] for each in (axes, wanted))
    if names != wanted_names and None not in names and set(names) == set(wanted_names):
        _warn_of_order(wanted_names)
        order = [names.index(name) for name in wanted_names]
        array = array.transpose(*range(lead), *(lead + position for position in order))
        axes = tuple(axes[position] for position in order)
    elif any(
        _is_own_name(a) and _is_own_name(b) and a != b
        for a, b in zip(names, wanted_names, strict=True)
    ):
        raise TypeError(
            f"Earlier outputs had the dimensions {wanted_names}, and this has {names}. Use the "
            "same names at every point, or `.to_numpy()` to go by position."
        )
    for position, ((_, labels), (_, wanted_labels)) in enumerate(
        zip(axes, wanted, strict=True), lead
    ):
        if labels is None or wanted_labels is None or labels == wanted_labels:
            continue
        positions = {label: position for position, label in enumerate(labels)}
        if len(positions) == len(labels) == len(wanted_labels) and positions.keys() == {
            *wanted_labels
        }:
            _warn_of_order(wanted_labels)
            array = array.take([positions[label] for label in wanted_labels], position)
        elif not (_is_a_grid(labels) and _is_a_grid(wanted_labels)):
            raise TypeError(
                f"Earlier outputs had the labels {list(wanted_labels)!r:.60}, and this has "
                f"{list(labels)!r:.60}. Use the same distinct labels at every point, or "
                "`.to_numpy()` to go by position."
            )
    return array


def _warn_of_order(order: Sequence[object]) -> None:
    """State the result's order. It has no labels, and chance may decide which output came first."""
    warnings.warn(
        "Outputs came with their labels in several orders, and were matched by label. The result "
        f"has the order {list(order)!r:.200}. To have names in the result, give each output as a "
        "dict.",
        stacklevel=1,
    )


def _is_own_name(name: str | None) -> bool:
    return name is not None and not name.startswith("dim_")


def _is_a_grid(labels: tuple[str | float, ...]) -> bool:
    """Whether labels are rising times or coordinates, which may differ from point to point."""
    if len(labels) == 1:
        return not isinstance(labels[0], str)
    return all(isinstance(label, float) for label in labels) and list(labels) == sorted(labels)
