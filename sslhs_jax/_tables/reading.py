"""From what a simulator returns, or a user tells, to rows of real numbers."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._model.outputs import MAX_OUTPUTS, Layout, as_plain, output_orders
from .axes import Axes, align, is_data_array
from .containers import Column, array_and_axes, as_table, transpose
from .ids import Asked, as_float, check_for_stray_ids, check_same_order, is_missing

SURROGATE = "surrogate"

Rows = Float[np.ndarray, "count outputs"]

_TEXT_FOR_MISSING = ("", "na", "n/a", "null", "none")


def read_one(output: Any, known: Layout | None) -> tuple[Rows, Layout]:
    """Read the output at one point: a number, an array, or dicts, lists and tuples of them."""
    table = _without_blanks(transpose([output]), _numbered_leaves(known))
    return _lay_out(jax.tree.map(_numeric, table), known, output)


def read_many(values: Any, count: int, known: Layout | None) -> tuple[Rows, Layout]:
    """Read the outputs of a vectorized call. Labels on its rows count the points from 0."""
    ids, rows, layout = read_told(values, Asked([*range(count)], "call", range(count)), known)
    _check_length(len(ids), count)
    return rows[np.argsort(ids)], layout


def read_told(values: Any, asked: Asked, known: Layout | None) -> tuple[list[int], Rows, Layout]:
    """Read a list of outputs, or columns whose first axis is points. Return each row's id too."""
    form = _numbered_leaves(known)
    table = _without_blanks(as_table(values, asked, form), form)
    columns = jax.tree.leaves(table)
    positional = [column.index for column in columns if not column.ids]
    check_same_order(positional, asked)
    ids = (columns and columns[0].ids) or asked.ids

    def in_order_of_ids(path: Any, column: Column) -> Column:
        own = column.ids or asked.ids
        _check_length(len(column.cells), len(own))
        # Text is read as numbers only under a name, which a CSV reader always supplies.
        column = _numeric(column, getattr(path[-1], "key", None) if path else None)
        if own == ids:
            return column
        row_of = {id_: row for row, id_ in enumerate(own)}
        if row_of.keys() != set(ids) or (positional and asked.source != "named"):
            raise ValueError(
                "The outputs are labelled with different ids, or only some of them with any. Put "
                "them in one table with an `id` column, and with None where a run failed."
            )
        return dataclasses.replace(column, cells=column.cells[[row_of[id_] for id_ in ids]])

    rows, layout = _lay_out(jax.tree.map_with_path(in_order_of_ids, table), known, values)
    if asked.source == "pending" and len(positional) == len(columns):
        check_for_stray_ids(rows, asked.ids)
    return ids, rows, layout


def is_surrogate(substitute: Any) -> bool:
    return isinstance(substitute, str) and substitute == SURROGATE


def read_substitute(substitute: Any, layout: Layout | None) -> Float[np.ndarray, " outputs"]:
    """Read one number for all outputs, or a whole output. "surrogate" is read as NaN."""
    if is_surrogate(substitute):
        return np.full(layout.size if layout else 1, np.nan)
    if isinstance(substitute, str):
        raise TypeError(f'`substitute` must be an output, or "{SURROGATE}", not {substitute!r}.')
    rows, own = read_one(substitute, None)
    if not is_usable(rows).all():
        raise ValueError(f"`substitute` must be finite, not {substitute!r}.")
    if layout is None:
        return rows[0]
    has_other_names = own.orders and layout.orders and own.tree != layout.tree
    if own.size == 1 and not has_other_names:
        is_imaginary = (layout.partners() >= 0) & (layout.partners() < np.arange(layout.size))
        return np.where(is_imaginary, 0, rows[0, 0])
    return read_one(substitute, layout)[0][0]


def is_usable(rows: Rows) -> Bool[np.ndarray, " count"]:
    """Tell which rows are finite in the precision of the run."""
    return (np.abs(rows) <= np.finfo(jax.dtypes.canonicalize_dtype(float)).max).all(1)


def _without_blanks(table: Any, form: Any) -> Any:
    """Drop fields that have only ever been None beside numbers, such as an error message."""
    named, tree = jax.tree.flatten_with_path(table)
    lists = [(path, column.cells) for path, column in named if isinstance(column.cells, list)]
    blank = {path for path, cells in lists if all(cell is None for cell in cells)}
    if not blank or (form is None and all(is_missing(x) for _, c in named for x in c.cells)):
        return table
    if form is not None:
        earlier = jax.tree.leaves_with_path(form, is_leaf=lambda part: part is None)
        blank &= {path for path, part in earlier if part is None}
    return jax.tree.unflatten(tree, [None if path in blank else column for path, column in named])


def _lay_out(table: Any, known: Layout | None, given: Any) -> tuple[Rows, Layout]:
    """Flatten a table of numbers into rows. Raise unless it fits the `known` earlier outputs."""
    table, name = _match_lone_name(as_plain(table), known)
    columns, tree = jax.tree.flatten(table)
    if known is not None and (known.axes or (tree, _shapes(columns)) != (known.tree, known.shapes)):
        columns, tree = jax.tree.flatten(_in_earlier_form(table, known))
    is_complex = tuple(np.iscomplexobj(column.cells) for column in columns)
    axes = tuple(column.axes for column in columns)
    orders = output_orders(table) if known is None else known.orders
    layout = Layout(tree, _shapes(columns), is_complex, axes if any(axes) else (), orders, name)
    if not 0 < layout.size <= MAX_OUTPUTS:
        raise TypeError(f"An output must hold from 1 to {MAX_OUTPUTS:,} numbers: {given!r:.200}")
    if known is not None and layout != known:
        if (tree, layout.shapes) != (known.tree, known.shapes):
            raise TypeError(
                f"Earlier outputs had the form {_form(known)}, and this has {_form(layout)}. "
                "Every point must have outputs of the same form. A field that is None in the "
                "first outputs is no output, so mark a run that failed only in part with NaN. "
                "To take only some columns of a file, name them in `columns`."
            )
        if any(map(bool.__gt__, is_complex, known.is_complex)):
            raise TypeError("Earlier outputs were real. Return a complex type at every point.")
        layout = dataclasses.replace(layout, is_complex=known.is_complex)
    parts = [
        part.reshape(len(part), -1)
        for column, has_two_parts in zip(columns, layout.is_complex, strict=True)
        for part in ((column.cells.real, column.cells.imag) if has_two_parts else (column.cells,))
    ]
    return np.concatenate(parts, axis=1, dtype=np.float64), layout


def _in_earlier_form(table: Any, known: Layout) -> Any:
    """Give each column its earlier axes, and one of nothing but failures its earlier structure."""

    def fit(column: Column, earlier: Any) -> Any:
        cells, is_leaf = column.cells, isinstance(earlier, int)
        if cells.ndim == 1 and not np.isfinite(cells).any():
            return jax.tree.map(lambda leaf: failures(leaf, len(cells)), earlier)
        axes = known.axes[earlier] if is_leaf and known.axes else ()
        return Column(align(cells, column.axes, axes), axes=axes or column.axes)

    def failures(leaf: int, count: int) -> Column:
        axes = known.axes[leaf] if known.axes else ()
        return Column(np.full((count, *known.shapes[leaf]), np.nan), axes=axes)

    try:
        return jax.tree.map(fit, table, _numbered_leaves(known))
    except ValueError:  # The structures differ in more than that, which the caller reports.
        return table


def _match_lone_name(columns: Any, known: Layout | None) -> tuple[Any, str | None]:
    """Match a single named column with a dict of that one name, in either order of arrival."""
    name = columns.name if isinstance(columns, Column) else None
    if known is None:
        return columns, name
    if name and known.tree == jax.tree.structure({name: 0}):
        return {name: columns}, None
    if isinstance(columns, dict) and [*columns] == [known.name]:
        return columns[known.name], known.name
    if name and known.name not in (None, name):
        raise TypeError(
            f"Earlier values were called {known.name!r}, and these are called {name!r}. If they "
            f"are the same output, call them {known.name!r} too."
        )
    return columns, known.name or name


def _numeric(column: Column, name: Any = None) -> Column:
    """Return the column as an array of numbers. Text is read only if the column has a `name`."""
    cells = column.cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biufc":
        return Column(_widest(cells), axes=column.axes, name=column.name)
    if all(isinstance(cell, float | int) for cell in cells):
        return Column(np.array(cells, np.float64), name=column.name)
    read = [_numeric_cell(cell, name) for cell in cells]
    axes = next((own for _, own in read if own), ())
    arrays = [None if is_missing(array) else align(array, own, axes) for array, own in read]
    shapes = {array.shape for array in arrays if array is not None} or {()}
    if len(shapes) > 1:
        raise TypeError("Every point must have outputs of the same shape.")
    names = {cell.name for cell in cells if is_data_array(cell) and isinstance(cell.name, str)}
    if len(names) > 1:
        raise TypeError(f"One output has the names {sorted(names)!r:.200}. Give it a single name.")
    failed = np.full(shapes.pop(), np.nan)
    stacked = np.stack([failed if array is None else array for array in arrays])
    return Column(stacked, axes=axes or column.axes, name=column.name or next(iter(names), None))


def _numeric_cell(cell: Any, name: Any) -> tuple[np.ndarray, Axes]:
    array, axes = array_and_axes(cell)
    if array.dtype.kind not in "biufc":
        array = np.array([_number(each, name) for each in array.flat]).reshape(array.shape)
    return _widest(array), axes


def _number(cell: Any, name: Any) -> complex:
    if is_missing(cell):
        return np.nan
    if isinstance(cell, complex | np.complexfloating):
        return complex(cell)
    if isinstance(cell, numbers.Number | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)  # type: ignore[arg-type]
    if getattr(cell, "shape", None) == () and np.asarray(cell).dtype.kind in "biufc":
        return cell.item()
    if name is None:
        raise TypeError(
            f"Values must be numbers, not {cell!r:.200}. Convert text with `float`, and gather "
            "several outputs in an array or a dict."
        )
    if isinstance(cell, str):
        if cell.strip().lower() in _TEXT_FOR_MISSING:
            return np.nan
        if (number := as_float(cell)) is not None:
            return number
    raise TypeError(
        f"Values must be numbers, but {name!r} holds {cell!r:.100}. Leave out what is no output, "
        "mark a failed run with None, and call a column of ids `id`."
    )


def _widest(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, np.complex128 if array.dtype.kind == "c" else np.float64)


def _check_length(length: int, count: int) -> None:
    if length and not count:
        raise ValueError("No points are waiting for values. Call `ask` first.")
    if length != count:
        raise ValueError(
            f"There are {count:,} points, but {length:,} values. Give one for each point, along "
            "the first axis. To tell a study of only some points, pass their `ids`."
        )


def _numbered_leaves(layout: Layout | None) -> Any:
    """Return the pytree of the outputs, with each leaf's number in its place."""
    return layout and jax.tree.unflatten(layout.tree, range(len(layout.shapes)))


def _shapes(leaves: list[Column]) -> tuple[tuple[int, ...], ...]:
    return tuple(leaf.cells.shape[1:] for leaf in leaves)


def _form(layout: Layout) -> str:
    return str(jax.tree.unflatten(layout.tree, [f"shape {shape}" for shape in layout.shapes]))
