"""A run's kept values as a weighted sample, and means over it with their errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._methods.protocol import Control, Record, Sample
from ..._numerics.error_bars import Estimate
from ..._numerics.scaling import binary_scale, ratio_or_zero
from ..._sampling.nets import scrambled_net

Values = Float[Array, " points"]

_BATCHES = 8
_VIRTUAL_POINTS = 4_096  # In each batch.
_BLOCK = 256  # The features of so many points stay in the cache.
_VIRTUAL_STREAM = 2**31 - 64
_MOST_LEFT = 0.1  # The share of the variance that a useful stand-in may leave.


class Strands(NamedTuple):
    """How the points were drawn, which all outputs share."""

    weights: Values
    stratum: Int[Array, " points"]
    batch: Int[Array, " points"]
    """A stratum's points fall into batches, each of which is a sample of it."""
    counts: Int[Array, " strata"]
    is_real: Bool[Array, " points"]
    """The others are points at which only the stand-in was evaluated."""


class Weighted(NamedTuple):
    """One output. With a stand-in, a mean is the stand-in's, plus that of the real difference."""

    values: Values
    twins: Values
    """The stand-in at the same points."""
    is_controlled: Bool[Array, ""]
    strands: Strands

    @property
    def weights(self) -> Values:
        return jnp.where(self.strands.is_real | self.is_controlled, self.strands.weights, 0)

    @property
    def has_twin(self) -> Bool[Array, " points"]:
        return self.strands.is_real & self.is_controlled

    def mean_of(self, function: Callable[[Values], Values]) -> tuple[Estimate, Float[Array, ""]]:
        """Return the estimate, and the most that one point adds to it.

        Batches count as independent. Those of a net or a hypercube cancel in part, so the error
        is on the safe side.
        """
        weights, (_, stratum, batch, counts, _) = self.weights, self.strands
        terms = function(self.values) - jnp.where(self.has_twin, function(self.twins), 0)
        terms = weights * terms
        totals = jax.ops.segment_sum(terms, stratum, len(counts))
        deviations = jnp.where(weights > 0, terms - ratio_or_zero(totals, 1.0 * counts)[stratum], 0)
        sums = jax.ops.segment_sum(deviations, _BATCHES * stratum + batch, _BATCHES * len(counts))
        freedom = jnp.clip(counts, 2, _BATCHES).astype(float) - 1
        variances = (sums.reshape(-1, _BATCHES) ** 2).sum(1) * (freedom + 1) / freedom
        by_strata = (ratio_or_zero(variances, variances.sum()) ** 2 / freedom).sum()
        by_points = (ratio_or_zero(deviations**2, (deviations**2).sum()) ** 2).sum() / 2
        inverse_dof = jnp.maximum(by_strata, by_points)
        return Estimate(totals.sum(), jnp.sqrt(variances.sum()), inverse_dof), deviations.max()


def weigh(
    sample: Sample,
    record: Record,
    control: Control | None,
) -> tuple[Weighted, Float[Array, " outputs"]]:
    """Return all outputs, stacked but for their `strands`, and the unit in which each is given."""
    strands = _strands(sample, record.strata.volume)
    values = sample.values.swapaxes(0, 1).reshape(sample.values.shape[1], -1)
    values = jnp.where(strands.weights[None] > 0, values, values[:, :1])
    unit = binary_scale(values, 1)
    values /= unit[:, None]
    if control is None:
        return Weighted(values, values, jnp.zeros(len(values), bool), strands), unit

    def stand_in(points: Float[Array, "samples dim"]) -> Float[Array, "outputs samples"]:
        blocks = points.reshape(-1, _BLOCK, dim)
        numbers = jnp.arange(len(blocks), dtype=jnp.int32)
        fitted = jax.lax.map(lambda each: control.at(*each), (blocks, numbers)).swapaxes(0, 1)
        return fitted.reshape(len(values), -1) / unit[:, None]

    def net(stream: Int[Array, ""]) -> Float[Array, "samples dim"]:
        return scrambled_net(record.key, stream, jnp.arange(dim), _VIRTUAL_POINTS)

    def mean(rows: Float[Array, "outputs points"]) -> Float[Array, "outputs 1"]:
        return (strands.weights[None] * rows).sum(1, keepdims=True)

    dim, size = record.strata.lower.shape[1], _BATCHES * _VIRTUAL_POINTS
    streams = _VIRTUAL_STREAM + jnp.arange(_BATCHES, dtype=jnp.int32)
    virtual = jnp.hstack(list(jax.lax.map(lambda stream: stand_in(net(stream)), streams)))
    twins = control.twins / unit[:, None]
    constant = mean(values - twins)
    left, whole = mean((values - twins - constant) ** 2), mean((values - mean(values)) ** 2)
    helps = control.applies[:, None] & (left < _MOST_LEFT * whole)
    twins = jnp.where(helps & (strands.weights[None] > 0), twins + constant, values)
    virtual = jnp.where(helps, virtual + constant, values[:, :1])
    extra = Strands(
        jnp.full(size, 1 / size, float),
        jnp.full(size, len(strands.counts), jnp.int32),
        jnp.arange(size, dtype=jnp.int32) // _VIRTUAL_POINTS,
        jnp.array([size], jnp.int32),
        jnp.zeros(size, bool),
    )
    strands = jax.tree.map(lambda *both: jnp.concatenate(both), strands, extra)
    values, twins = jnp.hstack([values, virtual]), jnp.hstack([twins, virtual])
    return Weighted(values, twins, helps[:, 0], strands), unit


def _strands(sample: Sample, volume: Float[Array, " strata"]) -> Strands:
    sizes = sample.live.sum(1, dtype=jnp.int32)
    counts = jax.ops.segment_sum(sizes, sample.stratum, len(volume))
    order = jnp.argsort(sample.stratum, stable=True)
    before = jnp.zeros_like(sizes).at[order].set(sizes[order].cumsum() - sizes[order])
    before -= (counts.cumsum() - counts)[sample.stratum]
    place = before[:, None] + sample.live.cumsum(1, dtype=jnp.int32) - 1
    count = jnp.maximum(counts[sample.stratum], 1)[:, None]
    # A run of a net's points is a net. A run of sorted points is no sample of its stratum.
    in_runs = jnp.clip(place * jnp.minimum(count, _BATCHES) // count, 0, _BATCHES - 1)
    batch = place % _BATCHES if sample.may_be_sorted else in_runs
    weights = jnp.where(sample.live, volume[sample.stratum][:, None] / count, 0)
    stratum = jnp.repeat(sample.stratum, sample.live.shape[1])
    return Strands(weights.ravel(), stratum, batch.ravel(), counts, jnp.ones(len(stratum), bool))
