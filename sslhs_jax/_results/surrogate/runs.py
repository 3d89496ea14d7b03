"""Reading the runs that a user brings, and checking them for outliers and for gaps."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._inputs import Inputs
from ..._inputs.names import format_point, labels_of
from ..._learners.basis import Basis, Variables
from ..._learners.blend import MAX_SAMPLES
from ..._learners.jackknife import LEAST_CLUSTERS, Jackknife, wide_gaps, wild_run
from ..._model.outputs import Layout
from ..._sampling.sample import Sample
from ..._tables.ids import Asked, check_same_order, index_of
from ..._tables.reading import Rows, read_many

Points = Float[np.ndarray, "count dim"]

_SHOWN_INPUTS = 3
_ID = "id"


def read_points(given: Any, inputs: Inputs, owner: str) -> Points:
    """Return the points as an array, matching named columns to inputs. Errors name the `owner`."""
    names, labels = inputs.names, labels_of(inputs.names, inputs.dim)
    columns = getattr(given, "columns", given if isinstance(given, dict) else None)
    if columns is not None and (names is not None or {*labels} <= {*columns}):
        keys = labels if names is None or {*labels} <= {*columns} else names.keys
        if missing := [key for key in keys if key not in columns]:
            raise ValueError(f"The points of {owner} lack {missing}. Give a column for each input.")
        check_same_order([index_of(given[key]) for key in keys], Asked([], "call", ()))
        given = [np.atleast_1d(given[key]) for key in keys]
        if len({*map(len, given)}) > 1:
            raise ValueError(f"The columns of the points of {owner} differ in length.")
        given = np.column_stack([np.reshape(column, (len(column), -1)) for column in given])
    try:
        points = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The points of {owner} must be numbers, in the form of `study.points`."
        ) from error
    points = points[:, None] if points.ndim == 1 and inputs.dim == 1 else points
    if points.ndim != 2 or points.shape[1] != inputs.dim or not len(points):
        raise ValueError(
            f"The points of {owner} have the shape {points.shape}. Give one row for each run, and "
            f"{inputs.dim:,} columns."
        )
    return points


def read_runs(points: Any, values: Any, inputs: Inputs, owner: str) -> tuple[Points, Rows, Layout]:
    points, values = read_points(points, inputs, owner), _paired(points, values, owner)
    try:
        return points, *read_many(values, len(points), None)
    except (TypeError, ValueError) as error:
        error.add_note(
            f"These are the values of {owner}, which needs one for each of {len(points):,} points."
        )
        raise


def _paired(points: Any, values: Any, owner: str) -> Any:
    """Check that the row labels of the points and the values agree, and renumber the values from 0.

    If the points have no labels, or only 0, 1, 2, ..., the values keep theirs, which then give the
    row of each value's point.
    """
    own = _row_labels(points)
    if isinstance(values, dict) and _ID not in values:
        return {key: _paired(points, each, owner) for key, each in values.items()}
    for kind, labels in _row_labels(values).items():
        if kind not in own or len(labels) != len(own[kind]):
            continue
        if not np.array_equal(labels, own[kind]):
            if np.array_equal(own[kind], range(len(labels))):
                continue
            raise ValueError(
                f"The points and the values of {owner} differ in their {kind}, so they may be of "
                "different runs. Cut both from one table."
            )
        if kind == _ID:
            columns = getattr(values, "columns", values)
            values = {key: np.asarray(values[key]) for key in columns}
            values[_ID] = np.arange(len(labels))
        elif not isinstance(values, dict):
            values = values.reset_index(drop=True)
    return values


def _row_labels(table: Any) -> dict[str, np.ndarray]:
    first: Any = next(iter(table.values()), None) if isinstance(table, dict) else table
    labels = {"index": np.asarray(first.index)} if hasattr(first, "reset_index") else {}
    if _ID in getattr(table, "columns", table if isinstance(table, dict) else ()):
        labels[_ID] = np.asarray(table[_ID])
    return labels


def warn_of_a_wild_value(
    basis: Basis, sample: Sample, rows: np.ndarray, points: Points, inputs: Inputs, stacklevel: int
) -> None:
    """Warn of a run whose value the other runs contradict.

    The `sample` is in the fit's variables, and its runs are these `rows` of the user's `points`.
    """
    if (run := wild_run(basis, sample.first(MAX_SAMPLES))) is not None:
        warnings.warn(
            f"The run in row {rows[run]}, at y = {format_point(points[rows[run]], inputs.names)}, "
            "has a value far from what the other runs predict. If it stands for a failure, make it "
            "NaN. If it is true, the model has a feature that needs more runs.",
            stacklevel=stacklevel + 1,
        )


def blind_spots(fit: Jackknife, net: Variables, inputs: Inputs) -> list[str]:
    """Say where the runs leave out much of the probability that the `net` stands for."""
    gaps, labels = wide_gaps(fit.basis, fit.sample.points, net), labels_of(inputs.names, inputs.dim)
    widest = [index for index in np.argsort(-gaps)[:_SHOWN_INPUTS] if gaps[index]]
    spots = [
        f"no run lies in {100 * gaps[at]:.3g}% of the probability of {labels[at]!r}"
        for at in widest
    ]
    if not len(fit.groups):
        spots.append(
            f"the runs form under {LEAST_CLUSTERS} clusters, as repeats or sweeps of one input "
            "at a time do, so the fit cannot be judged"
        )
    return spots
