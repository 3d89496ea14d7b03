"""Any container of values as one form, the table: a pytree of `Column`s.

A table's dicts are OrderedDicts, so that JAX keeps the order in which the outputs came.
Throughout, `form` is the pytree of the outputs that were told earlier, or None if there are none.
"""

import dataclasses
import numbers
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from typing import Any, NamedTuple

import jax
import narwhals as nw
import numpy as np

from .._model.outputs import Axis
from .axes import UNLABELLED, Axes, align, axes_of, is_data_array, is_pandas, storable
from .ids import (
    TOO_MANY_FOR_CHANCE,
    Asked,
    Index,
    check_same_order,
    holds_labels,
    index_of,
    index_of_keys,
    is_id_name,
    is_label_name,
    is_missing,
    locate,
    numbers_in,
)


@dataclasses.dataclass(frozen=True)
class Column:
    """One output at several points. `axes` describes those after the first."""

    cells: Any
    index: Index | None = None
    axes: Axes = ()
    name: str | None = None
    ids: list[int] | None = None
    """The point of each row, if labels have settled that."""


def as_table(values: Any, asked: Asked, form: Any) -> Any:
    """Read the outputs at many points, and set the `ids` of each column that has labels."""
    is_flat = type(values) is tuple and all(np.isscalar(x) or is_missing(x) for x in values)
    if is_flat or isinstance(values, list | Iterator | ValuesView):
        rows = list(values)
        return _with_ids(_of_rows(rows, _index_of_rows(rows, asked.ids), form), asked, form)
    return _with_ids(_of_columns(values, asked, form), asked, form)


def transpose(rows: list[Any], index: Index | None = None) -> Any:
    """Turn a list of pytrees into a table. A failed run fits any structure."""
    nodes = [_open(row) for row in rows]
    if (first := next(filter(None, nodes), None)) is None:
        return Column(rows, index)
    for row, node in zip(rows, nodes, strict=True):
        if (node.tree != first.tree) if node else not is_missing(row):
            raise TypeError(
                f"Every point must have outputs of the same form, not {first.tree} and "
                f"{node.tree if node else 'an array'}. Mark what is missing with None."
            )
    return first.with_parts(
        {key: transpose([node and node.parts[key] for node in nodes], index) for key in first.parts}
    )


def _of_rows(rows: list[Any], index: Index | None, form: Any) -> Any:
    """Read one output for each point. A list is a vector, unless earlier outputs were pytrees."""
    is_array = form is None or jax.tree_util.all_leaves([form])
    if form is None or not is_array:
        rows = [row.to_dict() if _is_series_with_id(row) else row for row in rows]
    if is_array and not any(_open(row) for row in rows if not isinstance(row, list)):
        return Column(rows, index)
    return transpose(rows, index)


def _of_columns(values: Any, asked: Asked, form: Any) -> Any:
    """Read a data frame, an array, `{id: value}`, or a pytree of these."""
    if values is None or isinstance(values, Column):
        return values or Column([None])
    if _is_frame(values):
        values = _columns_of(values)
    elif isinstance(values := _as_builtin(values), dict):
        index = index_of_keys(list(values), asked)
        if index and not _is_keyed_by_output(values, asked, form):
            return _of_rows(list(values.values()), index, form)
    if not isinstance(values, list) and _open(values):
        return _map_parts(_of_columns, values, asked, form)
    column = Column(values) if isinstance(values, list) else _column_of(values)
    may_hold_dicts = isinstance(values, list) or column.cells.dtype == object
    if may_hold_dicts and any(isinstance(cell, Mapping) for cell in column.cells):
        return transpose(list(column.cells), column.index)
    return column


def _is_keyed_by_output(values: dict[Any, Any], asked: Asked, form: Any) -> bool:
    """Tell `{output: column}` from `{id: value}`, when the keys may be either."""
    if any(isinstance(part, Column) for part in values.values()):  # They are a file's header.
        return True
    if form is not None:
        return isinstance(form, dict) and form.keys() == values.keys()
    count = len(asked.ids)
    names_every_point = sorted(numbers_in([*values]) or []) == sorted(asked.ids)
    if not _is_column(tuple(values.values()), count):
        return count <= 1 and not names_every_point
    if names_every_point and count >= TOO_MANY_FOR_CHANCE and asked.source != "call":
        raise ValueError(
            f"This dict has {count:,} entries of {count:,} numbers, so its keys may be ids or "
            "outputs. If they are ids, tell `list(values.values())` with `ids=list(values)`. If "
            "they are outputs, tell `pandas.DataFrame(values)`, or a dict for each point."
        )
    return True


def _is_column(values: Any, count: int) -> bool:
    if not isinstance(values, list) and (node := _open(values)):
        return all(_is_column(part, count) for part in node.parts.values())
    is_sized = np.iterable(values) and not isinstance(values, str)
    return is_sized and len(values) == count


def _with_ids(table: Any, asked: Asked, form: Any) -> Any:
    """Locate each column. One of ids is no output: it acts as `ids=` for the columns beside it."""
    if isinstance(table, Column):
        index = table.index
        if index is None and isinstance(table.cells, list):
            index = _index_of_rows(table.cells, asked.ids)
        return dataclasses.replace(table, index=index, ids=locate(index, asked))
    if not (labels := _label_columns(table, asked, form)):
        return _map_parts(_with_ids, table, asked, form)
    key = min(labels, key=lambda name: (name != "id", not is_id_name(name)))
    ids = locate(labels[key], asked) or asked.ids
    named = Asked(ids, "named", asked.existing, table[key].index)
    outputs = {name: part for name, part in table.items() if name not in labels}
    located = _map_parts(_with_ids, outputs, named, form)
    check_same_order([each.index for each in jax.tree.leaves(located) if not each.ids], named)
    return jax.tree.map(lambda each: dataclasses.replace(each, ids=each.ids or ids), located)


def _label_columns(table: Any, asked: Asked, form: Any) -> dict[str, Index]:
    """Return the columns of a dict that hold ids or job names."""
    if not isinstance(table, dict) or len(table) < 2:
        return {}
    earlier = form if isinstance(form, dict) else {}
    indexes = [
        Index(np.asarray(column.cells, object).tolist(), name)
        for name, column in table.items()
        if is_label_name(name) and isinstance(column, Column) and name not in earlier
    ]
    return {each.name: each for each in indexes if form is not None or holds_labels(each, asked)}


# One level of a pytree.


class _Node(NamedTuple):
    parts: dict[Any, Any]
    """The parts by their keys, or else by their positions."""
    tree: Any

    def with_parts(self, parts: dict[Any, Any]) -> Any:
        is_dict = self.tree.node_data()[0] is dict
        return OrderedDict(parts) if is_dict else self.tree.unflatten(parts.values())


def _open(value: Any) -> _Node | None:
    """Return a container as a node, and None for anything else."""
    if value is None or isinstance(value, float | str):
        return None
    value = _as_builtin(value)
    if isinstance(value, dict) and not all(isinstance(name, str | int) for name in value):
        raise TypeError(f"The keys of an output must be strings or integers: {list(value)!r:.200}")
    parts, tree = jax.tree.flatten(value, is_leaf=lambda part: part is not value)
    if parts and parts[0] is value:
        return None
    return _Node(value if isinstance(value, dict) else dict(enumerate(parts)), tree)


def _map_parts(function: Callable[..., Any], values: Any, asked: Asked, form: Any) -> Any:
    """Call `function` on each part of a container, with the form that this part had earlier."""
    node, earlier = _open(values), _open(form)
    assert node is not None
    forms = earlier.parts if earlier else {}
    parts = {key: function(part, asked, forms.get(key)) for key, part in node.parts.items()}
    return node.with_parts(parts)


def _as_builtin(value: Any) -> Any:
    """Turn named fields into a dict, and drop subclasses, which a study's file cannot hold."""
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in fields}
    if isinstance(value, list | tuple):
        return list(value) if isinstance(value, list) else tuple(value)
    return dict(value) if isinstance(value, Mapping) else value


# The frames and arrays of other libraries.


def _is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") or hasattr(value, "columns")


def _columns_of(table: Any) -> dict[Any, Any]:
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return {name: frame.get_column(name).to_native() for name in frame.columns}
    return {name: table[name] for name in getattr(table, "column_names", table.columns)}


def _column_of(array: Any) -> Column:
    """Take an array's first axis for the points, unless another one is labelled with ids."""
    name = getattr(array, "name", None)
    name = name if isinstance(name, str) and name else None
    if not is_data_array(array) or not array.ndim:
        return Column(np.atleast_1d(_cells(array)), index_of(array), _fields(array), name)
    coordinates = {label: each for label, each in array.coords.items() if each.ndim == 1}
    label, index = next(filter(is_id_name, coordinates), array.dims[0]), None
    along = [other for other, each in coordinates.items() if each.dims == (label,)]
    if label not in coordinates and len(along) == 1:
        label = along[0]  # A lone coordinate labels its dimension under any name.
    if label in coordinates:
        array = array.transpose(*coordinates[label].dims, ...)
        index = Index(coordinates[label].to_numpy().tolist(), label)
    return Column(array.to_numpy(), index, axes_of(array)[1:], name)


def _is_series_with_id(row: Any) -> bool:
    return is_pandas(row) and row.ndim == 1 and any(map(is_id_name, row.index))


def _index_of_rows(rows: list[Any], ids: list[int]) -> Index | None:
    """Return the labels that rows kept when they were cut from a frame or a labelled array."""
    if any(map(is_data_array, rows)):
        labels = []
        for row in rows:
            coordinates = row.coords.items() if is_data_array(row) else ()
            own = (each.item() for name, each in coordinates if is_id_name(name) and not each.ndim)
            labels.append(next(own, None))
        return Index(labels, "id") if set(labels) != {None} else None
    # The name of a Series may be anything, such as the last step of a simulation.
    names = [getattr(row, "name", None) for row in rows]
    is_labelled = all(isinstance(name, numbers.Real) for name in names) and set(names) == set(ids)
    return Index(names, None, True) if is_labelled else None


def array_and_axes(output: Any) -> tuple[np.ndarray, Axes]:
    """Read one cell of a column, which is one output at one point."""
    if isinstance(output, float | np.ndarray):
        return _cells(output), ()
    if _is_frame(output):
        columns = _columns_of(output)
        array = np.array([_cells(column).astype(object) for column in columns.values()]).T
        # The label of a lone row names the run, and no output.
        rows = axes_of(output) if len(array) > 1 else ()
        return array, (*(rows or [UNLABELLED]), Axis(None, storable(columns)))
    if fields := _fields(output):
        return _cells(output), (UNLABELLED, *fields)
    if isinstance(output, Sequence) and not all(map(np.isscalar, output)):
        parts = [*map(array_and_axes, output)]
        if axes := next((own for _, own in parts if own), ()):
            return _cells([align(*part, axes) for part in parts]), (UNLABELLED, *axes)
    return _cells(output), axes_of(output)


def _fields(series: Any) -> Axes:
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


def _cells(array: Any) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.array(None), array.data)
    try:
        return np.asarray(array)
    except ValueError:  # The array is ragged, perhaps only because failed runs are None.
        return np.fromiter(array, object)


def holds_booleans(values: Any) -> bool:
    if isinstance(values, Column):
        values = values.cells
    if _is_frame(values):
        values = _columns_of(values)
    if isinstance(values, Mapping):
        return any(map(holds_booleans, values.values()))
    cells = values if isinstance(values, list | tuple) else np.asarray(values)
    if isinstance(cells, np.ndarray) and (cells.dtype != object or not cells.ndim):
        return bool(cells.dtype == bool)
    return any(not isinstance(cell, float) and holds_booleans(cell) for cell in cells)
