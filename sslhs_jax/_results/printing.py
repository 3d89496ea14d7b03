"""Presenting results as text and as tables, with a line or a row for each scalar output."""

import importlib
import itertools
import math
import re
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._model.outputs import output_orders, reordered
from .._numerics.error_bars import format_estimate

Columns = dict[str, Any]

_MAX_COMPONENTS = 12  # A printed result fits on a screen. Its table has every output.


def is_concrete(tree: PyTree) -> bool:
    """Transformations fill pytrees with tracers, shapes and placeholders, which have no values."""
    leaves = jax.tree.leaves(tree)
    return bool(leaves) and all(
        eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )


def components(
    fields: Sequence[PyTree], run_axes: int, last_axes: int = 0
) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Yield the name of each scalar output, with its slice of each field.

    The first field gives the outputs and their order. A slice keeps that field's leading `run_axes`
    and its `last_axes`, which another field may lack.
    """
    fields = reordered(list(fields), output_orders(fields[0]), OrderedDict)
    leaves = zip(*map(jax.tree.leaves, fields), strict=True)
    for (path, first), arrays in zip(jax.tree.leaves_with_path(fields[0]), leaves, strict=True):
        on_host = [*map(np.asarray, arrays)]
        for index in np.ndindex(first.shape[run_axes : first.ndim - last_axes]):
            name = jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            yield name, [array[(*[slice(None)] * run_axes, *index, ...)] for array in on_host]


def label_of(output: str) -> str:
    """Turn a path such as `['stress'][2]` into `stress[2]`. A lone output is called `value`."""
    label = re.sub(r"\['([^']*)'\]", r".\1", output).removeprefix(".")
    return label if label[:1] not in ("", "[") else f"value{label}"


# Text.


def named_lines(texts: Iterable[tuple[str, str]]) -> list[str]:
    """Put each output's name before its text, and end with "..." if there are too many."""
    shown = itertools.islice(texts, _MAX_COMPONENTS + 1)
    lines = [f"{name}: {text}" if name else text for name, text in shown]
    return lines if len(lines) <= _MAX_COMPONENTS else [*lines[:-1], "..."]


def format_runs(means: np.ndarray, errors: np.ndarray) -> str:
    """Format one output: its estimate, or with several runs their average and typical error."""
    if means.ndim == 0:
        return format_estimate(means.flat[0], float(errors))
    typical = math.hypot(*errors.ravel().tolist()) / math.sqrt(errors.size)
    first = means.flat[0]
    average = first + (means - first).mean()
    pooled = format_estimate(average, typical / math.sqrt(errors.size))
    return f"average {pooled}; each run ± {typical:.2g}"


# Tables of pandas or polars. Neither is imported until it is asked for.


class Tabular:
    def _columns(self) -> Columns:
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """Return it as a pandas table."""
        return as_table("pandas", self._columns())

    def to_polars(self) -> Any:
        """Return it as a polars table."""
        return as_table("polars", self._columns())


def as_table(library: str, columns: Columns) -> Any:
    try:
        module = importlib.import_module(library)
    except ImportError as error:
        raise ImportError(f"This table needs {library}. Run `pip install {library}`.") from error
    return module.DataFrame(columns)


def long_form(
    outputs: PyTree, fields: dict[str, PyTree], run_axes: int, inputs: Sequence[str] = ()
) -> Columns:
    """Return the `fields` as columns, with a row for each of the `outputs` in each run.

    If `inputs` label a last axis of the `outputs`, each of them has a row too.
    """
    named = list(components([outputs, *fields.values()], run_axes, 1 if inputs else 0))
    runs, repeats = math.prod(jax.tree.leaves(outputs)[0].shape[:run_axes]), max(len(inputs), 1)
    columns: Columns = {}
    if run_axes:
        columns["replication"] = np.tile(np.arange(runs).repeat(repeats), len(named))
    columns["output"] = [label_of(name) for name, _ in named for _ in range(runs * repeats)]
    if inputs:
        columns["input"] = list(inputs) * (runs * len(named))
    for index, field in enumerate(fields, 1):
        parts = (arrays[index].reshape(runs, -1) for _, arrays in named)
        columns[field] = np.ravel([np.broadcast_to(part, (runs, repeats)) for part in parts])
    return columns
