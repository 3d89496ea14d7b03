"""Which point each row of values belongs to. docs/guides/ask-and-tell.md lists the rules.

Labels that are called `id` are followed, and pandas' default row numbers go by position. Any other
labels may be ids, or the old row numbers of a table that was sorted. They are followed if only ids
explain them, and refused if the two readings would pair the rows differently.
"""

import dataclasses
import itertools
import numbers
import re
from collections.abc import Container, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Inexact

from .containers import Index, index_of, is_id_name, is_missing

TOO_MANY_FOR_CHANCE = 8
"""Fewer values than this may look like ids by accident."""

_JOB = r"(job|run|task|trial)"
_JOB_COLUMN = re.compile(rf"{_JOB}[_ ]?(id|name|number)?|(sample|case)[_ ]?id", re.IGNORECASE)
_JOB_NAME = re.compile(rf"(?<![a-z])({_JOB}|id|sample|case|point)(?![a-z])", re.IGNORECASE)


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


def read_ids(ids: Any, existing: Container[int]) -> Asked:
    """Read the argument `ids`."""
    # NumPy takes a generator, or a dict's keys, for one object. A set has no order.
    is_lazy = not np.ndim(ids) and np.iterable(ids) and not isinstance(ids, str | set | frozenset)
    array = np.atleast_1d(np.asarray(list(ids) if is_lazy else ids))
    found = numbers_in(array.tolist()) if array.ndim == 1 else None
    if found is None:
        raise TypeError(f"`ids` must be whole numbers from `study.ids`, not {ids!r:.200}.")
    return Asked(_checked(found, Asked([], "named", existing)), "named", existing, index_of(ids))


def numbers_in(labels: Sequence[Any]) -> list[int] | None:
    """Read whole numbers of any type, or the one number that varies among names like `job_7`."""
    whole = [_whole_number(label) for label in labels]
    if None not in whole:
        return [number for number in whole if number is not None]
    if not all(isinstance(label, str) and _as_float(label) is None for label in labels):
        return None
    pieces = [re.split(r"(\d+)", re.sub(r"\.[A-Za-z]\w*$", "", label)) for label in labels]
    if len({tuple(each[::2]) for each in pieces}) > 1:
        return None
    fields = list(zip(*(each[1::2] for each in pieces), strict=True))
    varying = [field for field in fields if len(set(field)) > 1] or fields
    return [*map(int, varying[0])] if len(varying) == 1 else None


def index_of_keys(keys: list[Any], asked: Asked) -> Index | None:
    """Return the keys of a dict as labels of points, if they can be that."""
    found = numbers_in(keys) if keys else None
    if found is None:
        return None
    if _whole_number(keys[0]) is not None:
        return Index(keys, "id")
    # Outputs have numbered names too, such as `y1`.
    names_every_point = len(keys) > 1 and sorted(found) == sorted(asked.ids)
    return Index(keys, "key") if names_every_point or _JOB_NAME.search(keys[0]) else None


def is_label_name(name: Any) -> bool:
    return is_id_name(name) or (isinstance(name, str) and bool(_JOB_COLUMN.fullmatch(name.strip())))


def holds_labels(index: Index, asked: Asked) -> bool:
    """Tell a column of ids from an output that merely has such a name."""
    present = [label for label in index.labels if not is_missing(label) and label != ""]
    found = numbers_in(present)
    if not found:
        return False
    if _whole_number(present[0]) is None:  # Text such as `job_7` cannot be an output.
        return True
    if len(set(found)) == len(found) and all(number in asked.existing for number in found):
        return True
    # A column of ids with a few mistakes must be refused later, and not pass for an output.
    is_mostly_distinct = len(found) >= TOO_MANY_FOR_CHANCE and len(set(found)) > len(found) / 2
    is_overruled = asked.source == "named" and sum(n in asked.existing for n in found) < 2
    return is_id_name(index.name) and is_mostly_distinct and not is_overruled


def locate(index: Index | None, asked: Asked) -> list[int] | None:
    """Return the id of each row, or None if the rows are in the order of `asked`."""
    if index is None or (asked.index and _same(index.labels, asked.index.labels)):
        return None
    if _agrees_where_present(index.labels, asked.ids):
        return asked.ids if is_id_name(index.name) else None
    found = numbers_in(index.labels)
    if is_id_name(index.name):
        return _follow_ids(index, found, asked)
    if _is_default_index(index):
        return None
    if asked.source == "named":
        return None if found is None else _reconcile(index, found, asked)
    if asked.source == "call" and _is_models_own(index.labels, found):
        return None
    if found is None:
        raise _ambiguous(
            index, asked, "are not ids, so they do not say which point a row belongs to"
        )
    return _infer(index, found, asked)


def check_same_order(indexes: list[Index | None], asked: Asked) -> None:
    """Columns that go by position must not have the same labels in different orders."""
    first = asked.index or next(filter(None, indexes), None)
    for index in filter(None, indexes):
        if (
            first is None
            or (asked.index and _is_default_index(index))
            or _same(index.labels, first.labels)
        ):
            continue
        if sorted(map(repr, index.labels)) == sorted(map(repr, first.labels)):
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


def _follow_ids(index: Index, found: list[int] | None, asked: Asked) -> list[int] | None:
    """Locate rows whose labels are called `id`. `found` holds the labels as whole numbers."""
    if found is None:
        raise ValueError(
            f"Each row needs a whole number as its `{index.name}`, even that of a failed run, but "
            f"they are {_shown(index.labels)}. If this is an output, give it another name."
        )
    if asked.source == "call" and _is_sorted(found):  # The model numbers its runs in its own way.
        return None
    if asked.source == "named" and sorted(found) != sorted(asked.ids):
        raise ValueError(
            f"The values are labelled with the ids {_shown(found)}, but `ids` is "
            f"{_shown(asked.ids)}. Leave out `ids`, or the labels. If `{index.name}` is an output, "
            "give it another name."
        )
    return _checked(found, asked)


def _reconcile(index: Index, found: list[int], asked: Asked) -> list[int] | None:
    """Locate rows whose labels may or may not be ids, when the user has passed `ids` too."""
    if sorted(found) == sorted(asked.ids):
        is_slice = isinstance(index.labels, range) and _is_sorted(found)
        may_be_row_numbers = index.is_of_a_table or is_slice or max(found) < len(found)
        if _was_set_by_user(index) or not may_be_row_numbers:
            return found
        if index.is_of_a_table and max(found) < len(found) and not _is_sorted(asked.ids):
            return None  # Both were cut from one reordered table.
        raise _ambiguous(
            index, asked, "have another order than `ids`, and may be ids or row numbers"
        )
    if _is_sorted(asked.ids) and _is_shuffled_range(found):
        raise _ambiguous(index, asked, "show that the rows were reordered, while `ids` is in order")
    return None


def _infer(index: Index, found: list[int], asked: Asked) -> list[int] | None:
    """Locate rows whose labels may or may not be ids, when there is nothing else to go by."""
    count = len(asked.ids)
    if len(found) == count and (_is_sorted(found) or _counts_rows(found)):
        return None
    if len(set(found)) < len(found) or not all(number in asked.existing for number in found):
        raise _ambiguous(
            index, asked, "are not the points' ids, and rows were reordered or left out"
        )
    if max(found) >= count:
        return found
    # The labels may be row numbers. If the table came from a file, they follow its order.
    rows_are_ids = all(asked.ids[number] == number for number in found)
    may_be_chance = asked.source == "call" and count < TOO_MANY_FOR_CHANCE
    if rows_are_ids and (_was_set_by_user(index) or not (index.is_of_a_table or may_be_chance)):
        return found
    raise _ambiguous(
        index, asked, "may be ids, or the numbers of rows that were reordered or left out"
    )


def _is_models_own(labels: Sequence[Any], found: list[int] | None) -> bool:
    """Whether a vectorized model's labels come from its own data or inputs, and name no points."""
    if found is None:  # Distinct floats in order show that `groupby` or the like moved the rows.
        is_many = len(set(labels)) == len(labels) >= TOO_MANY_FOR_CHANCE
        return not (is_many and all(isinstance(x, float) for x in labels) and _is_sorted(labels))
    is_few = len(found) < TOO_MANY_FOR_CHANCE
    return len(set(found)) < len(found) or (is_few and not _is_shuffled_range(found))


def _is_shuffled_range(found: Sequence[float]) -> bool:
    """Whether these are consecutive numbers, out of order."""
    return not _is_sorted(found) and bool((np.diff(np.sort(found)) == 1).all())


def _checked(found: list[int], asked: Asked) -> list[int]:
    if unknown := [id_ for id_ in found if id_ not in asked.existing]:
        origin = "the rows' numbers, from 0" if asked.source == "call" else "those of `study.ids`"
        raise ValueError(
            f"No point has the id {unknown[0]}. Ids must be {origin}. An output needs another "
            "name than `id`."
        )
    if len(set(found)) < len(found):
        repeated = next(a for a, b in itertools.pairwise(sorted(found)) if a == b)
        raise ValueError(
            f"The id {repeated} is repeated. Give each point one row, with a column per output."
        )
    return found


def _ambiguous(index: Index, asked: Asked, reason: str) -> ValueError:
    if asked.source == "call":
        remedy = "If they number the points of the call from 0, return `.sort_index()`."
    else:
        remedy = (
            'If they are ids, call them `id`, as with `.rename_axis("id")` in pandas. Or tell a '
            "table that has an `id` column, or plain values with the id of each row in `ids`."
        )
    return ValueError(
        f"The labels {_shown(index.labels)} {reason}. {remedy} If the order is right, drop the "
        "labels with `.to_numpy()`, or with `.reset_index(drop=True)` in pandas."
    )


def _was_set_by_user(index: Index) -> bool:
    """Whether the user set these labels, since those that pandas makes are nameless integers."""
    return index.name is not None or isinstance(index.labels[0], str | float)


def _is_default_index(index: Index) -> bool:
    """Whether these are the labels that pandas gives to rows that have none."""
    return index.name is None and isinstance(index.labels, range) and _counts_rows(index.labels)


def _counts_rows(found: Sequence[int]) -> bool:
    """Whether these are fresh row numbers, of one table or of several that were joined."""
    return all(after in (0, before + 1) for before, after in itertools.pairwise([-1, *found]))


def _agrees_where_present(labels: Sequence[Any], ids: list[int]) -> bool:
    """Whether the labels are `ids` in order, apart from failed runs, which may have no label."""
    if len(labels) != len(ids):
        return False
    present = [row for row, label in enumerate(labels) if not is_missing(label)]
    return numbers_in([labels[row] for row in present]) == [ids[row] for row in present]


def _is_sorted(found: Sequence[float]) -> bool:
    return all(before <= after for before, after in itertools.pairwise(found))


def _same(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    return list(map(repr, labels)) == list(map(repr, others))  # A null is not equal to itself.


def _whole_number(label: Any) -> int | None:
    if isinstance(label, str):
        label = _as_float(label)
    elif getattr(label, "shape", None) == ():
        label = label.item()
    if isinstance(label, bool) or not isinstance(label, numbers.Real):
        return None
    return int(float(label)) if float(label).is_integer() else None


def _as_float(text: str) -> float | None:
    try:
        return None if "_" in text else float(text)  # Python would read `12_3` as 123.
    except ValueError:
        return None


def _shown(labels: Sequence[Any]) -> str:
    return ", ".join(f"{label!r:.20}" for label in labels[:3]) + ", ..." * (len(labels) > 3)
