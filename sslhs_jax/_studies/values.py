"""From what a simulator returns, or a user tells, to rows of real numbers."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._outputs import MAX_OUTPUTS, Layout

Rows = Float[np.ndarray, "count outputs"]


def read_one(output: Any, known: Layout | None) -> tuple[Rows, Layout]:
    """Read the output at one point: a number, an array, or dicts, lists and tuples of them."""
    leaves, tree = jax.tree.flatten(_plain(output))
    return _lay_out([_numeric(leaf)[None] for leaf in leaves], tree, known, output)


def read_many(values: Any, count: int, known: Layout | None) -> tuple[Rows, Layout]:
    """Read the outputs at `count` points: a list of them, or columns whose first axis is points."""
    if isinstance(values, Iterator):
        values = list(values)
    if hasattr(values, "columns"):  # A data frame.
        values = {name: values[name] for name in values.columns}
    if isinstance(values, list) or (isinstance(values, tuple) and all(map(np.isscalar, values))):
        _check_length(len(values), count)
        found, tree = jax.tree.flatten(_as_columns(list(values), known))
    else:
        found, tree = jax.tree.flatten(_plain(values), is_leaf=lambda node: isinstance(node, list))
    leaves = [_numeric(leaf) for leaf in found]
    for leaf in leaves:
        _check_length(len(leaf) if leaf.ndim else 1, count)
    return _lay_out([np.atleast_1d(leaf) for leaf in leaves], tree, known, values)


def read_substitute(substitute: Any, layout: Layout | None) -> Float[np.ndarray, " outputs"]:
    """Read one number for all outputs, or a whole output."""
    rows, own = read_one(substitute, None)
    if not is_usable(rows).all():
        raise ValueError(f"`substitute` must be finite, not {substitute!r}.")
    if layout is None:
        return rows[0]
    if own.size == 1:
        is_imaginary = (layout.partners() >= 0) & (layout.partners() < np.arange(layout.size))
        return np.where(is_imaginary, 0, rows[0, 0])
    return read_one(substitute, layout)[0][0]


def is_usable(rows: Rows) -> Bool[np.ndarray, " count"]:
    """Tell which rows are finite in the precision of the run."""
    return (np.abs(rows) <= np.finfo(jax.dtypes.canonicalize_dtype(float)).max).all(1)


def _as_columns(outputs: list[Any], known: Layout | None) -> Any:
    is_array = known is None or jax.tree_util.treedef_is_leaf(known.tree)
    if is_array and not any(isinstance(output, Mapping | tuple) for output in outputs):
        return _numeric([np.nan if output is None else output for output in outputs])
    try:
        return jax.tree.map(lambda *column: _numeric(column), *map(_plain, outputs))
    except ValueError as error:
        raise TypeError(f"Every point must have outputs of the same form: {error}") from error


def _lay_out(
    leaves: list[np.ndarray], tree: Any, known: Layout | None, given: Any
) -> tuple[Rows, Layout]:
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    layout = Layout(tree, shapes, tuple(map(np.iscomplexobj, leaves)))
    if not 0 < layout.size <= MAX_OUTPUTS:
        raise TypeError(f"An output must hold from 1 to {MAX_OUTPUTS:,} numbers: {given!r:.200}")
    if known is not None:
        if (tree, shapes) != (known.tree, known.shapes):
            raise TypeError(
                f"Earlier outputs had the form {_form(known)}, and this has {_form(layout)}. "
                "Every point must have outputs of the same form."
            )
        if any(map(bool.__gt__, layout.is_complex, known.is_complex)):
            raise TypeError("Earlier outputs were real. Return a complex type at every point.")
        layout = known
    parts = [
        part.reshape(len(leaf), -1)
        for leaf, is_complex in zip(leaves, layout.is_complex, strict=True)
        for part in ((leaf.real, leaf.imag) if is_complex else (leaf,))
    ]
    return np.concatenate(parts, axis=1, dtype=np.float64), layout


def _plain(output: Any) -> Any:
    """Keep to containers that a file can describe. A named tuple becomes a dict."""
    if hasattr(output, "_asdict"):
        output = output._asdict()
    if isinstance(output, Mapping):
        if not all(isinstance(name, str | int) for name in output):
            raise TypeError(f"The keys of an output must be strings or integers: {list(output)}")
        return {name: _plain(part) for name, part in output.items()}
    if isinstance(output, list | tuple):
        return (list if isinstance(output, list) else tuple)(map(_plain, output))
    return output


def _numeric(leaf: Any) -> np.ndarray:
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = (leaf * 1.0).filled(np.nan)
    elif hasattr(leaf, "isna") and leaf.isna().to_numpy().any():
        leaf = leaf.astype(object).where(~leaf.isna(), np.nan)
    try:
        array = np.asarray(leaf)
    except ValueError as error:
        raise TypeError("Every point must have outputs of the same shape.") from error
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        array = array.astype(np.float64)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"Values must be numbers, not {leaf!r:.200}. Convert text with `float`, and gather "
            "several outputs in an array or a dict."
        )
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def _check_length(length: int, count: int) -> None:
    if length != count:
        raise ValueError(
            f"There are {count:,} points, but {length:,} values. Give one for each point, along "
            "the first axis. To tell a study of only some points, pass their `ids`."
        )


def _form(layout: Layout) -> str:
    return str(jax.tree.unflatten(layout.tree, [f"shape {shape}" for shape in layout.shapes]))
