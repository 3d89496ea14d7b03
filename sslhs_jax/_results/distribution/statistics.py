"""The statistics of one output of one run, each with its bounds at a range of confidences."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.arrays import AnyArray, mapped, namespace, run_eps
from ..._numerics.error_bars import Estimate
from ..._numerics.ordering import sorted_together
from ..._numerics.scaling import ratio_or_zero
from ..._numerics.student import interval_factors
from .weighted import Values, Weighted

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
