"""What `result.distribution()` returns."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from scipy.special import ndtri

from ..._inputs.base import strictly_inside
from ..._model.order import key_orders, reordered
from ..._model.outputs import Layout
from ..._numerics.student import check_confidence
from ..._quadrature.record import Control, Record
from ..._workarounds.compiling import compiled
from ..._workarounds.custom_rules import refuse_derivatives
from ..._workarounds.staging import holds_tracer
from ..kept import kept_sample, one_run_at_a_time
from ..printing import format_statistic, is_concrete
from . import statistics
from .statistics import CONFIDENCES, Bounded, Ordered
from .weighted import Strands, Weighted, weigh

Formula = Callable[[Ordered, Float[Array, ""]], Bounded]

_NO_DERIVATIVE = (
    "A distribution's statistics have no derivatives. Differentiate `sj.probability` or a mean, "
    "or take the distribution of `jax.lax.stop_gradient(result)`."
)
_LOST_LEVEL = " Within about 1e-6 of 1, float32 precision blurs a level: set `jax_enable_x64`."


class Statistic(eqx.Module):
    """A statistic of each output, in the structure of `result.mean`.

    Attributes:
        value: The estimate.
        stderr: Its standard error. It is infinite for a level beyond the samples' reach.
    """

    value: PyTree[Float[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    _bounds: tuple[PyTree[Float[Array, "... confidences"]], ...]

    def interval(self, confidence: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return `(low, high)`. They need not lie evenly about the value."""
        check_confidence(confidence)
        scores = ndtri((1 + np.array([confidence, *CONFIDENCES])) / 2)
        place = float(np.interp(scores[0], scores[1:], np.arange(len(CONFIDENCES))))

        def between(bounds: Float[Array, "... confidences"]) -> Array:
            inner, outer = bounds[..., int(place)], bounds[..., int(np.ceil(place))]
            return jnp.where(jnp.isinf(outer), outer, inner + place % 1 * (outer - inner))

        return reordered(jax.tree.map(between, self._bounds), key_orders(self.value))

    def __repr__(self) -> str:
        fields = (self.value, self.stderr)
        return format_statistic(*fields) if is_concrete(fields) else eqx.tree_pformat(self)


class Distribution(eqx.Module):
    """The distribution of each output, from the values that the run kept.

    An argument broadcasts against `result.mean`, as in NumPy, or is a pytree of that structure.
    """

    _record: Record
    _failed: Bool[Array, "*runs"]
    _mean: PyTree[Array]
    _layout: Layout = eqx.field(static=True)

    def std(self) -> Statistic:
        """Return the standard deviation."""
        return self._apply(statistics.std, 0.0)

    def cdf(self, x: PyTree[ArrayLike]) -> Statistic:
        """Return the probability of a value of `x` or less."""
        return self._apply(statistics.cdf, x)

    def quantile(self, level: PyTree[ArrayLike]) -> Statistic:
        """Return the least value whose `cdf` reaches `level`."""
        return self._at_level(statistics.quantile, level)

    def tail_mean(self, level: PyTree[ArrayLike]) -> Statistic:
        """Return the mean of the share `1 - level` of highest values: the expected shortfall."""
        return self._at_level(statistics.tail_mean, level)

    def __repr__(self) -> str:
        return "<Distribution: ask for std(), cdf(x), quantile(level) or tail_mean(level)>"

    def _at_level(self, formula: Formula, level: PyTree[ArrayLike]) -> Statistic:
        for part in jax.tree.leaves(level):
            if not holds_tracer(part) and not np.all(
                (np.asarray(part) > 0) & (np.asarray(part) < 1)
            ):
                raise ValueError(
                    f"`level` must lie between 0 and 1, not {part}. For the 95th percentile, "
                    f"pass 0.95.{_LOST_LEVEL * _is_single(part)}"
                )
        statistic = self._apply(formula, level)
        errors = jax.tree.leaves(statistic.stderr)
        if is_concrete(errors) and any(np.isinf(each).any() for each in errors):
            warnings.warn(
                "This level lies beyond what the run's samples reach, so its standard error is "
                "infinite. Raise `budget`, or find a far tail with `sj.probability`."
                + _LOST_LEVEL
                * (_is_single(errors[0]) and _is_near_one(level)),
                stacklevel=5,  # Equinox wraps each method.
            )
        return statistic

    def _apply(self, formula: Formula, argument: PyTree[ArrayLike]) -> Statistic:
        """Each leaf's arguments go on a new first axis, which is padded to the longest."""
        (means, tree), (parts, own_tree) = map(jax.tree.flatten, (self._mean, argument))
        parts = parts if len({tree, own_tree}) == 1 else [argument] * len(means)
        spread = [
            _broadcast(jnp.asarray(part, float), mean)
            for part, mean in zip(parts, means, strict=True)
        ]
        counts = [part.size // mean.size for part, mean in zip(spread, means, strict=True)]
        rows = [
            part.reshape(count, *self._failed.shape, -1)[np.arange(max(counts)) % count]
            for part, count in zip(spread, counts, strict=True)
        ]
        arguments = jnp.concatenate(rows, -1) + refuse_derivatives((means, parts), _NO_DERIVATIVE)
        found = _of_runs(formula, self._layout, self._record, self._failed, arguments)

        def unpadded(field: PyTree, *last_axis: int) -> PyTree:
            leaves = zip(jax.tree.leaves(field), counts, spread, strict=True)
            cut = (a[:count].reshape(*to.shape, *last_axis) for a, count, to in leaves)
            return jax.tree.unflatten(tree, cut)

        bounds = tuple(unpadded(each, len(CONFIDENCES)) for each in found._bounds)
        statistic = Statistic(unpadded(found.value), unpadded(found.stderr), bounds)
        return self._layout.in_order(statistic)


def _is_single(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.float32


def _is_near_one(level: PyTree[ArrayLike]) -> bool:
    return any(np.max(np.asarray(part)) > 1 - 1e-5 for part in jax.tree.leaves(level))


def _broadcast(argument: Array, mean: Array) -> Array:
    try:
        return jnp.broadcast_to(
            argument, argument.shape[: max(0, argument.ndim - mean.ndim)] + mean.shape
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            "The argument must broadcast against `result.mean`. For several values at once, put "
            "them on a new first axis, as in `levels[:, None]`."
        ) from error


@compiled(static=2)
def _of_runs(
    formula: Formula,
    layout: Layout,
    records: Record,
    failed: Bool[Array, "*runs"],
    arguments: Float[Array, "arguments *runs outputs"],
) -> Statistic:
    of_run = functools.partial(_of_run, formula, layout)
    found = one_run_at_a_time(of_run, failed.shape, records, failed, jnp.moveaxis(arguments, 0, -1))

    def laid_out(field: Float[Array, "*runs outputs arguments"]) -> PyTree:
        return layout.unflatten(jnp.moveaxis(field, -1, 0))

    bounds = tuple(jax.vmap(laid_out, -1, -1)(each) for each in (found.low, found.high))
    return Statistic(laid_out(found.value), laid_out(found.stderr), bounds)


def _of_run(
    formula: Formula,
    layout: Layout,
    record: Record,
    failed: Bool[Array, ""],
    arguments: Float[Array, "outputs arguments"],
) -> Bounded:
    kept_sample(layout, record)
    sample, control = record.whole_sample(), record.surrogate()

    def of_output(strands: Strands, output: tuple[Array, ...]) -> Bounded:
        values, twins, is_controlled, unit, arguments = output
        ordered = Ordered.of(Weighted(values, twins, is_controlled, strands))
        if formula is statistics.cdf:
            arguments, unit = arguments / unit, jnp.ones(())
        elif formula is not statistics.std:  # A traced level could not be checked.
            inside = strictly_inside(arguments)
            # Float32 rounds a valid level to 0 or 1, which is then merely out of reach.
            is_valid = (
                (arguments >= 0) & (arguments <= 1) if _is_single(unit) else arguments == inside
            )
            arguments, unit = inside, jnp.where(is_valid.all(), unit, jnp.nan)
        found = jax.lax.map(functools.partial(formula, ordered), arguments)
        return jax.tree.map(lambda field: jnp.where(failed, jnp.nan, unit * field), found)

    def with_(control: Control | None) -> Bounded:
        weighted, units = weigh(sample, record, control)
        outputs = (*weighted[:3], units, arguments)
        return jax.lax.map(functools.partial(of_output, weighted.strands), outputs)

    if control is None:
        return with_(None)
    return jax.lax.cond(control.applies.any(), lambda: with_(control), lambda: with_(None))
