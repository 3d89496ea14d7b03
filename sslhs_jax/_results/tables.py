"""Results as pandas or polars tables. Neither is imported until it is asked for."""

import importlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .printing import components

Columns = dict[str, Any]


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


def label_of(output: str) -> str:
    """Turn a path such as `['stress'][2]` into `stress[2]`. A lone output is called `value`."""
    label = re.sub(r"\['([^']*)'\]", r".\1", output).removeprefix(".")
    return label if label[:1] not in ("", "[") else f"value{label}"


def long_form(
    fields: dict[str, PyTree], runs: tuple[int, ...], inputs: Sequence[str] = ()
) -> Columns:
    """Give a row to each output and run, and to each of any `inputs`, which are a last axis.

    The first field has no such axis.
    """
    named = list(components(list(fields.values()), len(runs)))
    count, repeats = int(np.prod(runs)), max(len(inputs), 1)
    columns: Columns = {}
    if runs:
        columns["replication"] = np.tile(np.arange(count).repeat(repeats), len(named))
    columns["output"] = [label_of(name) for name, _ in named for _ in range(count * repeats)]
    if inputs:
        columns["input"] = list(inputs) * (count * len(named))
    for place, field in enumerate(fields):
        parts = (arrays[place].reshape(count, -1) for _, arrays in named)
        columns[field] = np.ravel([np.broadcast_to(part, (count, repeats)) for part in parts])
    return columns
