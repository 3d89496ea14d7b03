"""`Distribution` and `Statistic`: what `result.distribution()` returns.

This file broadcasts a statistic's argument over the outputs and runs, and attaches derivatives.
The formulas for one output of one run are in `sample_statistics.py`.
"""

import functools
import math
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from scipy.special import ndtri

from .._inputs.base import strictly_inside
from .._model.outputs import Layout, key_orders, reordered
from .._numerics.arrays import mapped, namespace
from .._numerics.error_bars import check_confidence
from .._quadrature.record import Control, Record
from .._workarounds.custom_rules import refuse_derivatives
from .._workarounds.staging import as_jax, at_hand, frozen, holds_tracer
from . import sample_statistics
from .kept import for_numpy, for_records, over_records, require_values
from .origin import Differentiator, as_constants
from .printing import Columns, Tabular, format_statistic, is_concrete, long_form
from .sample_statistics import (
    CONFIDENCES,
    Bounded,
    EmpiricalCdf,
    SampleDesign,
    WeightedSample,
    weigh,
)

Anchor = tuple[Array, Array, Array]
"""What a derivative needs: a statistic's value, its threshold, and the ramp's half-width there."""

_FORMULAS: dict[str, Callable[[EmpiricalCdf, Float[Array, ""]], Bounded]] = {
    "std": sample_statistics.std,
    "cdf": sample_statistics.cdf,
    "quantile": sample_statistics.quantile,
    "upper tail": sample_statistics.tail_mean,
    "lower tail": sample_statistics.tail_mean,
}
_PLACEHOLDER = 0.5  # The argument of an output that was not asked for. It suits every statistic.
_MAX_IN_NUMPY = 32  # Up to this many statistics, NumPy is about as fast as compiled code.
_NO_DERIVATIVE = (
    "This statistic has no derivative: its result has lost the model. Call `sj.estimate` with "
    "a JAX model, and `distribution()` on its result, in the one function that is differentiated, "
    "with no `jit` or `vmap` between them. Or use `jax.lax.stop_gradient(result)`."
)
_FLOAT32_HINT = " Within about 1e-6 of 1, float32 precision blurs a level: set `jax_enable_x64`."


class Statistic(eqx.Module, Tabular):
    """A statistic of each output, in the structure of `result.mean`.

    Attributes:
        value: The estimate.
        stderr: Its standard error. It is infinite for a level beyond the samples' reach.
    """

    value: PyTree[Float[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    _bounds: tuple[PyTree[Float[Array, "... confidences"]], ...]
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
            ends = as_jax(jax.tree.map(between, at_hand(self._bounds)))
        return reordered(ends, key_orders(self.value))

    def __float__(self) -> float:
        if not (eqx.is_array(self.value) and self.value.size == 1):
            raise TypeError("Only a statistic of one number is a float. Read its `value`.")
        return float(self.value.reshape(()))

    def __repr__(self) -> str:
        if not is_concrete((self.value, self.stderr)):
            return eqx.tree_pformat(self)
        lines = format_statistic(self.value, self.stderr, self._inputs)
        return "\n".join([lines, self._source]).rstrip()

    def _columns(self) -> Columns:
        low, high = self.interval()
        fields = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        fields = reordered(
            [*(self._argument or {}).items(), *fields.items()], key_orders(self.value)
        )
        if not self._inputs:
            return long_form(dict(fields), ())
        outputs = reordered(jax.tree.map(lambda a: a[..., 0], self.value), key_orders(self.value))
        columns = long_form({"outputs": outputs, **dict(fields)}, (), self._inputs)
        return {name: column for name, column in columns.items() if name != "outputs"}


class Distribution(eqx.Module):
    """The distribution of each output, from the values that the run kept.

    An argument broadcasts against `result.mean`, as in NumPy, or is a pytree of that structure. A
    dict may leave out some outputs, and the statistic then leaves them out too.
    Each statistic's `value` has first derivatives, which follow jumps as `sj.AcrossJumps` does.
    """

    _record: Record | None
    _failed: Bool[Array, "*runs"]
    _mean: PyTree[Array]
    _differentiator: Differentiator
    _layout: Layout = eqx.field(static=True)
    _has_noise: bool = eqx.field(static=True)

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
            level: The upper tail holds the share `1 - level`, and the lower one the share `level`.
            side: "upper" or "lower".
        """
        if side not in ("upper", "lower"):
            raise ValueError(f'`side` must be "upper" or "lower", not {side!r}.')
        return self._at_level(f"{side} tail", level)

    def __repr__(self) -> str:
        return "<Distribution: ask for std(), cdf(x), quantile(level) or tail_mean(level)>"

    def _at_level(self, kind: str, level: PyTree[ArrayLike]) -> Statistic:
        for part in jax.tree.leaves(level):
            if holds_tracer(part):
                continue
            if not np.all((np.asarray(part) > 0) & (np.asarray(part) < 1)):
                raise ValueError(
                    f"`level` must lie between 0 and 1, not {part}. For the 95th percentile, "
                    f"pass 0.95.{_FLOAT32_HINT * _is_float32(part)}"
                )
        statistic = self._apply(kind, level)
        self._warn_if_beyond(level, statistic)
        return statistic

    def _warn_if_beyond(self, level: PyTree[ArrayLike], statistic: Statistic) -> None:
        errors = jax.tree.leaves(statistic.stderr)
        if is_concrete(errors) and any(np.isinf(each).any() for each in errors):
            hint = _FLOAT32_HINT * (_is_float32(errors[0]) and _is_near_one(level))
            warnings.warn(
                "This level lies beyond what the run's samples reach, so its standard error is "
                "infinite. Raise `budget`, or find a far tail with `sj.probability`." + hint,
                stacklevel=7,  # Equinox wraps each method.
            )

    def _apply(self, kind: str, argument: PyTree[ArrayLike]) -> Statistic:
        """Compute a statistic of every output, in the structure of the mean.

        The leaves may have different numbers of arguments. Each leaf's are repeated up to the
        largest number, so that all fit in one array, and the repeats are cut from the answer.
        """
        (means, tree), parts = jax.tree.flatten(self._mean), _for_each_output(argument, self._mean)
        xp = jnp if holds_tracer(argument) else np
        parts = [xp.asarray(part, jnp.result_type(float)) for part in parts]
        broadcast = [_broadcast(part, mean) for part, mean in zip(parts, means, strict=True)]
        counts = [part.size // mean.size for part, mean in zip(broadcast, means, strict=True)]
        rows = [
            part.reshape(count, *self._failed.shape, -1)[np.arange(max(counts)) % count]
            for part, count in zip(broadcast, counts, strict=True)
        ]
        arguments = xp.concatenate(rows, -1)
        found = self._find(kind, arguments, (means, parts))

        def unpadded(field: PyTree, *last_axis: int) -> PyTree:
            leaves = zip(jax.tree.leaves(field), counts, broadcast, strict=True)
            cut = (a[:count].reshape(to.shape + last_axis) for a, count, to in leaves)
            return jax.tree.unflatten(tree, cut)

        bounds = tuple(unpadded(each, len(CONFIDENCES)) for each in found._bounds)
        fields = [unpadded(found.value), unpadded(found.stderr), *bounds]
        fields = self._layout.in_order(as_jax([*fields, jax.tree.unflatten(tree, broadcast)]))
        value, stderr, low, high, read_at = (_only_asked(argument, each) for each in fields)
        named = None if kind in ("mean", "std") else {"x" if kind == "cdf" else "level": read_at}
        return Statistic(value, stderr, (low, high), named, (), found._source)

    def _find(
        self, kind: str, arguments: Float[Array, "arguments *runs outputs"], given: PyTree
    ) -> Statistic:
        """Compute the statistic, with the arguments on a first axis.

        `given` holds the means and the user's arguments. If they are traced but the result has lost
        its model, differentiating the statistic raises.
        """
        is_differentiable = self._differentiator.zero_with_derivative is not None
        if not is_differentiable and holds_tracer(given):
            arguments += refuse_derivatives(given, _NO_DERIVATIVE)
        records = self._record
        assert records is not None
        if arguments.size <= _MAX_IN_NUMPY:
            records = for_numpy(records, self._failed)
        static = kind, self._layout, is_differentiable, self._has_noise
        found, anchor = at_hand(_of_runs(*static, records, self._failed, frozen(arguments)))
        if not is_differentiable:
            return found
        return self._with_derivatives(kind, found, anchor, arguments)

    def _with_derivatives(
        self,
        kind: str,
        found: Statistic,
        anchor: Anchor,
        arguments: Float[Array, "arguments *runs outputs"],
    ) -> Statistic:
        """Add zeros that carry the statistic's derivative to its value and its bounds."""

        def by_run(table: Array) -> Float[Array, "runs arguments outputs"]:
            return table.reshape(len(table), -1, table.shape[-1]).swapaxes(0, 1)

        assert self._differentiator.zero_with_derivative is not None
        tables = tuple(map(by_run, anchor)), by_run(arguments)
        flat = self._differentiator.zero_with_derivative(kind, *tables).swapaxes(0, 1)
        zeros = self._layout.unflatten(flat.reshape(arguments.shape))
        ends = (jax.tree.map(lambda a, b: a + b[..., None], end, zeros) for end in found._bounds)
        value = jax.tree.map(jnp.add, found.value, zeros)
        return Statistic(value, as_constants(found.stderr, zeros), tuple(ends))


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


def _is_float32(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.float32


def _is_near_one(level: PyTree[ArrayLike]) -> bool:
    return any(np.max(np.asarray(part)) > 1 - 1e-5 for part in jax.tree.leaves(level))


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


@for_records(static=4)
def _of_runs(
    kind: str,
    layout: Layout,
    with_anchor: bool,
    has_noise: bool,
    records: Record,
    failed: Bool[Array, "*runs"],
    arguments: Float[Array, "arguments *runs outputs"],
) -> tuple[Statistic, Anchor | None]:
    """Compute the statistic for every run, and restore the structure of the outputs."""
    of_run = functools.partial(_of_run, kind, layout, with_anchor, has_noise)
    xp = namespace(arguments)
    by_run = xp.moveaxis(arguments, 0, -1)
    found, anchor = over_records(of_run, failed.shape, records, failed, by_run)

    def laid_out(field: Float[Array, "*runs outputs arguments"]) -> PyTree:
        return layout.unflatten(xp.moveaxis(field, -1, 0))

    ends = (layout.unflatten(xp.moveaxis(a, (-1, -2), (0, 1))) for a in (found.low, found.high))
    bounds = jax.tree.map(lambda end: xp.moveaxis(end, 0, -1), tuple(ends))
    statistic = Statistic(laid_out(found.value), laid_out(found.stderr), bounds)
    return statistic, jax.tree.map(lambda table: xp.moveaxis(table, -1, 0), anchor)


def _of_run(
    kind: str,
    layout: Layout,
    with_anchor: bool,
    has_noise: bool,
    record: Record,
    failed: Bool[Array, ""],
    arguments: Float[Array, "outputs arguments"],
) -> tuple[Bounded, Anchor | None]:
    """Compute the statistic for every output and argument of one run. A failed run gives NaN."""
    sample, control = require_values(layout, record.whole_sample()), record.surrogate()
    xp = namespace(sample.values, arguments)

    def of_output(design: SampleDesign, output: tuple[Array, ...]) -> tuple[Bounded, Anchor | None]:
        values, fitted, is_controlled, probes, unit, arguments = output
        if kind == "lower tail":  # The lower tail of f is the upper tail of -f.
            values, fitted, probes, unit = -values, -fitted, -probes, -unit
            arguments = 1 - arguments
        ecdf = EmpiricalCdf.of(WeightedSample(values, fitted, is_controlled, probes, design))
        scale = unit
        if kind == "cdf":
            arguments, scale = arguments / unit, xp.ones(())
        elif kind != "std":  # `_at_level` cannot check a traced level, so a bad one gives NaN.
            inside = strictly_inside(arguments)
            # Float32 rounds a valid level to 0 or 1, which is then merely out of reach.
            is_valid = (
                (arguments >= 0) & (arguments <= 1) if _is_float32(unit) else arguments == inside
            )
            arguments, scale = inside, xp.where(is_valid.all(), unit, np.nan)
        found = mapped(functools.partial(_FORMULAS[kind], ecdf), arguments)
        anchor = None
        if with_anchor:
            locate = functools.partial(sample_statistics.locate, kind, has_noise, ecdf)
            edge, width = mapped(lambda each: locate(*each), (arguments, found.value))
            anchor = scale * found.value, unit * edge, abs(unit) * width
        found = jax.tree.map(lambda field: xp.where(failed, np.nan, scale * field), found)
        if kind == "lower tail":
            found = Bounded(found.value, -found.stderr, found.high, found.low)
        return found, anchor

    def of_outputs(control: Control | None) -> tuple[Bounded, Anchor | None]:
        weighted, units = weigh(sample, control)
        outputs = (*weighted[:4], units, arguments)
        return mapped(functools.partial(of_output, weighted.design), outputs)

    if control is None:
        return of_outputs(None)
    if xp is np:
        return of_outputs(control if control.applies.any() else None)
    return jax.lax.cond(
        control.applies.any(), lambda: of_outputs(control), lambda: of_outputs(None)
    )
