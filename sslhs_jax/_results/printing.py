"""Presenting results: as text, as tables, and by picking the one output that a plot draws."""

import functools
import importlib
import itertools
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._model.outputs import key_orders, output_orders, reordered
from .._numerics.error_bars import format_estimate
from .._workarounds.staging import checked_indices
from .status import Status

# Results as text.

_MAX_COMPONENTS = 12
_NOTES = {
    Status.ALL_EQUAL: "every sample was equal, so a rare event may have been missed",
    Status.ZERO_VARIANCE_LEVEL: "a level of zero variance took all the weight, so the error is "
    "understated",
    Status.BUDGET_EXHAUSTED: "the budget ran out before the tolerance was met",
    Status.NON_FINITE: "the model returned NaN or infinity",
    Status.IN_PROGRESS: "the study has not ended",
    Status.RARE_EVENT: "an output varies only on a rare event or a narrow peak, so the error may "
    "be understated; `sj.Adaptive()` and a larger budget find more of it",
    Status.HEAVY_TAIL: "an output has a heavy tail and may have no variance, so the error may be "
    "far too small",
    Status.NO_FAILURE: "no point failed, so the probability is tiny or a region was missed",
    Status.ONLY_FAILURES: "every point failed; failure is a limit state of 0 or less",
    Status.UNEVEN_WEIGHTS: "a few points carry the probability, or a failure region may be "
    "missing, so the error may be understated; raise `budget`",
    Status.INDICATOR: "the limit state looks like an indicator, and this is the probability of "
    "its 0, not of its 1; return a margin that is 0 or less at failure",
    Status.ROUNDED: "float32 precision may have moved the estimate by more than its error; set "
    "`jax_enable_x64`",
}


def is_concrete(tree: PyTree) -> bool:
    """Transformations fill pytrees with tracers, shapes and placeholders, which have no values."""
    leaves = jax.tree.leaves(tree)
    return bool(leaves) and all(
        eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )


def format_result(
    mean: PyTree[Array],
    stderr: PyTree[Array],
    evaluations: Int[Array, "*runs"],
    status: Int[Array, "*runs"],
    diagnostic: Int[Array, "*runs"],
    substitutions: Int[Array, "*runs"],
    describe_method: Callable[[int], str],
    learned: str,
) -> str:
    """Give the mean and error of each output, the cost, and any status that calls for care."""
    codes, evaluations, substitutions = jax.device_get((status, evaluations, substitutions))
    if codes.size == 0:
        return "No runs"
    least, most = int(np.min(evaluations)), int(np.max(evaluations))
    cost = f"{describe_method(most)}, {'up to ' * (least < most)}{most:,} evaluations"
    if codes.ndim:
        cost = f"{codes.size:,} run{'s' * (codes.size > 1)} of {cost} each"

    parts = itertools.islice(components((mean, stderr), codes.ndim), _MAX_COMPONENTS + 1)
    lines = [_prefix(name) + _format_component(*runs) for name, runs in parts]
    if len(lines) > _MAX_COMPONENTS:
        lines[-1] = "..."
    lines = [f"{lines[0]} ({cost})"] if len(lines) == 1 and not codes.ndim else [cost, *lines]

    if learned and np.any(codes != Status.IN_PROGRESS):  # Until the end, a study may learn more.
        lines.append(learned)
    for code, note in _NOTES.items():
        if count := np.count_nonzero((codes == code) | (np.asarray(diagnostic) == code)):
            in_runs = f"in {count:,} of {codes.size:,} runs " if codes.ndim else ""
            lines.append(f"Note: {in_runs}{note}.")
    if count := np.sum(substitutions):
        lines.append(f"Note: {count:,} failed evaluations were given a substitute value.")
    normal = not np.isin(codes, [Status.ALL_EQUAL, Status.ZERO_VARIANCE_LEVEL]).any()
    if normal and any(np.any(np.asarray(e) == 0) for e in jax.tree.leaves(stderr)):
        lines.append(f"Note: for outputs with an error of 0, {_NOTES[Status.ALL_EQUAL]}.")
    return "\n".join(lines)


def format_statistic(value: PyTree[Array], stderr: PyTree[Array], inputs: Sequence[str]) -> str:
    """Give a line to each number. If there are `inputs`, they label the last axis."""
    parts = [*itertools.islice(components((value, stderr), 0), _MAX_COMPONENTS + 1)]
    names = [name for name, _ in parts]
    if inputs:
        # Replace the last index of each name with the input's label.
        outputs = (re.sub(r"\[\d+\]$|, \d+(?=\]$)", "", name) for name in names)
        names = [f"{a} {b}".lstrip() for a, b in zip(outputs, itertools.cycle(inputs))]
    pairs = zip(names, parts, strict=True)
    lines = [_prefix(name) + _format_component(*numbers) for name, (_, numbers) in pairs]
    return "\n".join([*lines[:_MAX_COMPONENTS], *["..."] * (len(lines) > _MAX_COMPONENTS)])


def format_sensitivity(
    first_order: PyTree, total: PyTree, unexplained: PyTree, names: Sequence[str] | None
) -> str:
    """Give the indices of each output of each run, up to `_MAX_COMPONENTS` of them."""
    blocks = (
        _prefix(name) + _format_indices(first, all_, float(left), names)
        for name, (left, first, all_) in components((unexplained, first_order, total), 0)
    )
    shown = list(itertools.islice(blocks, _MAX_COMPONENTS + 1))
    return "\n".join([*shown[:_MAX_COMPONENTS], *["..."] * (len(shown) > _MAX_COMPONENTS)])


def _format_indices(
    first_order: np.ndarray, total: np.ndarray, unexplained: float, names: Sequence[str] | None
) -> str:
    if math.isnan(unexplained):
        return "Sobol indices are undefined: the values were constant, or the run failed"
    digits = functools.partial(np.array2string, formatter={"float": "{:.3f}".format})
    rows = [
        f"  {label} {digits(row, prefix=' ' * 14)}"
        for label, row in (("first order", first_order), ("total      ", total))
    ]
    if names is not None:
        width = max(map(len, names))
        rows = [f"  {'':{width}}  first order  total"] + [
            f"  {name:{width}}  {first:11.3f}  {all_:.3f}"
            for name, first, all_ in zip(names, first_order, total, strict=True)
        ]
    return "\n".join([f"Sobol indices, with {unexplained:.1%} of the variance unexplained", *rows])


def components(fields: Sequence[PyTree], run_axes: int) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Yield the name of each scalar output, with its slice of each field.

    The first field gives the outputs and their order. A slice keeps the leading `run_axes`, and any
    further last axes of its field.
    """
    fields = reordered(list(fields), output_orders(fields[0]), OrderedDict)
    leaves = zip(*map(jax.tree.leaves, fields), strict=True)
    for (path, first), arrays in zip(jax.tree.leaves_with_path(fields[0]), leaves, strict=True):
        on_host = [*map(np.asarray, arrays)]
        for index in np.ndindex(first.shape[run_axes:]):
            name = jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            yield name, [array[(*[slice(None)] * run_axes, *index, ...)] for array in on_host]


def _prefix(name: str) -> str:
    return f"{name}: " * bool(name)


def _format_component(means: np.ndarray, errors: np.ndarray) -> str:
    """Format one output: its estimate, or with several runs their average and typical error."""
    if means.ndim == 0:
        return format_estimate(means.flat[0], float(errors))
    typical = math.hypot(*errors.ravel().tolist()) / math.sqrt(errors.size)
    first = means.flat[0]
    average = first + (means - first).mean()
    pooled = format_estimate(average, typical / math.sqrt(errors.size))
    return f"average {pooled}; each run ± {typical:.2g}"


# Results as pandas or polars tables. Neither is imported until it is asked for.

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
    """Return table columns with a row for each output, run and (if given) input.

    The `inputs` label a last axis of the fields. The first field must not have that axis.
    """
    named = list(components(list(fields.values()), len(runs)))
    count, repeats = int(np.prod(runs)), max(len(inputs), 1)
    columns: Columns = {}
    if runs:
        columns["replication"] = np.tile(np.arange(count).repeat(repeats), len(named))
    columns["output"] = [label_of(name) for name, _ in named for _ in range(count * repeats)]
    if inputs:
        columns["input"] = list(inputs) * (count * len(named))
    for index, field in enumerate(fields):
        parts = (arrays[index].reshape(count, -1) for _, arrays in named)
        columns[field] = np.ravel([np.broadcast_to(part, (count, repeats)) for part in parts])
    return columns


# Choosing the output that a plot draws.

Pick = Callable[[PyTree], Array]
Output = int | str | tuple[int | str, ...] | Pick

_SHOWN_NAMES = 6


def picker(output: Output, outputs: PyTree[Array], axes: int = 0) -> Pick:
    """Return a function that takes the chosen `output` from any field shaped like `outputs`.

    The choice must have `axes` axes: 0 for one number, or 1 for a series. A field may have further
    last axes, which are kept.
    """
    # Number the scalar outputs, so that a name or a path gives positions in the flattened leaves.
    leaves, tree = jax.tree.flatten(outputs)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    numbers = np.split(np.arange(starts[-1]), starts[1:-1])
    numbered = jax.tree.unflatten(tree, map(np.reshape, numbers, map(np.shape, leaves)))
    names = {label_of(name): number for name, (number,) in components([numbered], 0)}
    shown = ", ".join([*map(repr, names)][:_SHOWN_NAMES]) + ", ..." * (len(names) > _SHOWN_NAMES)
    remedy = f"Pick one with `output`: an index, a function, or one of {shown}."
    if axes:
        remedy = "Pick one axis with `output`: a name, an index, a path of them, or a function."
    chosen: Any
    try:
        if callable(output):
            with checked_indices():
                chosen = output(outputs)
        elif isinstance(output, str) and output in names:
            chosen = names[output]
        else:
            path = output if isinstance(output, tuple) else (output,)
            chosen = functools.reduce(_part_of, path, numbered)
    except (LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"`output={output!r}` finds no output. {remedy}") from error
    if getattr(chosen, "ndim", None) != axes:
        cause = "That is no single series" if axes else "There are several outputs or replications"
        raise ValueError(f"{cause}. {remedy}")
    if callable(output):  # Restore the user's order of dict keys, which `jit` and `vmap` lose.
        return lambda field: output(reordered(field, key_orders(outputs)))
    which = int(np.searchsorted(starts, np.min(chosen), side="right")) - 1
    index = np.unravel_index(chosen - starts[which], leaves[which].shape)
    return lambda field: jax.tree.leaves(field)[which][index]


def _part_of(outputs: PyTree, step: int | str) -> PyTree:
    """Take a key or an index, or a field of a named tuple or a module."""
    if isinstance(step, str) and not isinstance(outputs, Mapping | np.ndarray | np.generic):
        return getattr(outputs, step)
    return outputs[step]
