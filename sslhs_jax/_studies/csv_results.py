"""What each column of a results file is: ids, an input, an output, or none of these."""

import re
import warnings
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from .._model.outputs import Layout, reordered
from .._results.printing import components, label_of
from .._tables.containers import Column
from .._tables.csv_files import Sheet
from .._tables.ids import (
    TOO_MANY_FOR_CHANCE,
    Asked,
    Index,
    check_for_stray_ids,
    holds_labels,
    is_id_name,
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
    """The outputs, as a pytree of `Column`s."""
    ran: Bool[np.ndarray, " rows"]
    substituted: Bool[np.ndarray, " rows"]

    def values_at(self, rows: Bool[np.ndarray, " rows"]) -> Any:
        return jax.tree.map(lambda each: Column(each.cells[rows], name=each.name), self.values)


def headers(inputs: Sequence[str], layout: Layout | None) -> list[str]:
    """Name the columns of a study's table: the ids, each input, each output, and a flag."""
    parts = () if layout is None else components([_positions(layout)], 0)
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
    _, *names, flag = (name.strip() for name in headers(labels, layout))
    names = [_in_file(sheet, name) for name in names]
    input_names, wanted = names[: len(labels)], names[len(labels) :]
    key, ids = _ids(sheet, names, pending)
    others = [name for name in sheet.columns if name != key]
    inputs = {axis: name for axis, name in enumerate(input_names) if name in others}
    if chosen is None:
        earlier = [_in_file(sheet, layout.name)] if layout and layout.name else wanted
        free = [name for name in others if name not in (flag, *inputs.values())]
        # The file may spell an input's name in another case.
        spellings = {_as_in_r(str(name)).casefold(): name for name in free if name not in earlier}
        for axis, label in enumerate(input_names):
            found = None if axis in inputs else spellings.get(_as_in_r(label).casefold())
            if isinstance(found, str) and _holds_input(sheet, found, ids, ledger, labels, axis):
                inputs[axis] = found
        free = [name for name in free if name not in inputs.values()]
        outputs = _outputs(sheet, free, key, earlier, pending)
    else:
        chosen = [chosen] if isinstance(chosen, str) else chosen
        outputs = [name for name in chosen if name != key]
        if absent := [name for name in outputs if name not in others]:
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
        {axis: numbers[name] for axis, name in inputs.items()},
        _as_table(columns, wanted, layout, has_flag),
        np.isfinite(table).all(1),
        numbers[flag] == 1 if has_flag else np.zeros(len(ids), bool),
    )


def _in_file(sheet: Sheet, name: str) -> str:
    """Return the name that R would give to this column, if the file has only that."""
    return _as_in_r(name) if name not in sheet.columns and _as_in_r(name) in sheet.columns else name


def _as_in_r(name: str) -> str:
    """R's `read.csv` turns `y[0]` into `y.0.`."""
    return re.sub(r"\W", ".", name)


def _holds_input(
    sheet: Sheet, name: str, ids: list[int], ledger: Ledger, labels: Sequence[str], axis: int
) -> bool:
    """Whether a column `RATE` holds the input `rate`. An input `t` may well have an output `T`."""
    rows = [row for row, id_ in enumerate(ids) if id_ in ledger.entries]
    if not rows or sheet.is_text(name):
        return False
    asked = ledger.points([ids[row] for row in rows], len(labels))[:, axis]
    if agrees_with_points(sheet.numbers([name])[name][rows], asked).all():
        return True
    warnings.warn(
        f"{sheet.path}: the column {name!r} does not hold the input {labels[axis]!r} as it was "
        "asked, so it counts as an output. If it is one, name the outputs in `columns`.",
        stacklevel=4,
    )
    return False


def agrees_with_points(
    given: Float[np.ndarray, " rows"], asked: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Compare one input's column with the points that were asked. An empty cell agrees."""
    # Rounding grows with a number's size, and a lone point has no range.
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
    found = numbers_in(sheet.columns[key])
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
        return [name for name in free if any(sheet.columns[name])] or free
    named = [name for name in free if isinstance(name, str)]
    before_ids = [*sheet.columns][: [*sheet.columns].index(key)]

    def is_no_output(name: str) -> bool:
        cells = sheet.columns[name]
        counts_rows = name in _ROW_NUMBERS and name in before_ids and all(map(str.isdigit, cells))
        is_label = is_label_name(name) and (wanted or holds_labels(Index(cells, name), asked))
        return bool(counts_rows or is_label or (sheet.is_text(name) and not sheet.is_empty(name)))

    outputs = [name for name in named if name in wanted or not is_no_output(name)]
    empty = [name for name in outputs if name not in wanted and sheet.is_empty(name)]
    # Before any output, nothing says whether empty columns are remarks or outputs that failed.
    if empty == outputs or (not wanted and len(sheet.columns[key]) < TOO_MANY_FOR_CHANCE):
        return outputs or named  # Reading text as numbers raises an error that names the cell.
    if not wanted and (
        empty := [x for x in empty if "nan" not in " ".join(sheet.columns[x]).lower()]
    ):
        warnings.warn(
            f"{sheet.path}: the columns {empty} hold no numbers, so they are no outputs. "
            "To choose the outputs yourself, name them in `columns`.",
            stacklevel=4,
        )
    return [name for name in outputs if name not in empty]


def _as_table(
    columns: dict[Any, Shaped[np.ndarray, " rows"]],
    wanted: list[str],
    layout: Layout | None,
    is_own_table: bool,
) -> Any:
    """Give the columns the form of earlier outputs if their names match. `tell` refuses others."""
    (name, first), *others = columns.items()
    if not isinstance(name, str):
        return Column(np.array([*columns.values()]).T if others else first)
    is_bare = layout is None or (wanted == ["value"] and not layout.orders)
    if layout is None or is_bare or columns.keys() != set(wanted):
        if others:
            return OrderedDict((name, Column(cells)) for name, cells in columns.items())
        # A study's own table calls a lone output `value`, under whatever name that came.
        return Column(first, name=None if is_bare and is_own_table and name == "value" else name)
    table = np.array([columns[name] for name in wanted]).T
    parts = (table[:, positions] for positions in jax.tree.leaves(_positions(layout)))
    pairs = zip(parts, layout.is_complex, strict=True)
    leaves = [part if is_complex or part.imag.any() else part.real for part, is_complex in pairs]
    return jax.tree.unflatten(layout.tree, map(Column, leaves))


def _positions(layout: Layout) -> Any:
    """Return the output, with the number of its column in the place of each component."""
    leaves = [np.empty(shape, int) for shape in layout.shapes]
    output, start = layout.in_order(jax.tree.unflatten(layout.tree, leaves)), 0
    for leaf in jax.tree.leaves(reordered(output, layout.orders, OrderedDict)):
        leaf[...] = start + np.arange(leaf.size).reshape(leaf.shape)
        start += leaf.size
    return output
