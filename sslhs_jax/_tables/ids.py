"""Which point each row of values belongs to. `locate` is the rule."""

import collections
import dataclasses
import itertools
import math
import numbers
import re
from collections.abc import Container, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Inexact

from .axes import is_pandas

TOO_MANY_FOR_CHANCE = 8
"""Fewer values than this may look like ids by accident."""

_ID_NAMES = ("id", "ids", "point_id")
_JOB = r"(job|run|task|trial)"
_JOB_COLUMN = re.compile(rf"{_JOB}[_ ]?(id|name|number)?|(sample|case)[_ ]?id", re.IGNORECASE)
_JOB_NAME = re.compile(rf"(?<![a-z])({_JOB}|id|sample|case|point)(?![a-z])", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Index:
    """The labels of some rows."""

    labels: Sequence[Any]
    name: Any = None
    is_of_a_table: bool = False

    @property
    def is_default(self) -> bool:
        """Whether these are the labels that pandas gives to rows that have none."""
        return self.name is None and self.labels == range(len(self.labels))

    @property
    def is_bare(self) -> bool:
        """Whether these are nameless integers, as pandas' row numbers are after any sort or cut."""
        return self.name is None and not isinstance(self.labels[0], str | float)

    def texts(self) -> list[str]:
        """Return the labels in a form to compare, since a null is not equal to itself."""
        return list(map(repr, self.labels))


@dataclasses.dataclass(frozen=True)
class Asked:
    """The points that rows without labels belong to, in order.

    They are the pending ones, or those that the user named, or the rows of a vectorized call.
    """

    ids: list[int]
    source: Literal["pending", "named", "call"]
    existing: Container[int]
    index: Index | None = None
    """The row labels of the column, or the argument `ids`, that named the points."""


def locate(index: Index | None, asked: Asked) -> list[int] | None:
    """Return the id of each row, or None if the rows are in the order of `asked`.

    Labels that are called `id` are followed. Any others leave the rows in order unless they show
    that rows were moved. Moved rows follow labels that can only be ids, and are otherwise refused.
    """
    if index is None or index.is_default or (asked.index and index.texts() == asked.index.texts()):
        return None
    if _agrees_where_present(index.labels, asked.ids):
        return asked.ids if is_id_name(index.name) else None
    found = numbers_in(index.labels)
    if is_id_name(index.name):
        if asked.source == "call" and found and _is_sorted(found):
            return None  # The model numbers its runs in its own way.
        if fault := _fault_as_ids(found, asked):
            raise ValueError(
                f"{fault} The labels `{index.name}` are {_shown(index.labels)}. If they are an "
                "output, give it another name."
            )
        return found
    if not _shows_moved_rows(index, found, asked):
        return None
    if found and not _fault_as_ids(found, asked) and not _may_be_row_numbers(index, found, asked):
        return found
    remedy = (
        "If they number the points of the call from 0, return `.sort_index()`."
        if asked.source == "call"
        else 'If they are ids, call them `id`, as with `.rename_axis("id")` in pandas. Or tell a '
        "table that has an `id` column, or plain values with the id of each row in `ids`."
    )
    raise ValueError(
        f"The labels {_shown(index.labels)} leave open which point each row belongs to, since rows "
        f"may have been reordered or left out. {remedy} If the order is right, drop the labels "
        "with `.to_numpy()`, or with `.reset_index(drop=True)` in pandas."
    )


def _shows_moved_rows(index: Index, found: list[int] | None, asked: Asked) -> bool:
    """Whether labels cast doubt on the order of their rows. `found` holds them as whole numbers."""
    labels, count = index.labels, len(asked.ids)
    if found is None:
        if asked.source != "call":
            return asked.source == "pending"
        # Distinct floats in order show that `groupby` or the like sorted the rows by an input.
        is_many = len(set(labels)) == len(labels) >= TOO_MANY_FOR_CHANCE
        return is_many and all(isinstance(label, float) for label in labels) and _is_sorted(labels)
    if asked.source == "named":
        # A sorted table has shuffled row numbers. If `ids` was cut from it, that is shuffled too.
        are_row_numbers = index.is_of_a_table and index.is_bare and max(found) < count
        if sorted(found) == sorted(asked.ids) and not are_row_numbers:
            return True
        return _is_shuffled_range(found) and _is_sorted(asked.ids)
    # A model that looks values up keeps the keys of its own data, which repeat among many rows.
    is_few = len(found) < TOO_MANY_FOR_CHANCE and not _is_shuffled_range(found)
    if asked.source == "call" and (is_few or len(set(found)) < len(found)):
        return False
    # Tables that were joined each count their rows from 0.
    counts_rows = all(now in (0, before + 1) for before, now in itertools.pairwise([-1, *found]))
    return len(found) != count or not (_is_sorted(found) or counts_rows)


def _may_be_row_numbers(index: Index, found: list[int], asked: Asked) -> bool:
    """Whether labels that are valid ids may also be row numbers, which would mean other points."""
    count = len(asked.ids)
    if asked.source == "named":  # The rows may be a part of a longer table.
        is_slice = isinstance(index.labels, range) and _is_sorted(found)
        return index.is_bare and (index.is_of_a_table or is_slice or max(found) < count)
    if max(found) >= count:
        return False
    # A table may have come from a file in any order, and a few lookups may differ by chance.
    is_few_lookups = asked.source == "call" and count < TOO_MANY_FOR_CHANCE
    has_unknown_order = index.is_bare and (index.is_of_a_table or is_few_lookups)
    return has_unknown_order or any(asked.ids[number] != number for number in found)


def _fault_as_ids(found: list[int] | None, asked: Asked) -> str | None:
    """Say why these numbers are not the ids of the rows, or return None if they can be."""
    if found is None:
        return "Each row needs a whole number as its id, even that of a failed run."
    if asked.source == "named" and sorted(found) != sorted(asked.ids):
        return f"The values have other ids than `ids`, which is {_shown(asked.ids)}. Give only one."
    if unknown := [id_ for id_ in found if id_ not in asked.existing]:
        origin = "the rows' numbers, from 0" if asked.source == "call" else "those of `study.ids`"
        return f"No point has the id {unknown[0]}. Ids must be {origin}."
    if len(set(found)) < len(found):
        repeated = collections.Counter(found).most_common(1)[0][0]
        return f"The id {repeated} is repeated. Give each point one row, with a column per output."
    return None


def check_same_order(indexes: list[Index | None], asked: Asked) -> None:
    """Columns that go by position must not have the same labels in different orders."""
    labelled = [each for each in indexes if each and not (asked.index and each.is_default)]
    for index in labelled:
        first = asked.index or labelled[0]
        own, other = index.texts(), first.texts()
        if own != other and sorted(own) == sorted(other):
            raise ValueError(
                f"One column is labelled {_shown(index.labels)}, and another column or `ids` is "
                f"labelled {_shown(first.labels)}. Was one sorted alone? Tell one table with an "
                "`id` column, or `.to_numpy()` to go by position."
            )


def check_for_stray_ids(rows: Inexact[np.ndarray, "count outputs"], ids: list[int]) -> None:
    """Refuse an output that looks like a shuffled column of ids which lacks its name."""
    if len(ids) < TOO_MANY_FOR_CHANCE or rows.shape[1] < 2:
        return
    for output in rows.T[(rows == np.round(rows)).all(0)].real:
        if (output != ids).any() and ((np.sort(output) == ids).all() or _is_shuffled_range(output)):
            raise ValueError(
                f"One output, which starts with {output[0]:.0f}, {output[1]:.0f}, seems to number "
                "the points, out of order. If it holds their ids, pass it as `ids`, or as a column "
                "called `id`. If the rows are in the order of `ask`, pass `ids=study.ids`."
            )


# Where labels come from: the argument `ids`, a pandas index, the keys of a dict, or a column.


def read_ids(ids: Any, existing: Container[int]) -> Asked:
    # NumPy takes a generator, or a dict's keys, for one object. A set has no order.
    is_lazy = not np.ndim(ids) and np.iterable(ids) and not isinstance(ids, str | set | frozenset)
    array = np.atleast_1d(np.asarray(list(ids) if is_lazy else ids))
    found = numbers_in(array.tolist()) if array.ndim == 1 else None
    if found is None:
        raise TypeError(f"`ids` must be whole numbers from `study.ids`, not {ids!r:.200}.")
    if fault := _fault_as_ids(found, Asked([], "pending", existing)):
        raise ValueError(fault)
    return Asked(found, "named", existing, index_of(ids))


def index_of(series: Any) -> Index | None:
    if not is_pandas(series):
        return None
    index = series.index
    if index.nlevels > 1:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        named = [level for level in levels if is_id_name(level.name)]
        unique = [level for level in levels if level.is_unique]
        index = next(iter(named or (unique if len(unique) == 1 else [])), index)
    is_range = hasattr(index, "step")
    labels = range(index.start, index.stop, index.step) if is_range else index.tolist()
    return Index(labels, index.name, series.name is not None)


def index_of_keys(keys: list[Any], asked: Asked) -> Index | None:
    """Return the keys of a dict as labels of points, if they can be that."""
    if not (found := numbers_in(keys)):
        return None
    if _whole_number(keys[0]) is not None:
        return Index(keys, "id")
    # Outputs have numbered names too, such as `y1`.
    names_every_point = len(keys) > 1 and sorted(found) == sorted(asked.ids)
    return Index(keys, "key") if names_every_point or _JOB_NAME.search(keys[0]) else None


def is_id_name(name: Any) -> bool:
    # A spreadsheet starts its first header with a byte order mark.
    return isinstance(name, str) and name.strip("\ufeff #").lower() in _ID_NAMES


def is_label_name(name: Any) -> bool:
    return is_id_name(name) or (isinstance(name, str) and bool(_JOB_COLUMN.fullmatch(name.strip())))


def holds_labels(index: Index, asked: Asked) -> bool:
    """Tell a column of ids from an output that merely has such a name."""
    present = [x for x in index.labels if not (is_missing(x) or (isinstance(x, str) and not x))]
    if not (found := numbers_in(present)):
        return False
    known = sum(number in asked.existing for number in found)
    # Text such as `job_7` cannot be an output.
    if _whole_number(present[0]) is None or known == len(set(found)) == len(found):
        return True
    # A column of ids with a few mistakes must be refused later, and not pass for an output.
    is_mostly_distinct = len(found) >= TOO_MANY_FOR_CHANCE and len(set(found)) > len(found) / 2
    is_overruled = asked.source == "named" and known < 2
    return is_id_name(index.name) and is_mostly_distinct and not is_overruled


# Labels as numbers.


def numbers_in(labels: Sequence[Any]) -> list[int] | None:
    """Read whole numbers of any type, or the one number that varies among names like `job_7`."""
    whole = [_whole_number(label) for label in labels]
    if None not in whole:
        return [number for number in whole if number is not None]
    if not all(isinstance(label, str) and as_float(label) is None for label in labels):
        return None
    pieces = [re.split(r"(\d+)", re.sub(r"\.[A-Za-z]\w*$", "", label)) for label in labels]
    if len({tuple(each[::2]) for each in pieces}) > 1:
        return None
    fields = list(zip(*(each[1::2] for each in pieces), strict=True))
    varying = [field for field in fields if len(set(field)) > 1] or fields
    return [*map(int, varying[0])] if len(varying) == 1 else None


def is_missing(cell: Any) -> bool:
    """Whether this is None, or another library's null, or a lone NaN or infinity."""
    if isinstance(cell, float):
        return not math.isfinite(cell)
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return True
    kind = getattr(getattr(cell, "dtype", None), "kind", None)
    return kind == "f" and getattr(cell, "shape", None) == () and not np.isfinite(cell)


def _agrees_where_present(labels: Sequence[Any], ids: list[int]) -> bool:
    """Whether the labels are `ids` in order, apart from failed runs, which may have no label."""
    if len(labels) != len(ids):
        return False
    present = [row for row, label in enumerate(labels) if not is_missing(label)]
    return numbers_in([labels[row] for row in present]) == [ids[row] for row in present]


def _is_sorted(found: Sequence[float]) -> bool:
    return all(before <= after for before, after in itertools.pairwise(found))


def _is_shuffled_range(found: Sequence[float]) -> bool:
    """Whether these are consecutive numbers, out of order."""
    return not _is_sorted(found) and bool((np.diff(np.sort(found)) == 1).all())


def _whole_number(label: Any) -> int | None:
    if isinstance(label, str):
        label = as_float(label)
    elif getattr(label, "shape", None) == ():
        label = label.item()
    if isinstance(label, bool) or not isinstance(label, numbers.Real):
        return None
    return int(float(label)) if float(label).is_integer() else None


def as_float(text: str) -> float | None:
    try:
        return None if "_" in text else float(text)  # Python would read `12_3` as 123.
    except ValueError:
        return None


def _shown(labels: Sequence[Any]) -> str:
    return ", ".join(f"{label!r:.20}" for label in labels[:3]) + ", ..." * (len(labels) > 3)
