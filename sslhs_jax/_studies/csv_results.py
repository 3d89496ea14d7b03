"""What each column of a results file is: ids, an input, an output, or none of these."""

import re
import warnings
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from .._model.outputs import Layout, key_orders, reordered
from .._results.printing import components, label_of
from .._tables.containers import Column, Index, is_id_name
from .._tables.csv_files import Sheet
from .._tables.ids import (
    TOO_MANY_FOR_CHANCE,
    Asked,
    check_for_stray_ids,
    holds_labels,
    is_label_name,
    numbers_in,
)
from .ledger import Ledger

_ROUNDING = 0.01  # Of an input's range. A spreadsheet may save only the digits that it shows.
_ROW_NUMBERS = ("index", "level_0", "X")
"""What pandas and R call old row numbers, which they put before the other columns."""


class Results(NamedTuple):
    ids: list[int]
    inputs: dict[int, Float[np.ndarray, " rows"]]
    """The columns of inputs that the file has, by their positions in a point."""
    values: Any
    """The outputs, in a form that `tell` takes."""
    ran: Bool[np.ndarray, " rows"]
    substituted: Bool[np.ndarray, " rows"]

    def values_at(self, rows: Bool[np.ndarray, " rows"]) -> Any:
        if isinstance(self.values, Column):
            return Column(self.values.cells[rows], name=self.values.name)
        parts = jax.tree.map(lambda column: Column(column[rows]), self.values)
        return reordered(parts, key_orders(self.values))


def headers(inputs: Sequence[str], layout: Layout | None) -> list[str]:
    """Name the columns of a study's table: the ids, each input, each output, and a flag."""
    parts = () if layout is None else components([_places(layout)], 0)
    outputs = [label_of(name) for name, _ in parts]
    unique: dict[str, None] = {}
    for name in ("id", *inputs, *outputs, "substituted"):
        while name in unique:
            name += "_"
        unique[name] = None
    return [*unique]


def read_results(
    sheet: Sheet,
    chosen: str | Sequence[str] | None,
    pending: Asked,
    labels: Sequence[str],
    layout: Layout | None,
    ledger: Ledger,
) -> Results:
    """Take the `chosen` columns for outputs, or else those that can be."""
    _, *names = (name.strip() for name in headers(labels, layout))
    *wanted, flag = names[len(labels) :]
    inputs = {place: _find(sheet, name) for place, name in enumerate(names[: len(labels)])}
    inputs = {place: name for place, name in inputs.items() if name in sheet.columns}
    key, ids = _ids(sheet, [*inputs.values(), *wanted], pending)
    inputs = {place: name for place, name in inputs.items() if name != key}
    if chosen is None:
        earlier = [layout.name] if layout and layout.name else wanted
        absent_inputs = {
            at: name for at, name in enumerate(names[: len(labels)]) if at not in inputs
        }
        taken = {key, flag, *inputs.values(), *earlier}
        inputs |= _inputs_in_another_case(sheet, absent_inputs, taken, ids, ledger, len(labels))
        free = [name for name in sheet.columns if name not in (key, flag, *inputs.values())]
        outputs = _outputs(sheet, free, key, earlier, pending)
    else:
        outputs = [chosen] if isinstance(chosen, str) else list(chosen)
        outputs = [name for name in outputs if name != key]
        if absent := [name for name in outputs if name not in sheet.columns]:
            raise ValueError(f"{sheet.path} has no column {absent[0]!r}, only {[*sheet.columns]}.")
    if not outputs:
        raise ValueError(f"{sheet.path} holds no outputs. Add a column of numbers for each.")
    has_flag = flag in sheet.columns and flag not in outputs
    numbers = sheet.numbers([*inputs.values(), *outputs, *[flag] * has_flag])
    columns = {name: numbers[name] for name in outputs}
    table = np.array([*columns.values()]).T
    if not is_id_name(key):
        check_for_stray_ids(table[np.argsort(ids)], pending.ids)
    return Results(
        ids,
        {place: numbers[name] for place, name in inputs.items()},
        _as_outputs(sheet, columns, wanted, layout, has_flag),
        np.isfinite(table).all(1),
        numbers[flag] == 1 if has_flag else np.zeros(len(ids), bool),
    )


def _find(sheet: Sheet, name: str) -> str:
    """Return the name under which the file may have this column."""
    return name if name in sheet.columns else _as_in_r(name)


def _as_in_r(name: str) -> str:
    """R's `read.csv` turns `y[0]` into `y.0.`."""
    return re.sub(r"\W", ".", name)


def _inputs_in_another_case(
    sheet: Sheet, absent: dict[int, str], taken: set[Any], ids: list[int], ledger: Ledger, dim: int
) -> dict[int, str]:
    """Find a column such as `RATE` for the input `rate`, if it holds the points that were asked.

    The name alone does not settle it, since an input `t` may well have an output `T`.
    """
    free = {_as_in_r(str(name)).casefold(): name for name in sheet.columns if name not in taken}
    candidates = {
        place: name
        for place, label in absent.items()
        if isinstance(name := free.get(_as_in_r(label).casefold()), str) and not sheet.is_text(name)
    }
    if not candidates or ledger.entries.keys().isdisjoint(ids):
        return {}
    is_asked = np.array([id_ in ledger.entries for id_ in ids])
    points, found = ledger.points(np.array(ids)[is_asked], dim), {}
    for place, name in candidates.items():
        label = absent[place]
        if agrees_with_points(sheet.numbers([name])[name][is_asked], points[:, place]).all():
            found[place] = name
        else:
            warnings.warn(
                f"{sheet.path}: the column {name!r} does not hold the input {label!r} as it was "
                "asked, so it counts as an output. If it is one, name the outputs in `columns`.",
                stacklevel=4,
            )
    return found


def agrees_with_points(
    given: Float[np.ndarray, " rows"], asked: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Compare one input's column with the points that were asked. An empty cell agrees."""
    return ~(np.abs(given - asked) > _ROUNDING * (np.ptp(asked) + np.abs(asked) / 10))


def _ids(sheet: Sheet, taken: list[str], pending: Asked) -> tuple[Any, list[int]]:
    """Return the column that names the points, and their ids. An input may be called `ID`."""
    named = [name for name in sheet.columns if is_id_name(name)]
    if named := ["id"] if "id" in named else [name for name in named if name not in taken] or named:
        if len(named) > 1:
            raise ValueError(f"{sheet.path}: any of {named} may hold the ids. Call that one `id`.")
        return named[0], sheet.ids(named[0])
    # Other labels may count rows or jobs, or be those of an earlier round.
    key = next(filter(is_label_name, sheet.columns), 0)
    found = numbers_in([cell for _, cell in sheet.columns[key]])
    if found is None or sorted(found) != pending.ids:
        column = f"the column {key!r}" if key else "its first column"
        raise ValueError(
            f"{sheet.path} has no header with a column called `id`, and {column} does not hold "
            "just the pending ids. Write each point's number in `study.ids` under a header such "
            "as `id,value`."
        )
    return key, found


def _outputs(sheet: Sheet, free: list[Any], key: Any, wanted: list[str], asked: Asked) -> list[Any]:
    """Choose the outputs among the `free` columns. `wanted` names the earlier outputs."""
    if not any(isinstance(name, str) for name in sheet.columns):
        return [name for name in free if any(cell for _, cell in sheet.columns[name])] or free
    before_ids = [*sheet.columns][: [*sheet.columns].index(key)]

    def may_be_output(name: Any) -> bool:
        index = Index([cell for _, cell in sheet.columns[name]], name)
        if name in _ROW_NUMBERS and name in before_ids and all(map(str.isdigit, index.labels)):
            return False
        is_label = is_label_name(name) and (wanted or holds_labels(index, asked))
        is_remark = sheet.is_text(name) and not sheet.is_empty(name)
        return isinstance(name, str) and not (is_label or is_remark)

    wanted = [_find(sheet, name) for name in wanted]
    outputs = [name for name in free if name in wanted or may_be_output(name)]
    empty = [name for name in outputs if name not in wanted and sheet.is_empty(name)]
    if not outputs:  # Reading the text columns as numbers will raise an error that names the cell.
        return [name for name in free if isinstance(name, str)]
    if len(empty) in (0, len(outputs)):
        return outputs
    if not wanted:  # Nothing says yet whether these are blank remarks, or outputs that failed.
        if len(sheet.columns[key]) < TOO_MANY_FOR_CHANCE:
            return outputs
        empty = [
            name for name in empty if all("nan" not in c.lower() for _, c in sheet.columns[name])
        ]
        if empty:
            warnings.warn(
                f"{sheet.path}: the columns {empty} hold no numbers, so they are no outputs. "
                "To choose the outputs yourself, name them in `columns`.",
                stacklevel=4,
            )
    return [name for name in outputs if name not in empty]


def _as_outputs(
    sheet: Sheet,
    columns: dict[Any, Shaped[np.ndarray, " rows"]],
    wanted: list[str],
    layout: Layout | None,
    is_own_table: bool,
) -> Any:
    """Give the columns the form of earlier outputs if their names match. `tell` refuses others."""
    (name, first), *others = columns.items()
    if not isinstance(name, str):
        return np.array([*columns.values()]).T if others else first
    if layout is None or (wanted == ["value"] and not layout.orders):
        # A study's own table calls a lone output `value`, under whatever name that came.
        is_nameless = is_own_table and name == "value"
        return columns if others else Column(first, name=None if is_nameless else name)
    wanted = [_find(sheet, name) for name in wanted]
    if columns.keys() != set(wanted):
        return columns if others else Column(first, name=name)
    table = np.array([columns[name] for name in wanted]).T
    parts = (table[:, places] for places in jax.tree.leaves(_places(layout)))
    pairs = zip(parts, layout.is_complex, strict=True)
    leaves = [part if is_complex or part.imag.any() else part.real for part, is_complex in pairs]
    return jax.tree.unflatten(layout.tree, leaves)


def _places(layout: Layout) -> Any:
    """Return the output, with the number of its column in the place of each component."""
    leaves = [np.empty(shape, int) for shape in layout.shapes]
    output, start = layout.in_order(jax.tree.unflatten(layout.tree, leaves)), 0
    for leaf in jax.tree.leaves(reordered(output, layout.orders, OrderedDict)):
        leaf[...] = start + np.arange(leaf.size).reshape(leaf.shape)
        start += leaf.size
    return output
