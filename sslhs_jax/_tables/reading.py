"""From what a simulator returns, or a user tells, to rows of real numbers."""

import contextlib
import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._model.outputs import MAX_OUTPUTS, Layout, as_plain, output_orders
from .columns import as_columns, transpose, with_ids, without_blanks
from .containers import Column, align, array_and_axes, is_missing, name_of_rows
from .ids import Asked, check_for_stray_ids, check_same_order

SURROGATE = "surrogate"

Rows = Float[np.ndarray, "count outputs"]

_TEXT_FOR_MISSING = ("", "na", "n/a", "null", "none")


def read_one(output: Any, known: Layout | None) -> tuple[Rows, Layout]:
    """Read the output at one point: a number, an array, or dicts, lists and tuples of them."""
    columns = without_blanks(transpose([output]), _numbered_leaves(known))
    return _lay_out(jax.tree.map(_numeric, columns), known, output)


def read_many(values: Any, count: int, known: Layout | None) -> tuple[Rows, Layout]:
    """Read the outputs of a vectorized call. Labels on its rows count the points from 0."""
    ids, rows, layout = read_told(values, Asked([*range(count)], "call", range(count)), known)
    _check_length(len(ids), count)
    return rows[np.argsort(ids)], layout


def read_told(values: Any, asked: Asked, known: Layout | None) -> tuple[list[int], Rows, Layout]:
    """Read a list of outputs, or columns whose first axis is points. Return each row's id too."""
    form = _numbered_leaves(known)
    columns = without_blanks(with_ids(as_columns(values, asked, form), asked, form), form)
    named, tree = jax.tree.flatten_with_path(columns)
    located = [column.ids for _, column in named]
    check_same_order([column.index for _, column in named if not column.ids], asked)
    ids = (located[0] if located else None) or asked.ids
    leaves = []
    for (path, column), own in zip(named, located, strict=True):
        _check_length(len(column.cells), len(own or asked.ids))
        # Text is read as numbers only under a name, which a CSV reader always supplies.
        leaf = _numeric(column, getattr(path[-1], "key", None) if path else None)
        if (own or asked.ids) != ids:
            leaf = dataclasses.replace(leaf, cells=leaf.cells[_order(own, ids, located, asked)])
        leaves.append(dataclasses.replace(leaf, name=column.name or leaf.name))
    rows, layout = _lay_out(jax.tree.unflatten(tree, leaves), known, values)
    if asked.source == "pending" and not any(located):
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


def _order(
    own: list[int] | None, ids: list[int], located: list[list[int] | None], asked: Asked
) -> list[int]:
    """Return the rows of one column in the order of the first."""
    if None in located and asked.source != "named":
        raise ValueError(
            "Some outputs are labelled with ids that are out of order, and others are in order or "
            "have no labels. Put them in one table with an `id` column."
        )
    rows = {id_: row for row, id_ in enumerate(own or asked.ids)}
    if rows.keys() != set(ids):
        raise ValueError(
            f"Only some outputs have a value for the id {min(rows.keys() ^ set(ids))}. Give every "
            "output for the same points, with None where a run failed."
        )
    return [rows[id_] for id_ in ids]


def _lay_out(columns: Any, known: Layout | None, given: Any) -> tuple[Rows, Layout]:
    """Flatten numeric columns into rows. Raise unless they fit the `known` earlier outputs."""
    columns, name = _match_lone_name(as_plain(columns), known)
    leaves, tree = jax.tree.flatten(columns)
    if known is not None and (tree, _shapes(leaves)) != (known.tree, known.shapes):
        leaves, tree = jax.tree.flatten(_widen_failures(columns, known))
    axes = tuple(leaf.axes for leaf in leaves)
    if known is not None and known.axes and tree == known.tree:
        pairs = zip(leaves, known.axes, strict=True)
        leaves = [Column(align(leaf.cells, leaf.axes, wanted)) for leaf, wanted in pairs]
        axes = tuple(wanted or own for wanted, own in zip(known.axes, axes, strict=True))
    is_complex = tuple(np.iscomplexobj(leaf.cells) for leaf in leaves)
    orders = output_orders(columns) if known is None else known.orders
    layout = Layout(tree, _shapes(leaves), is_complex, axes if any(axes) else (), orders, name)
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
        if any(map(bool.__gt__, layout.is_complex, known.is_complex)):
            raise TypeError("Earlier outputs were real. Return a complex type at every point.")
        layout = dataclasses.replace(layout, is_complex=known.is_complex)
    parts = [
        part.reshape(len(part), -1)
        for leaf, is_complex in zip(leaves, layout.is_complex, strict=True)
        for part in ((leaf.cells.real, leaf.cells.imag) if is_complex else (leaf.cells,))
    ]
    return np.concatenate(parts, axis=1, dtype=np.float64), layout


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


def _widen_failures(columns: Any, known: Layout) -> Any:
    """Give a column of nothing but failures the form that earlier outputs had in its place."""

    def widen(column: Column, leaves: Any) -> Any:
        cells = column.cells
        if cells.ndim > 1 or np.isfinite(cells).any():
            return column
        return jax.tree.map(
            lambda at: Column(np.full((len(cells), *known.shapes[at]), np.nan)), leaves
        )

    try:
        return jax.tree.map(widen, columns, _numbered_leaves(known))
    except ValueError:  # The forms differ in more than that, which the caller reports.
        return columns


def _numeric(column: Column, name: Any = None) -> Column:
    """Return the column as an array of numbers. Text is read only if the column has a `name`."""
    cells = column.cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biufc":
        return Column(_widest(cells), axes=column.axes)
    if all(isinstance(cell, float | int) for cell in cells):
        return Column(np.array(cells, np.float64))
    read = {row: _numeric_cell(cell, name) for row, cell in enumerate(cells)}
    arrays = {row: each for row, each in read.items() if not is_missing(each[0])}
    axes = next((own for _, own in arrays.values() if own), ())
    aligned = {row: align(array, own, axes) for row, (array, own) in arrays.items()}
    shapes = {array.shape for array in aligned.values()} or {()}
    if len(shapes) > 1:
        raise TypeError("Every point must have outputs of the same shape.")
    failed = np.full(shapes.pop(), np.nan)
    stacked = np.stack([aligned.get(row, failed) for row in read])
    return Column(stacked, axes=axes or column.axes, name=name_of_rows(cells))


def _numeric_cell(cell: Any, name: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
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
        with contextlib.suppress(ValueError):
            return float(cell.replace("_", " "))
    raise TypeError(
        f"Values must be numbers, but {name!r} holds {cell!r:.100}. Leave out what is no output, "
        "mark a failed run with None, and call a column of ids `id`."
    )


def _widest(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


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
