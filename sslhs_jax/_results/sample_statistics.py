"""The standard deviation, cdf, quantiles and tail means of one run, from its weighted sample.

`statistics_of` takes one output at a time. `weigh` makes it a `WeightedSample`, which
`EmpiricalCdf.of` sorts. A statistic is a function of that cdf, with bounds at all `CONFIDENCES`.
docs/methods/statistics.md describes the method. The code runs in NumPy or JAX, as its arrays do.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._inputs.base import strictly_inside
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

Values = Float[AnyArray, " points"]
Scalar = Float[AnyArray, ""]
Anchor = tuple[AnyArray, AnyArray, AnyArray]
"""What a derivative needs: a statistic's value, its threshold, and the ramp's half-width there."""

CONFIDENCES = (0.01, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 1 - 1e-5, 1 - 1e-9)
"""Bounds are computed at these confidences, and `Statistic.interval` interpolates between them."""
_AT_95, _AT_999 = map(CONFIDENCES.index, (0.95, 0.999))

_BATCHES = VIRTUAL_NETS  # Batches per stratum. Each of the surrogate's own nets is then one batch.
_MIN_REMAINDER = 0.35
"""A Latin hypercube is taken to keep this fraction of the variance outside its largest main effect,
or more."""
_PROBED_TAIL = 5e-4  # The probability that a tail probe stands for: ten times what lies beyond it.
_MAX_UNEXPLAINED = 0.1  # A surrogate is used only if it leaves under this fraction of the variance.
_UNSEEN_TAIL = 0.8
"""A skewed sample usually has too few large values. So an upper bound adds this multiple of the
largest point's contribution to the standard error."""
_ONE_MORE_POINT = 1.5
"""A sample's variance can be 0 by luck, so a cdf's gains this many times a point's squared weight.
It trades the width of every interval against misses where few points lie beyond a value."""
_UNSEEN_EXCESS = 0.25  # An unseen value exceeds the sample by this fraction of the sample's span.
_SUM_ROUNDING = 8  # The relative error of a running sum of weights, in machine epsilons.
_NEIGHBOURS = 4  # Values within this many floats of each other count as neighbours.
_VALUE_ROUNDING = 2  # The least relative error of a statistic, in machine epsilons.
_LEAST_RAMP = 64  # The least half-width of a ramp, in machine epsilons: rounding stays inside it.
ATOM = 4  # This many equal values are taken for an atom, and not for an accident of rounding.
_MAX_BANDWIDTH, _BANDWIDTH_FACTOR = 0.8, 1.5
"""As a fraction of the nearer tail's probability, a ramp's half-width is min(0.8, 1.5 n^(-1/5)) for
n points in that tail. That rate balances a kernel's bias against its variance."""


# The weighted sample, and means over it.


class SampleDesign(NamedTuple):
    """How the points were drawn. All outputs share this."""

    weights: Values
    stratum: Int[AnyArray, " points"]
    batch: Int[AnyArray, " points"]
    """Each point's batch within its stratum. The spread between batches gives the error."""
    counts: Int[AnyArray, " strata"]
    is_real: Bool[AnyArray, " points"]
    """True where the model was evaluated, and false where only the surrogate was."""
    order: Int[AnyArray, "strata axes samples"] | None = None
    """For Latin hypercubes: the indices that sort each stratum's points along each axis."""


class WeightedSample(NamedTuple):
    """The weighted sample of one output f, perhaps with a surrogate s as a control variate.

    With a surrogate, E[g(f)] is the mean of g(s) over the surrogate's own nets, plus the mean of
    g(f) - g(s) over the real points. Those nets are appended as one more stratum.
    """

    values: Values
    surrogate: Values
    """The surrogate's values at the same points."""
    is_controlled: Bool[AnyArray, ""]
    """Whether this output uses the surrogate."""
    probes: Float[AnyArray, "2 probes"]
    """The model and the surrogate at the tail probes, which have no weight. It may be empty."""
    design: SampleDesign

    @property
    def weights(self) -> Values:
        return self.design.weights * (self.design.is_real | self.is_controlled)

    @property
    def is_paired(self) -> Bool[AnyArray, " points"]:
        """Mark the points at which the surrogate's value is subtracted from the model's."""
        return self.design.is_real & self.is_controlled

    def mean_of(self, function: Callable[[Values], Values]) -> tuple[Estimate, Float[AnyArray, ""]]:
        """Estimate E[function(f)], and return the largest deviation of one weighted term too.

        The error treats batches as independent. The errors of one net's batches cancel in part, so
        for a net it is conservative.
        """
        weights, (_, stratum, batch, counts, _, order) = self.weights, self.design
        xp = namespace(weights)
        terms = function(self.values) - xp.where(self.is_paired, function(self.surrogate), 0)
        terms = weights * terms
        totals = segment_sum(terms, stratum, len(counts))
        deviations = xp.where(weights > 0, terms - ratio_or_zero(totals, 1.0 * counts)[stratum], 0)
        sums = segment_sum(deviations, _BATCHES * stratum + batch, _BATCHES * len(counts))
        dof = xp.clip(counts, 2, _BATCHES).astype(float) - 1
        variances = (sums.reshape(-1, _BATCHES) ** 2).sum(1) * (dof + 1) / dof
        if order is not None:
            variances, dof = _hypercube_variances(deviations, order), xp.maximum(counts - 1.0, 1)
        # The degrees of freedom are Satterthwaite's, or fewer if a few points carry the variance.
        by_strata = (ratio_or_zero(variances, variances.sum()) ** 2 / dof).sum()
        by_points = (ratio_or_zero(deviations**2, (deviations**2).sum()) ** 2).sum() / 2
        inverse_dof = xp.maximum(by_strata, by_points)
        # The surrogate's error at a probe may hold throughout a tail that no other point reached.
        missed = abs(function(self.probes[0]) - function(self.probes[1]) * 1.0).max(initial=0)
        missed *= self.is_controlled * _PROBED_TAIL
        stderr = xp.sqrt(variances.sum() + missed**2)
        return Estimate(totals.sum(), stderr, inverse_dof), deviations.max()


def weigh(
    design: SampleDesign, values: Values, control: tuple[AnyArray, ...] | None
) -> tuple[WeightedSample, Scalar]:
    """Return the sample of one output, divided by a power of two, and that power.

    `control` holds that output's row of `Control.applies` and of each of `Control.values`.
    """
    xp, weights = namespace(values), design.weights
    values = xp.where(weights > 0, values, values[0])
    unit = binary_scale(values, 0)
    values /= unit
    if control is None:
        no_probes = xp.zeros((2, 0), unit.dtype)
        return WeightedSample(values, values, xp.zeros((), bool), no_probes, design), unit

    surrogate, virtual, model_at_probes, fit_at_probes = (each / unit for each in control[1:])
    offset = (weights * (values - surrogate)).sum()
    unexplained = (weights * (values - surrogate - offset) ** 2).sum()
    variance = (weights * (values - (weights * values).sum()) ** 2).sum()
    helps = control[0] & (unexplained < _MAX_UNEXPLAINED * variance)
    surrogate = xp.where(helps & (weights > 0), surrogate + offset, values)
    virtual = xp.where(helps, virtual + offset, values[0])
    virtual_design = SampleDesign(
        xp.full(len(virtual), 1 / len(virtual), float),
        xp.full(len(virtual), len(design.counts), np.int32),
        xp.arange(len(virtual), dtype=np.int32) // VIRTUAL_POINTS,
        xp.array([len(virtual)], np.int32),
        xp.zeros(len(virtual), bool),
    )
    design = jax.tree.map(xp.append, design, virtual_design)
    values, surrogate = (xp.append(a, virtual).astype(unit.dtype) for a in (values, surrogate))
    # An unused probe is 0 for both, and must not differ by the offset.
    is_equal = model_at_probes == fit_at_probes
    fit_at_probes = xp.where(is_equal, model_at_probes, fit_at_probes + offset)
    probes = xp.stack([model_at_probes, fit_at_probes]).astype(unit.dtype)
    return WeightedSample(values, surrogate, helps, probes, design), unit


def _hypercube_variances(
    deviations: Values, order: Int[AnyArray, "strata axes samples"]
) -> Float[AnyArray, " strata"]:
    """Return each stratum's variance, less the inputs' main effects, which a hypercube removes.

    The variance of a main effect is the covariance between neighbours along that input.
    """
    xp, (strata, axes, samples) = namespace(deviations), order.shape
    deviations = deviations.reshape(strata, 1, samples)
    variances = (deviations**2).sum((1, 2)) * samples / (samples - 1)
    differences = xp.diff(xp.take_along_axis(deviations, order, 2))
    effects = (variances[:, None] - (differences**2).sum(2) * samples / (2 * samples - 2)).sum(0)
    noise = xp.sqrt((variances**2).sum() / samples * math.log(axes))
    remainder = variances.sum() - xp.where(effects > noise, effects, 0).sum()
    # The estimated main effects can add up to more than the variance, so the remainder has a floor.
    least = _MIN_REMAINDER * (variances.sum() - xp.clip(effects.max(), 0, variances.sum()))
    return variances * ratio_or_zero(xp.maximum(remainder, least), variances.sum())


def _design_of(sample: StratifiedSample) -> SampleDesign:
    """Flatten the sample, and cut each stratum's points into consecutive batches."""
    xp, sizes, counts = namespace(sample.mask), sample.mask.sum(1, dtype=np.int32), sample.counts
    order = xp.argsort(sample.stratum, stable=True)
    # For each row of the sample, count the points of its stratum that lie in earlier rows.
    before = (sizes[order].cumsum() - sizes[order])[xp.argsort(order)]
    before -= (counts.cumsum() - counts)[sample.stratum]
    index = before[:, None] + sample.mask.cumsum(1, dtype=np.int32) - 1
    count = xp.maximum(counts[sample.stratum], 1)[:, None]
    # Consecutive points of a net form a smaller net, so each batch covers its stratum.
    batch = xp.clip(index * xp.minimum(count, _BATCHES) // count, 0, _BATCHES - 1)
    stratum = xp.repeat(sample.stratum, sample.mask.shape[1])
    is_real = xp.ones(len(stratum), bool)
    return SampleDesign(
        sample.weights.ravel(), stratum, batch.ravel(), counts, is_real, sample.order
    )


# The distribution function of one output, and its statistics.


class Bounded(NamedTuple):
    """A statistic with its standard error, and its interval at each of the `CONFIDENCES`."""

    value: Float[AnyArray, "*shape"]
    stderr: Float[AnyArray, "*shape"]
    low: Float[AnyArray, "*shape confidences"]
    high: Float[AnyArray, "*shape confidences"]

    @staticmethod
    def of(estimate: Estimate, largest: Scalar | float = 0) -> "Bounded":
        """Add Student's t intervals, stretched upwards by the `largest` term of one point."""
        mean, stderr = estimate.mean[..., None], estimate.stderr[..., None]
        factors = interval_factors(CONFIDENCES, estimate.inverse_dof)
        high = mean + factors * (stderr + _UNSEEN_TAIL * largest)
        return Bounded(estimate.mean, estimate.stderr, mean - factors * stderr, high)

    def with_rounding(self, size: Scalar) -> "Bounded":
        """Widen the error and the bounds by the rounding error of a number of this `size`."""
        rounding = _VALUE_ROUNDING * run_eps() * abs(size)
        stderr = namespace(self.stderr).maximum(self.stderr, rounding)
        return Bounded(self.value, stderr, self.low - rounding, self.high + rounding)


class EmpiricalCdf(NamedTuple):
    """The estimated distribution function: `levels[k]` from `steps[k]` up to the next step.

    `values` are sorted, and `weights` are theirs. The surrogate's values at the real points are
    among them, with negative weights.
    """

    sample: WeightedSample
    values: Values
    weights: Values
    totals: Values
    """The running sum of `weights`. It may dip, whereas `levels` never decrease."""
    steps: Values
    levels: Values

    @staticmethod
    def of(sample: WeightedSample) -> "EmpiricalCdf":
        xp = namespace(sample.values)
        values = xp.concatenate([sample.values, sample.surrogate])
        weights = xp.concatenate([sample.weights, -sample.weights * sample.is_paired])
        values, weights = sorted_together(values, weights)
        totals = _running_sum(weights)
        rising = _rearranged(values, totals) if sample.probes.size else (values, totals)
        return EmpiricalCdf(sample, values, weights, totals, *rising)

    def inverse(self, level: Scalar) -> Scalar:
        """Return the least value at which the cdf reaches `level`, up to rounding."""
        is_short = self.levels[:-1] < level * (1 - _SUM_ROUNDING * run_eps())
        return self.steps[namespace(is_short).append(is_short, False).argmin()]

    def at(self, x: Scalar) -> Scalar:
        reached = (self.steps <= x).sum()
        return namespace(self.levels).where(reached > 0, self.levels[reached - 1], 0)

    def probability_below(self, inclusive: Bool[AnyArray, ""], x: Scalar) -> Estimate:
        """Estimate P(f <= x) if `inclusive`, and otherwise P(f < x)."""
        xp, sample = namespace(self.values), self.sample
        estimate, _ = sample.mean_of(lambda v: ((v < x) | (inclusive & (v == x))).astype(float))
        # Allow for the model and the surrogate to lie on opposite sides of x wherever the surrogate
        # is within its root mean square error of x.
        rms_error = xp.sqrt((sample.weights * (sample.values - sample.surrogate) ** 2).sum())
        is_near = ~sample.design.is_real & (abs(sample.values - x) < rms_error)
        mass_near = (sample.weights * is_near).sum()
        flip_variance = mass_near * (sample.weights**2 * sample.is_paired).sum()
        one_more = _ONE_MORE_POINT * self.weight_near(estimate.mean) ** 2
        return estimate._replace(stderr=xp.sqrt(estimate.stderr**2 + one_more + flip_variance))

    def mass_per_float(self, x: Scalar) -> Scalar:
        """Return the probability per representable float near `x`, not counting `x` itself.

        This is the cdf's resolution under rounding. It is 0 at an atom with no neighbours.
        """
        xp = namespace(self.values)
        gaps, step = abs(self.values - x), abs(xp.spacing(x))
        is_neighbour = (gaps > 0) & (gaps <= _NEIGHBOURS * step)
        farthest = xp.maximum(xp.where(is_neighbour, gaps, 0).max(), step)
        return abs((self.weights * is_neighbour).sum()) * ratio_or_zero(step, 2 * farthest)

    def weight_near(self, level: Scalar) -> Scalar:
        """Return the weight of the heaviest point that could have crossed `level`.

        With a surrogate, return the weight of one point of the surrogate's nets.
        """
        xp, is_near = namespace(self.values), abs(self.totals - level) <= 2 * self.weights
        plain = xp.where(is_near, self.weights, 0).max()
        return xp.where(self.sample.is_controlled, self.sample.weights[-1], plain)


def std(ecdf: EmpiricalCdf, _: Scalar) -> Bounded:
    xp, sample = namespace(ecdf.values), ecdf.sample
    centre, _ = sample.mean_of(lambda v: v - sample.values[0])
    mean = sample.values[0] + centre.mean
    variance, largest = sample.mean_of(lambda v: (v - mean) ** 2)
    variance = variance._replace(stderr=xp.hypot(variance.stderr, centre.stderr**2))
    squares = Bounded.of(variance, largest)
    value, low, high = (xp.sqrt(xp.maximum(a, 0)) for a in (squares.value, *squares[2:]))
    stderr = xp.sqrt(value**2 + squares.stderr) - value
    return Bounded(value, stderr, low, high).with_rounding(xp.where(value > 0, mean, 0))


def cdf(ecdf: EmpiricalCdf, x: Scalar) -> Bounded:
    xp, probability = namespace(ecdf.values), ecdf.probability_below(np.True_, x)
    probability = probability._replace(
        mean=xp.where(ecdf.sample.is_controlled, ecdf.at(x), probability.mean)
    )
    bounded = Bounded.of(probability.no_surer_than(ecdf.mass_per_float(x)))
    return jax.tree.map(lambda a: xp.where(xp.isnan(x), x, xp.clip(a, 0, 1)), bounded)


def quantile(ecdf: EmpiricalCdf, level: Scalar) -> Bounded:
    """Use Woodruff's interval: the quantiles at `level` ± t times the cdf's standard error."""
    xp, value, sample = namespace(ecdf.values), ecdf.inverse(level), ecdf.sample
    sides = mapped(lambda side: ecdf.probability_below(side, value), xp.array([False, True]))
    factors = interval_factors(CONFIDENCES, sides.inverse_dof.max())
    half_width = factors * xp.maximum(sides.stderr.max(), _SUM_ROUNDING * run_eps() * level)
    # Beyond the real points the surrogate only extrapolates, so the interval is open there.
    least_tail = (sample.weights * sample.is_paired).max() / 2
    levels = xp.append(level - half_width, level + half_width)
    low, high = mapped(ecdf.inverse, levels).reshape(2, -1)
    low = xp.where(level > xp.maximum(half_width, least_tail), low, -np.inf)
    high = xp.where(1 - level > xp.maximum(half_width, least_tail), high, np.inf)
    stderr = (high - low)[_AT_95] / (2 * factors[_AT_95])
    # A quantile that lies well inside an atom is exact, so it gets no rounding error.
    is_atom = (stderr == 0) & (ecdf.mass_per_float(value) == 0)
    return Bounded(value, stderr, low, high).with_rounding(xp.where(is_atom, 0, value))


def tail_mean(ecdf: EmpiricalCdf, level: Scalar) -> Bounded:
    """Return q + E[max(f - q, 0)] / (1 - level), where q is the quantile at `level`.

    That expression is least at the true q, so the error of q cancels to first order. It does not
    where q may lie on a lower atom, above which the excess is far noisier. So the lower bound also
    allows for the same expression at the least plausible q.
    """
    xp, sample, threshold = namespace(ecdf.values), ecdf.sample, quantile(ecdf, level)
    # Equal values at the top do not rule out a higher one. So the error is at least the effect of
    # one more point above them.
    span = ecdf.inverse(xp.ones(())) - ecdf.inverse(xp.minimum(level, 0.5) / 2)
    one_more = ecdf.weight_near(xp.ones(())) * _UNSEEN_EXCESS * span / (1 - level)

    def above(q: Scalar) -> Bounded:
        excess, largest = sample.mean_of(lambda v: xp.maximum(v - q, 0) / (1 - level))
        return Bounded.of(excess._replace(mean=q + excess.mean).no_surer_than(one_more), largest)

    bounded = above(threshold.value)
    low = xp.minimum(bounded.low, above(xp.maximum(threshold.low[_AT_999], ecdf.steps[0])).low)
    widening = ratio_or_zero(bounded.low - low, bounded.value - bounded.low)[_AT_95]
    bounded = bounded._replace(stderr=bounded.stderr * (1 + widening), low=low)
    is_open = xp.isinf(threshold.high[_AT_95])
    stderr, high = (xp.where(is_open, np.inf, a) for a in (bounded.stderr, bounded.high))
    return bounded._replace(stderr=stderr, high=high).with_rounding(bounded.value)


def _rearranged(values: Values, totals: Values) -> tuple[Values, Values]:
    """Sort the pieces of a step function by their height, so that it never decreases."""
    xp = namespace(values)
    order, lengths = xp.argsort(totals[:-1], stable=True), xp.diff(values)
    # Where no piece has been moved past a step, that step stays exactly where it was.
    is_moved = (order - xp.arange(len(order))).cumsum() != 0
    ends = values[1:] + xp.where(is_moved, (lengths[order] - lengths).cumsum(), 0)
    return xp.sort(xp.append(values[:1], ends)), xp.append(totals[order], totals[-1])


def _running_sum(weights: Values) -> Values:
    """Return the cumulative sum, without the rounding errors that build up in NumPy's `cumsum`.

    Each weight is split into a multiple of 2^-40, whose sums are exact, and a tiny remainder.
    """
    if namespace(weights) is not np:
        return weights.cumsum()
    leading = np.round(weights.astype(float) * 2.0**40) / 2.0**40
    return leading.cumsum() + (weights - leading).cumsum()


# A statistic of every output of a run.


class Question(NamedTuple):
    """Which statistic to compute, and whether a derivative will need its `Anchor`."""

    kind: str
    with_anchor: bool
    has_noise: bool
    """Whether an input is `sj.Noise()`, through which a derivative needs a ramp."""


def statistics_of(
    question: Question,
    sample: StratifiedSample,
    control: Control | None,
    arguments: Float[AnyArray, "outputs arguments"],
) -> tuple[Bounded, Anchor | None]:
    design, values = _design_of(sample), sample.values.swapaxes(0, 1).reshape(len(arguments), -1)

    def of_outputs(control: Control | None) -> tuple[Bounded, Anchor | None]:
        rows = values, control and (control.applies, *control.values()), arguments
        return mapped(lambda row: _of_output(question, *weigh(design, *row[:2]), row[2]), rows)

    if control is None or namespace(values, arguments) is np:
        return of_outputs(control if control and control.applies.any() else None)
    return jax.lax.cond(
        control.applies.any(), lambda: of_outputs(control), lambda: of_outputs(None)
    )


def _of_output(
    question: Question, sample: WeightedSample, unit: Scalar, arguments: Float[AnyArray, " count"]
) -> tuple[Bounded, Anchor | None]:
    xp, kind = namespace(sample.values, arguments), question.kind
    if kind == "lower tail":  # The lower tail of f is the upper tail of -f.
        values, surrogate, probes = -sample.values, -sample.surrogate, -sample.probes
        sample = sample._replace(values=values, surrogate=surrogate, probes=probes)
        unit, arguments = -unit, 1 - arguments
    ecdf, scale = EmpiricalCdf.of(sample), unit
    if kind == "cdf":
        arguments, scale = arguments / unit, xp.ones(())
    elif kind != "std":  # A traced level cannot be checked, so a bad one gives NaN.
        inside = strictly_inside(arguments)
        is_valid = arguments == inside
        if unit.dtype == np.float32:  # It rounds a valid level to 0 or 1, which is out of reach.
            is_valid = (arguments >= 0) & (arguments <= 1)
        arguments, scale = inside, xp.where(is_valid.all(), unit, np.nan)
    formula = {"std": std, "cdf": cdf, "quantile": quantile}.get(kind, tail_mean)
    found, anchor = mapped(functools.partial(formula, ecdf), arguments), None
    if question.with_anchor:
        edge, width = mapped(lambda each: _locate(question, ecdf, *each), (arguments, found.value))
        anchor = scale * found.value, unit * edge, abs(unit) * width
    value, stderr, low, high = (scale * field for field in found)
    if kind == "lower tail":
        stderr, low, high = -stderr, high, low
    return Bounded(value, stderr, low, high), anchor


def _locate(
    question: Question, ecdf: EmpiricalCdf, argument: Scalar, value: Scalar
) -> tuple[Scalar, Scalar]:
    """Return a statistic's threshold, and the half-width of the ramp that smooths the step there.

    `_gradients/statistics.py` differentiates a mean at that threshold. A half-width of 0 keeps the
    sharp step. For `std`, return the mean and the standard deviation instead.
    """
    xp, sample, kind = namespace(ecdf.values), ecdf.sample, question.kind
    if kind == "std":
        return sample.mean_of(lambda values: values)[0].mean, value
    edge, level = (argument, value) if kind == "cdf" else (ecdf.inverse(argument), argument)
    is_real = sample.design.is_real & (sample.weights > 0)
    tail = xp.minimum(level, 1 - level)
    span = tail * xp.minimum(
        _MAX_BANDWIDTH, _BANDWIDTH_FACTOR * (tail * is_real.sum(dtype=float)) ** -0.2
    )
    width = (ecdf.inverse(level + span) - ecdf.inverse(level - span)) / 2
    # On an atom, a quantile moves with the points that lie there, and with no others.
    rounding = _LEAST_RAMP * run_eps() * xp.maximum(abs(edge), 1)
    is_atom = (is_real & (sample.values == edge)).sum() >= ATOM
    is_atom &= (kind != "cdf") & (ecdf.mass_per_float(edge) == 0)
    has_ramp = question.has_noise or kind.endswith("tail")
    return edge, xp.where(is_atom, rounding, xp.maximum(width, rounding) * has_ramp)
