"""`Distribution` and `Statistic`: what `result.distribution()` returns.

This file broadcasts a statistic's argument over the outputs and runs, and attaches derivatives.
The formulas for one run are in `sample_statistics.py`.
"""

import abc
import math
import warnings
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from scipy.special import ndtri

from .._model.outputs import Layout, key_orders, reordered
from .._numerics.arrays import namespace
from .._numerics.error_bars import check_confidence
from .._quadrature.record import Record
from .._workarounds.custom_rules import refuse_derivatives
from .._workarounds.staging import as_jax, at_hand, frozen, holds_tracer
from .kept import as_arrays, for_records, laid_out, over_records, require_values
from .origin import Origin, as_constants
from .printing import Columns, Tabular, components, format_runs, is_concrete, long_form, named_lines
from .sample_statistics import CONFIDENCES, Anchor, Bounded, Question, statistics_of

Arguments = Float[Array, "*runs outputs arguments"]

_PLACEHOLDER = 0.5  # The argument of an output that was not asked for. It suits every statistic.
_MAX_IN_NUMPY = 32  # Up to this many statistics, NumPy is about as fast as compiled code.
_NEAR_ONE = 1e-5  # A level this near to 1, or nearer, may owe its trouble to float32.
_NO_DERIVATIVE = (
    "This statistic has no derivative: its result has lost the model. Call `sj.estimate` with "
    "a JAX model, and `distribution()` on its result, in the one function that is differentiated, "
    "with no `jit` or `vmap` between them. Or use `jax.lax.stop_gradient(result)`."
)


class Statistic(eqx.Module, Tabular):
    """A statistic of each output, in the structure of `result.mean`.

    Attributes:
        value: The estimate.
        stderr: Its standard error. It is infinite for a level beyond the samples' reach.
    """

    value: PyTree[Float[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    _low: PyTree[Float[Array, "... confidences"]]
    _high: PyTree[Float[Array, "... confidences"]]
    _argument: dict[str, PyTree] | None = None
    """The statistic's argument, under the key "level" or "x", in the shape of `value`."""
    _inputs: tuple[str, ...] = eqx.field(static=True, default=())
    """The labels of a last axis, if it runs over the inputs."""
    _source: str = eqx.field(static=True, default="")
    """A line to print below the numbers, which says where they come from."""

    def interval(self, confidence: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return `(low, high)`. They need not lie evenly about the value.

        Args:
            confidence: The chance that the interval holds the true value.
        """
        check_confidence(confidence)
        # Interpolate between the stored bounds, linearly in the confidence's normal score.
        scores = ndtri((1 + np.array([confidence, *CONFIDENCES])) / 2)
        position = float(np.interp(scores[0], scores[1:], np.arange(len(CONFIDENCES))))

        def between(bounds: Float[Array, "... confidences"]) -> Array:
            xp = namespace(bounds)
            inner, outer = bounds[..., math.floor(position)], bounds[..., math.ceil(position)]
            return xp.where(xp.isinf(outer), outer, inner + position % 1 * (outer - inner))

        with np.errstate(invalid="ignore"):
            ends = as_jax(jax.tree.map(between, at_hand((self._low, self._high))))
        return reordered(ends, key_orders(self.value))

    def __float__(self) -> float:
        value, *others = jax.tree.leaves(self.value)
        if others or value.size != 1:
            raise TypeError("Only a statistic of one number is a float. Read its `value`.")
        return float(value.reshape(()))

    def __repr__(self) -> str:
        if not is_concrete((self.value, self.stderr)):
            return eqx.tree_pformat(self)
        parts = components((self.value, self.stderr), 0, 1 if self._inputs else 0)
        if self._inputs:
            parts = (
                (f"{name} {label}".lstrip(), numbers)
                for name, rows in parts
                for label, *numbers in zip(self._inputs, *rows, strict=True)
            )
        lines = named_lines((name, format_runs(*numbers)) for name, numbers in parts)
        return "\n".join([*lines, self._source]).rstrip()

    def _columns(self) -> Columns:
        low, high = self.interval()
        fields = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        return long_form(self.value, (self._argument or {}) | fields, 0, self._inputs)


class Distribution(eqx.Module):
    """The distribution of each output, from the values that the run kept.

    An argument broadcasts against `result.mean`, as in NumPy, or is a pytree of that structure. A
    dict may leave out some outputs, and the statistic then leaves them out too.
    Each statistic's `value` has first derivatives, which follow jumps as `sj.AcrossJumps` does.
    """

    _mean: PyTree[Array]
    _layout: Layout = eqx.field(static=True)
    _source: str = eqx.field(static=True, default="", kw_only=True)

    def __check_init__(self) -> None:
        if any(self._layout.is_complex):
            raise ValueError("Complex numbers have no order. Return their parts, or their size.")

    def std(self) -> Statistic:
        """Return the standard deviation."""
        return self._apply("std", 0.0)

    def cdf(self, x: PyTree[ArrayLike]) -> Statistic:
        """Return the probability of a value of `x` or less."""
        return self._apply("cdf", x)

    def quantile(self, level: PyTree[ArrayLike]) -> Statistic:
        """Return the least value whose `cdf` reaches `level`."""
        return self._at_level("quantile", level)

    def tail_mean(self, level: PyTree[ArrayLike], side: str = "upper") -> Statistic:
        """Return the mean of the values beyond the quantile at `level`: the expected shortfall.

        Args:
            level: The upper tail has the probability `1 - level`, and the lower one `level`.
            side: "upper" or "lower".
        """
        if side not in ("upper", "lower"):
            raise ValueError(f'`side` must be "upper" or "lower", not {side!r}.')
        return self._at_level(f"{side} tail", level)

    def __repr__(self) -> str:
        return "<Distribution: ask for std(), cdf(x), quantile(level) or tail_mean(level)>"

    @abc.abstractmethod
    def _find(self, kind: str, arguments: Arguments) -> Bounded:
        """Compute a statistic, in the shape of its `arguments`."""

    @abc.abstractmethod
    def _warning_at(self, level: PyTree[ArrayLike], statistic: Statistic) -> str | None:
        """Return a warning if the `level` lies beyond what the samples can vouch for."""

    def _at_level(self, kind: str, level: PyTree[ArrayLike]) -> Statistic:
        for part in jax.tree.leaves(level):
            if not (holds_tracer(part) or np.all((np.asarray(part) > 0) & (np.asarray(part) < 1))):
                raise ValueError(
                    f"`level` must lie between 0 and 1, not {part}. For the 95th percentile, "
                    f"pass 0.95.{_float32_hint(part)}"
                )
        statistic = self._apply(kind, level)
        if warning := self._warning_at(level, statistic):
            warnings.warn(warning, stacklevel=5)  # Equinox wraps each method.
        return statistic

    def _apply(self, kind: str, argument: PyTree[ArrayLike]) -> Statistic:
        """Compute a statistic of every output, in the structure of the mean.

        The leaves may have different numbers of arguments. Each leaf's are repeated up to the
        largest number, so that all fit in one array, and the repeats are cut from the answer.
        """
        means, tree = jax.tree.flatten(self._mean)
        runs = means[0].shape[: means[0].ndim - len(self._layout.shapes[0])]
        xp = jnp if holds_tracer(argument) else np
        pairs = zip(_for_each_output(argument, self._mean), means, strict=True)
        asked = [_broadcast(xp.asarray(part, jnp.result_type(float)), mean) for part, mean in pairs]
        counts = [part.size // mean.size for part, mean in zip(asked, means, strict=True)]
        rows = [
            part.reshape(count, *runs, -1)[np.arange(max(counts)) % count]
            for part, count in zip(asked, counts, strict=True)
        ]
        arguments = xp.moveaxis(xp.concatenate(rows, -1), 0, -1)

        def as_asked(table: Arguments) -> PyTree[Array]:
            last = table.shape[arguments.ndim :]  # The bounds have a further axis: the confidences.
            table = namespace(table).moveaxis(table, arguments.ndim - 1, 0)
            leaves = jax.tree.leaves(laid_out(self._layout, table, len(last)))
            cut = zip(leaves, counts, asked, strict=True)
            return jax.tree.unflatten(tree, (a[:n].reshape(to.shape + last) for a, n, to in cut))

        fields = [*map(as_asked, self._find(kind, arguments)), jax.tree.unflatten(tree, asked)]
        fields = self._layout.in_order(as_jax(fields))
        value, stderr, low, high, at = (_only_asked(argument, field) for field in fields)
        named = None if kind == "std" else {"x" if kind == "cdf" else "level": at}
        return Statistic(value, stderr, low, high, named, _source=self._source)


class SampleDistribution(Distribution):
    """The `Distribution` of a result, whose statistics come from its records."""

    _records: Record
    _failed: Bool[Array, "*runs"]
    _origin: Origin
    _has_noise: bool = eqx.field(static=True)

    def _warning_at(self, level: PyTree[ArrayLike], statistic: Statistic) -> str | None:
        errors = jax.tree.leaves(statistic.stderr)
        if not (is_concrete(errors) and any(np.isinf(each).any() for each in errors)):
            return None
        return (
            "This level lies beyond what the run's samples reach, so its standard error is "
            "infinite. Raise `budget`, or find a far tail with `sj.probability`."
        ) + _float32_hint(level)

    def _find(self, kind: str, arguments: Arguments) -> Bounded:
        records, zero_with_derivative = self._records, self._origin.zero_with_derivative
        if zero_with_derivative is None and holds_tracer((self._mean, arguments)):
            arguments += refuse_derivatives((self._mean, arguments), _NO_DERIVATIVE)
        is_few = arguments.size <= _MAX_IN_NUMPY
        if is_few and not (records.reads_in_numpy or holds_tracer(records)):
            records = as_arrays(records)
        question = Question(kind, zero_with_derivative is not None, self._has_noise)
        found, anchor = at_hand(
            _of_runs(question, self._layout, records, self._failed, frozen(arguments))
        )
        if zero_with_derivative is None:
            return found

        def by_run(table: Arguments) -> Float[Array, "runs arguments outputs"]:
            return table.reshape(-1, *table.shape[-2:]).mT

        zeros = zero_with_derivative(kind, tuple(map(by_run, anchor)), by_run(arguments))
        zeros = zeros.mT.reshape(arguments.shape)
        low, high = (end + zeros[..., None] for end in (found.low, found.high))
        return Bounded(found.value + zeros, as_constants(found.stderr, zeros), low, high)


@for_records(static=2)
def _of_runs(
    question: Question,
    layout: Layout,
    records: Record,
    failed: Bool[Array, "*runs"],
    arguments: Arguments,
) -> tuple[Bounded, Anchor | None]:
    def of_run(record: Record, failed: Array, arguments: Array) -> tuple[Bounded, Anchor | None]:
        sample = require_values(layout, record.whole_sample())
        found, anchor = statistics_of(question, sample, record.surrogate(), arguments)
        return jax.tree.map(lambda a: namespace(a).where(failed, np.nan, a), found), anchor

    return over_records(of_run, failed.shape, records, failed, arguments)


def _for_each_output(argument: PyTree, means: PyTree) -> list[Any]:
    """Give each leaf of the `means` its argument. One that a dict leaves out gets a placeholder."""
    if isinstance(argument, dict):
        if not (isinstance(means, dict) and argument and argument.keys() <= means.keys()):
            known = f"the outputs {[*means]}" if isinstance(means, dict) else "no named outputs"
            raise ValueError(f"The argument names {[*argument]}, but the model has {known}.")
        order = means if isinstance(means, OrderedDict) else sorted(means)
        by_key = (_for_each_output(argument.get(key, _PLACEHOLDER), means[key]) for key in order)
        return [leaf for part in by_key for leaf in part]
    (leaves, tree), (parts, own_tree) = map(jax.tree.flatten, (means, argument))
    return parts if len({tree, own_tree}) == 1 else [argument] * len(leaves)


def _only_asked(argument: PyTree, field: PyTree) -> PyTree:
    """Drop the outputs that a dict `argument` leaves out."""
    if not isinstance(argument, dict):
        return field
    return type(field)(
        (key, _only_asked(argument[key], field[key])) for key in field if key in argument
    )


def _float32_hint(level: PyTree[ArrayLike]) -> str:
    gaps = (np.abs(np.subtract(part, 1)) for part in jax.tree.leaves(level))
    if jnp.result_type(float) == np.float32 and any(np.any(gap < _NEAR_ONE) for gap in gaps):
        return " Within about 1e-6 of 1, float32 precision blurs a level: set `jax_enable_x64`."
    return ""


def _broadcast(argument: Array, mean: Array) -> Array:
    try:
        return namespace(argument).broadcast_to(
            argument, argument.shape[: max(0, argument.ndim - mean.ndim)] + mean.shape
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            "The argument must broadcast against `result.mean`. For several values at once, put "
            "them on a new first axis, as in `levels[:, None]`."
        ) from error
