"""Statistics of a run's kept values, as a weighted sample, with their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import (
    AnyArray,
    binary_scale,
    mapped,
    namespace,
    ratio_or_zero,
    run_eps,
    segment_sum,
    sorted_together,
)
from .._numerics.error_bars import Estimate, interval_factors
from .._quadrature.record import VIRTUAL_NETS, VIRTUAL_POINTS, Control, StratifiedSample

# A run's kept values as a weighted sample, and means over it with their errors.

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
    xp, sizes, counts = namespace(sample.mask), sample.mask.sum(1, dtype=np.int32), sample.counts
    order = xp.argsort(sample.stratum, stable=True)
    before = (sizes[order].cumsum() - sizes[order])[xp.argsort(order)]
    before -= (counts.cumsum() - counts)[sample.stratum]
    place = before[:, None] + sample.mask.cumsum(1, dtype=np.int32) - 1
    count = xp.maximum(counts[sample.stratum], 1)[:, None]
    # A run of a net's points is a net.
    batch = xp.clip(place * xp.minimum(count, _BATCHES) // count, 0, _BATCHES - 1)
    stratum = xp.repeat(sample.stratum, sample.mask.shape[1])
    is_real = xp.ones(len(stratum), bool)
    return Strands(sample.weights.ravel(), stratum, batch.ravel(), counts, is_real, sample.order)


# The statistics of one output of one run, each with its bounds at a range of confidences.

Scalar = Float[AnyArray, ""]

CONFIDENCES = (0.01, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 1 - 1e-5, 1 - 1e-9)

_USUAL = CONFIDENCES.index(0.95)
_UNSEEN_TAIL = 0.8  # A skewed sample lacks points like its largest: this many a standard error.
_LEVEL_STEPS = 8  # A running sum of weights is right to about so many floats.
_NEIGHBOURS = 4  # The floats on each side of a value in which rounded neighbours are sought.


class Bounded(NamedTuple):
    value: Scalar
    stderr: Scalar
    low: Float[AnyArray, " confidences"]
    high: Float[AnyArray, " confidences"]


class Ordered(NamedTuple):
    """The distribution function: it is `levels[k]` from `steps[k]` up to the next step."""

    sample: Weighted
    values: Values
    weights: Values
    totals: Values
    """A surrogate's values at the real points count against this running sum, so it may dip."""
    steps: Values
    levels: Values

    @staticmethod
    def of(sample: Weighted) -> "Ordered":
        xp = namespace(sample.values)
        values = xp.concatenate([sample.values, sample.twins])
        weights = xp.concatenate([sample.weights, -sample.weights * sample.has_twin])
        values, weights = sorted_together(values, weights)
        totals = _running_sum(weights)
        rising = _rearranged(values, totals) if sample.probes.size else (values, totals)
        return Ordered(sample, values, weights, totals, *rising)

    def inverse(self, level: Scalar) -> Scalar:
        """Return the least value that reaches `level`."""
        is_short = self.levels[:-1] < level * (1 - _LEVEL_STEPS * run_eps())
        return self.steps[namespace(is_short).append(is_short, False).argmin()]

    def share_up_to(self, x: Scalar) -> Scalar:
        reached = (self.steps <= x).sum()
        return namespace(self.levels).where(reached > 0, self.levels[reached - 1], 0)

    def share_where(self, is_counted: Bool[AnyArray, ""], x: Scalar) -> Estimate:
        """Estimate the share below `x`, with that at `x` if it `is_counted`."""
        xp, sample = namespace(self.values), self.sample
        estimate, _ = sample.mean_of(lambda v: ((v < x) | (is_counted & (v == x))).astype(float))
        # The sample may show no doubt where one more point, or one more flip, would.
        miss = xp.sqrt((sample.weights * (sample.values - sample.twins) ** 2).sum())
        is_near = ~sample.strands.is_real & (abs(sample.values - x) < miss)
        flips = (sample.weights * is_near).sum() * (sample.weights**2 * sample.has_twin).sum()
        variance = estimate.stderr**2 + 1.5 * self.weight_near(estimate.mean) ** 2 + flips
        return estimate._replace(stderr=xp.sqrt(variance))

    def share_of_a_float(self, x: Scalar) -> Scalar:
        """Return the share that one float near `x` holds. Beside a true atom, that is 0."""
        xp = namespace(self.values)
        gaps, step = abs(self.values - x), abs(xp.spacing(x))
        is_neighbour = (gaps > 0) & (gaps <= _NEIGHBOURS * step)
        farthest = xp.maximum(xp.where(is_neighbour, gaps, 0).max(), step)
        return abs((self.weights * is_neighbour).sum()) * ratio_or_zero(step, 2 * farthest)

    def weight_near(self, level: Scalar) -> Scalar:
        """Return the weight of the heaviest point that could have crossed `level`."""
        xp, is_near = namespace(self.values), abs(self.totals - level) <= 2 * self.weights
        plain = xp.where(is_near, self.weights, 0).max()
        return xp.where(self.sample.is_controlled, self.sample.weights[-1], plain)


def std(ordered: Ordered, _: Scalar) -> Bounded:
    xp, sample = namespace(ordered.values), ordered.sample
    centre, _ = sample.mean_of(lambda v: v - sample.values[0])
    mean = sample.values[0] + centre.mean
    variance, largest = sample.mean_of(lambda v: (v - mean) ** 2)
    variance = variance._replace(stderr=xp.hypot(variance.stderr, centre.stderr**2))
    squares = _bounded(variance, largest)
    value, low, high = (xp.sqrt(xp.maximum(a, 0)) for a in (squares.value, *squares[2:]))
    stderr = xp.sqrt(value**2 + squares.stderr) - value
    return _with_rounding(Bounded(value, stderr, low, high), xp.where(value > 0, mean, 0))


def cdf(ordered: Ordered, x: Scalar) -> Bounded:
    xp, share = namespace(ordered.values), ordered.share_where(np.True_, x)
    share = share._replace(
        mean=xp.where(ordered.sample.is_controlled, ordered.share_up_to(x), share.mean)
    )
    bounded = _bounded(share.no_surer_than(ordered.share_of_a_float(x)), 0)
    return jax.tree.map(lambda a: xp.where(xp.isnan(x), x, xp.clip(a, 0, 1)), bounded)


def quantile(ordered: Ordered, level: Scalar) -> Bounded:
    """Take the interval of the level through the inverse distribution function (Woodruff)."""
    xp, value, sample = namespace(ordered.values), ordered.inverse(level), ordered.sample
    sides = mapped(lambda side: ordered.share_where(side, value), xp.array([False, True]))
    factors = _factors(sides.inverse_dof.max())
    reach = factors * xp.maximum(sides.stderr.max(), _LEVEL_STEPS * run_eps() * level)
    # Past the real points, a surrogate is a guess.
    reach_of_real = (sample.weights * sample.has_twin).max() / 2
    low, high = mapped(ordered.inverse, xp.append(level - reach, level + reach)).reshape(2, -1)
    low = xp.where(level > xp.maximum(reach, reach_of_real), low, -np.inf)
    high = xp.where(1 - level > xp.maximum(reach, reach_of_real), high, np.inf)
    stderr = (high - low)[_USUAL] / (2 * factors[_USUAL])
    is_atom = (stderr == 0) & (ordered.share_of_a_float(value) == 0)
    return _with_rounding(Bounded(value, stderr, low, high), xp.where(is_atom, 0, value))


def tail_mean(ordered: Ordered, level: Scalar) -> Bounded:
    """Add the mean excess over the quantile, in which that quantile's error cancels."""
    xp, sample, edge = namespace(ordered.values), ordered.sample, quantile(ordered, level)
    excess, largest = sample.mean_of(lambda v: xp.maximum(v - edge.value, 0) / (1 - level))
    # Equal values at the top do not rule out a higher one.
    step = ordered.inverse(xp.ones(())) - ordered.inverse(xp.minimum(level, 0.5) / 2)
    one_more = ordered.weight_near(xp.ones(())) * step / (4 * (1 - level))
    estimate = excess._replace(mean=edge.value + excess.mean).no_surer_than(one_more)
    bounded, is_open = _bounded(estimate, largest), xp.isinf(edge.high[_USUAL])
    stderr, high = (xp.where(is_open, np.inf, a) for a in (bounded.stderr, bounded.high))
    return _with_rounding(bounded._replace(stderr=stderr, high=high), bounded.value)


def _rearranged(values: Values, totals: Values) -> tuple[Values, Values]:
    """Sort the pieces of a step function by their height, so that it never decreases."""
    xp = namespace(values)
    order, lengths = xp.argsort(totals[:-1], stable=True), xp.diff(values)
    # Where no piece has been moved past a step, that step stays exactly where it was.
    is_moved = (order - xp.arange(len(order))).cumsum() != 0
    ends = values[1:] + xp.where(is_moved, (lengths[order] - lengths).cumsum(), 0)
    return xp.sort(xp.append(values[:1], ends)), xp.append(totals[order], totals[-1])


def _running_sum(weights: Values) -> Values:
    """NumPy's own adds up its rounding errors. The weights' leading digits add exactly."""
    if namespace(weights) is not np:
        return weights.cumsum()
    leading = np.round(weights.astype(float) * 2.0**40) / 2.0**40
    return leading.cumsum() + (weights - leading).cumsum()


def _bounded(estimate: Estimate, largest: Scalar | float) -> Bounded:
    mean, stderr, inverse_dof = estimate
    factors = _factors(inverse_dof)
    high = mean + factors * (stderr + _UNSEEN_TAIL * largest)
    return Bounded(mean, stderr, mean - factors * stderr, high)


def _factors(inverse_dof: Scalar) -> Float[AnyArray, " confidences"]:
    return interval_factors(CONFIDENCES, inverse_dof)


def _with_rounding(bounded: Bounded, size: Scalar) -> Bounded:
    value, stderr, low, high = bounded
    rounding = 2 * run_eps() * abs(size)
    return Bounded(
        value, namespace(stderr).maximum(stderr, rounding), low - rounding, high + rounding
    )


# Where a statistic's derivative is taken: at an edge, and perhaps over a ramp about it.

_ATOM = 4  # So many equal values are no accident of rounding.
_WIDEST, _RAMP = 0.8, 1.5
"""A ramp spans at most this share of the nearer tail. Otherwise it narrows as the fifth root of
that tail's points, which balances a kernel's bias against its noise."""


def locate(
    kind: str, has_noise: bool, ordered: Ordered, argument: Scalar, value: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the edge, and the ramp's half-width or 0. For `std`, return the mean and `value`."""
    xp, sample = namespace(ordered.values), ordered.sample
    if kind == "std":
        return sample.mean_of(lambda values: values)[0].mean, value
    edge, level = (argument, value) if kind == "cdf" else (ordered.inverse(argument), argument)
    is_real = sample.strands.is_real & (sample.weights > 0)
    tail = xp.minimum(level, 1 - level)
    span = tail * xp.minimum(_WIDEST, _RAMP * (tail * is_real.sum(dtype=float)) ** -0.2)
    width = (ordered.inverse(level + span) - ordered.inverse(level - span)) / 2
    # On an atom, a quantile moves with the points that lie there, and with no others.
    rounding = 64 * run_eps() * xp.maximum(abs(edge), 1)
    is_atom = (is_real & (sample.values == edge)).sum() >= _ATOM
    is_atom &= (kind != "cdf") & (ordered.share_of_a_float(edge) == 0)
    has_ramp = has_noise or kind.endswith("tail")
    return edge, xp.where(is_atom, rounding, xp.maximum(width, rounding) * has_ramp)
