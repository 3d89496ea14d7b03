"""Rows, tables and dicts of values as one form: a pytree of columns, each row with its id.

The pytree's dicts are OrderedDicts, so that JAX keeps the order in which the outputs came.
Throughout, `form` is the pytree of the outputs that were told earlier, or None if there are none.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import jax
import numpy as np

from .containers import (
    Column,
    Index,
    as_dict,
    as_record,
    column_of,
    columns_of,
    index_of_rows,
    is_id_name,
    is_missing,
    is_table,
)
from .ids import (
    TOO_MANY_FOR_CHANCE,
    Asked,
    check_same_order,
    holds_labels,
    index_of_keys,
    is_label_name,
    locate,
    numbers_in,
)


def transpose(rows: list[Any]) -> Any:
    """Turn a list of pytrees into a pytree of columns. A failed run fits any structure."""
    opened = [_open(row) for row in rows]
    if not any(opened):
        return Column(rows)
    trees = {
        each and each[1] for each, row in zip(opened, rows, strict=True) if not is_missing(row)
    }
    if len(trees) > 1:
        forms = " and ".join(sorted(str(tree or "an array") for tree in trees)[:2])
        raise TypeError(
            f"Every point must have outputs of the same form, not {forms}. "
            "Mark what is missing with None."
        )
    tree: Any = trees.pop()
    parts = [[None] * tree.num_leaves if each is None else each[0] for each in opened]
    first = next(row for row, each in zip(rows, opened, strict=True) if each)
    return _close(first, tree, [transpose(list(part)) for part in zip(*parts, strict=True)])


def as_columns(values: Any, asked: Asked, form: Any) -> Any:
    """Return the outputs at many points, in any container, as a pytree of columns."""
    if isinstance(values, Iterator | ValuesView):
        values = list(values)
    if type(values) is tuple and all(np.isscalar(each) or is_missing(each) for each in values):
        values = list(values)
    if isinstance(values, list):
        return _with_index(_of_rows(values, form), index_of_rows(values, asked.ids))
    return _of_columns(values, asked, form)


def with_ids(columns: Any, asked: Asked, form: Any) -> Any:
    """Set the `ids` of each column. A column of ids is no output, and labels those beside it."""
    if isinstance(columns, Column):
        index = columns.index
        if index is None and isinstance(columns.cells, list):
            index = index_of_rows(columns.cells, asked.ids)
        return dataclasses.replace(columns, index=index, ids=locate(index, asked))
    if indexes := _label_columns(columns, asked, form):
        index = min(indexes, key=lambda index: (index.name != "id", not is_id_name(index.name)))
        ids = locate(index, asked) or asked.ids
        asked = Asked(ids, "named", asked.existing, columns[index.name].index)
        taken = {index.name for index in indexes}
        columns = OrderedDict(item for item in columns.items() if item[0] not in taken)
    if (opened := _open(columns)) is None:
        return columns
    pairs = zip(opened[0], _forms(columns, form, len(opened[0])), strict=True)
    placed = _close(columns, opened[1], [with_ids(part, asked, form) for part, form in pairs])
    if not indexes:
        return placed
    check_same_order([each.index for each in jax.tree.leaves(placed) if not each.ids], asked)
    return jax.tree.map(lambda each: dataclasses.replace(each, ids=each.ids or asked.ids), placed)


def without_blanks(columns: Any, form: Any) -> Any:
    """Drop fields that have only ever been None beside numbers, such as an error message."""
    named, tree = jax.tree.flatten_with_path(columns)
    blank = {path for path, column in named if _is_blank(column.cells)}
    if not blank:
        return columns
    if form is not None:
        earlier = jax.tree.leaves_with_path(form, is_leaf=lambda part: part is None)
        blank &= {path for path, part in earlier if part is None}
    elif all(all(map(is_missing, column.cells)) for _, column in named):
        return columns
    return jax.tree.unflatten(tree, [None if path in blank else column for path, column in named])


def _is_blank(cells: Any) -> bool:
    return isinstance(cells, list) and all(cell is None for cell in cells)


def _label_columns(columns: Any, asked: Asked, form: Any) -> list[Index]:
    """Return the columns of a dict that hold ids or job names."""
    if not isinstance(columns, dict) or len(columns) < 2:
        return []
    indexes = [
        Index(np.asarray(column.cells, object).tolist(), name)
        for name, column in columns.items()
        if is_label_name(name) and isinstance(column, Column)
    ]
    if form is None:
        indexes = [index for index in indexes if np.ndim(index.labels) == 1]
        return [index for index in indexes if holds_labels(index, asked)]
    return [index for index in indexes if not (isinstance(form, dict) and index.name in form)]


def _of_rows(rows: list[Any], form: Any) -> Any:
    """Read one output for each point. A list is a vector, unless earlier outputs were pytrees."""
    is_array = form is None or jax.tree_util.all_leaves([form])
    if form is None or not is_array:
        rows = [*map(as_record, rows)]
    if is_array and not any(_open(row) for row in rows if not isinstance(row, list)):
        return Column(rows)
    return transpose(rows)


def _of_columns(values: Any, asked: Asked, form: Any) -> Any:
    """Read a table, an array, `{id: value}`, or a pytree of these."""
    if values is None or isinstance(values, Column):
        return values or Column([None])
    if is_table(values):
        return _of_parts(columns_of(values), asked, form)
    values = as_dict(values)
    if isinstance(values, dict) and (index := _keys_as_index(values, asked, form)):
        return _with_index(_of_rows(list(values.values()), form), index)
    if isinstance(values, list):
        return transpose(values) if _holds_dicts(values) else Column(values)
    if _open(values) is not None:
        return _of_parts(values, asked, form)
    column = column_of(values)
    if column.cells.dtype == object and _holds_dicts(column.cells):
        return _with_index(transpose(list(column.cells)), column.index)
    return column


def _of_parts(values: Any, asked: Asked, form: Any) -> Any:
    opened = _open(values)
    assert opened is not None
    parts, tree = opened
    pairs = zip(parts, _forms(values, form, len(parts)), strict=True)
    return _close(values, tree, [_of_columns(part, asked, form) for part, form in pairs])


def _forms(node: Any, form: Any, count: int) -> list[Any]:
    """Return what earlier outputs had in the place of each part of `node`."""
    if isinstance(node, dict):
        return [form.get(name) if isinstance(form, dict) else None for name in sorted(node)]
    return list(form) if isinstance(form, list | tuple) and len(form) == count else [None] * count


def _keys_as_index(values: dict[Any, Any], asked: Asked, form: Any) -> Index | None:
    """Tell `{id: value}` from `{output: column}`, either of which may have numbers for keys."""
    index = index_of_keys(list(values), asked)
    if index is None or (isinstance(form, dict) and form.keys() == values.keys()):
        return None
    if form is not None:
        return index
    count = len(asked.ids)
    names_every_point = sorted(numbers_in(index.labels) or []) == sorted(asked.ids)
    if not _is_column(tuple(values.values()), count):
        return index if count > 1 or names_every_point else None
    if names_every_point and count >= TOO_MANY_FOR_CHANCE and asked.source != "call":
        raise ValueError(
            f"This dict has {count:,} entries of {count:,} numbers, so its keys may be ids or "
            "outputs. If they are ids, tell `list(values.values())` with `ids=list(values)`. If "
            "they are outputs, tell `pandas.DataFrame(values)`, or a dict for each point."
        )
    return None


def _is_column(values: Any, count: int) -> bool:
    if not isinstance(values, list) and (opened := _open(values)) is not None:
        return all(_is_column(part, count) for part in opened[0])
    is_sized = np.iterable(values) and not isinstance(values, str)
    return is_sized and len(values) == count


def _open(node: Any) -> tuple[list[Any], Any] | None:
    """Return the parts of a container and its structure, or None for anything else."""
    if node is None or isinstance(node, float | str):
        return None
    node = as_dict(node)
    if isinstance(node, list | tuple):
        node = list(node) if isinstance(node, list) else tuple(node)
    if isinstance(node, dict) and not all(isinstance(name, str | int) for name in node):
        raise TypeError(f"The keys of an output must be strings or integers: {list(node)!r:.200}")
    parts, tree = jax.tree.flatten(node, is_leaf=lambda part: part is not node)
    return None if parts and parts[0] is node else (parts, tree)


def _close(node: Any, tree: Any, parts: list[Any]) -> Any:
    """Undo `_open(node)`, with other parts."""
    closed = jax.tree.unflatten(tree, parts)
    if not isinstance(closed, dict):
        return closed
    return OrderedDict((name, closed[name]) for name in as_dict(node))


def _holds_dicts(cells: Any) -> bool:
    return any(isinstance(cell, Mapping) for cell in cells)


def _with_index(columns: Any, index: Index | None) -> Any:
    return jax.tree.map(lambda column: dataclasses.replace(column, index=index), columns)
