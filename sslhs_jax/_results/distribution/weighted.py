"""A run's kept values as a weighted sample, and means over it with their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.arrays import AnyArray, namespace, segment_sum
from ..._numerics.error_bars import Estimate
from ..._numerics.scaling import binary_scale, ratio_or_zero
from ..._quadrature.record import VIRTUAL_NETS, VIRTUAL_POINTS, Control, StratifiedSample

Values = Float[AnyArray, " points"]

_BATCHES = VIRTUAL_NETS  # Each of a surrogate's own nets is a batch.
_LEAST_LEFT = 0.35  # Of the variance beside the largest main effect.
_PROBED_TAIL = 5e-4  # The probability that a probe speaks for: ten times what lies beyond it.
_MOST_LEFT = 0.1  # The share of the variance that a useful surrogate may leave.


class Strands(NamedTuple):
    """How the points were drawn, which all outputs share."""

    weights: Values
    stratum: Int[AnyArray, " points"]
    batch: Int[AnyArray, " points"]
    """A stratum's points fall into batches, each of which is a sample of it."""
    counts: Int[AnyArray, " strata"]
    is_real: Bool[AnyArray, " points"]
    """The others are points at which only the surrogate was evaluated."""
    order: Int[AnyArray, "strata axes samples"] | None = None
    """That of a `StratifiedSample` of Latin hypercubes."""


class Weighted(NamedTuple):
    """One output. With a surrogate, a mean is the surrogate's, plus that of the real difference."""

    values: Values
    twins: Values
    """The surrogate at the same points."""
    is_controlled: Bool[AnyArray, ""]
    probes: Float[AnyArray, "2 probes"]
    """The model and the surrogate at points of no weight. Without a surrogate there are none."""
    strands: Strands

    @property
    def weights(self) -> Values:
        return self.strands.weights * (self.strands.is_real | self.is_controlled)

    @property
    def has_twin(self) -> Bool[AnyArray, " points"]:
        return self.strands.is_real & self.is_controlled

    def mean_of(self, function: Callable[[Values], Values]) -> tuple[Estimate, Float[AnyArray, ""]]:
        """Return the estimate, and the most that one point adds to it.

        Batches count as independent. Those of a net cancel in part, so its error is on the safe
        side.
        """
        weights, (_, stratum, batch, counts, _, order) = self.weights, self.strands
        xp = namespace(weights)
        terms = function(self.values) - xp.where(self.has_twin, function(self.twins), 0)
        terms = weights * terms
        totals = segment_sum(terms, stratum, len(counts))
        deviations = xp.where(weights > 0, terms - ratio_or_zero(totals, 1.0 * counts)[stratum], 0)
        sums = segment_sum(deviations, _BATCHES * stratum + batch, _BATCHES * len(counts))
        freedom = xp.clip(counts, 2, _BATCHES).astype(float) - 1
        variances = (sums.reshape(-1, _BATCHES) ** 2).sum(1) * (freedom + 1) / freedom
        if order is not None:
            variances, freedom = _of_hypercubes(deviations, order), xp.maximum(counts - 1.0, 1)
        by_strata = (ratio_or_zero(variances, variances.sum()) ** 2 / freedom).sum()
        by_points = (ratio_or_zero(deviations**2, (deviations**2).sum()) ** 2).sum() / 2
        inverse_dof = xp.maximum(by_strata, by_points)
        # What the surrogate misses at a probe, it may miss in a tail that no other point reached.
        missed = abs(function(self.probes[0]) - function(self.probes[1]) * 1.0).max(initial=0)
        missed *= self.is_controlled * _PROBED_TAIL
        stderr = xp.sqrt(variances.sum() + missed**2)
        return Estimate(totals.sum(), stderr, inverse_dof), deviations.max()


def weigh(
    sample: StratifiedSample, control: Control | None
) -> tuple[Weighted, Float[AnyArray, " outputs"]]:
    """Return all outputs, stacked but for their `strands`, and the unit in which each is given."""
    xp, strands = namespace(sample.values), _strands(sample)
    values = sample.values.swapaxes(0, 1).reshape(sample.values.shape[1], -1)
    values = xp.where(strands.weights[None] > 0, values, values[:, :1])
    unit = binary_scale(values, 1)
    values /= unit[:, None]
    if control is None:
        no_probes = xp.zeros((len(values), 2, 0), unit.dtype)
        return Weighted(values, values, xp.zeros(len(values), bool), no_probes, strands), unit

    def mean(rows: Float[AnyArray, "outputs points"]) -> Float[AnyArray, "outputs 1"]:
        return (strands.weights[None] * rows).sum(1, keepdims=True)

    size = VIRTUAL_NETS * VIRTUAL_POINTS
    twins, virtual, probed, at_probes = (each / unit[:, None] for each in control.values())
    constant = mean(values - twins)
    left, whole = mean((values - twins - constant) ** 2), mean((values - mean(values)) ** 2)
    helps = control.applies[:, None] & (left < _MOST_LEFT * whole)
    twins = xp.where(helps & (strands.weights[None] > 0), twins + constant, values)
    virtual = xp.where(helps, virtual + constant, values[:, :1])
    extra = Strands(
        xp.full(size, 1 / size, float),
        xp.full(size, len(strands.counts), np.int32),
        xp.arange(size, dtype=np.int32) // VIRTUAL_POINTS,
        xp.array([size], np.int32),
        xp.zeros(size, bool),
    )
    strands = jax.tree.map(lambda *both: xp.concatenate(both), strands, extra)
    values, twins = (xp.hstack([each, virtual]).astype(unit.dtype) for each in (values, twins))
    probes = xp.stack([probed, xp.where(probed == at_probes, probed, at_probes + constant)], 1)
    return Weighted(values, twins, helps[:, 0], probes.astype(unit.dtype), strands), unit


def _of_hypercubes(
    deviations: Values, order: Int[AnyArray, "strata axes samples"]
) -> Float[AnyArray, " strata"]:
    """Return each stratum's variance, less the inputs' main effects, which a hypercube removes.

    The variance of a main effect is the covariance between neighbours along that input.
    """
    xp, (cells, axes, samples) = namespace(deviations), order.shape
    deviations = deviations.reshape(cells, 1, samples)
    variances = (deviations**2).sum((1, 2)) * samples / (samples - 1)
    steps = xp.diff(xp.take_along_axis(deviations, order, 2))
    effects = (variances[:, None] - (steps**2).sum(2) * samples / (2 * samples - 2)).sum(0)
    noise = xp.sqrt((variances**2).sum() / samples * math.log(axes))
    left = variances.sum() - xp.where(effects > noise, effects, 0).sum()
    # Two effects cannot share out more than the whole, but their estimates may.
    least = _LEAST_LEFT * (variances.sum() - xp.clip(effects.max(), 0, variances.sum()))
    return variances * ratio_or_zero(xp.maximum(left, least), variances.sum())


def _strands(sample: StratifiedSample) -> Strands:
    xp, sizes, counts = namespace(sample.live), sample.live.sum(1, dtype=np.int32), sample.counts
    order = xp.argsort(sample.stratum, stable=True)
    before = (sizes[order].cumsum() - sizes[order])[xp.argsort(order)]
    before -= (counts.cumsum() - counts)[sample.stratum]
    place = before[:, None] + sample.live.cumsum(1, dtype=np.int32) - 1
    count = xp.maximum(counts[sample.stratum], 1)[:, None]
    # A run of a net's points is a net.
    batch = xp.clip(place * xp.minimum(count, _BATCHES) // count, 0, _BATCHES - 1)
    stratum = xp.repeat(sample.stratum, sample.live.shape[1])
    is_real = xp.ones(len(stratum), bool)
    return Strands(sample.weights.ravel(), stratum, batch.ravel(), counts, is_real, sample.order)
