"""Signs in a run's values that its error bar may not hold: a rare event, or a heavy tail.

Each threshold trades missed warnings against false ones. docs/benchmarks/paper.md measures both.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import AnyArray, binary_scale, namespace, ratio_or_zero, sorted_together
from .._quadrature.record import StratifiedSample
from .._workarounds.platforms import only_if

_RARE_PROBABILITY = 0.027
"""An output is concentrated if it varies only on an event less probable than this."""
_FAR_SHORT = 3
"""Kept values that go less than a third as far as the run's extremes lack an event that it hit."""
_SUSPECT_KURTOSIS = 65
"""Sorting is slow, so the tail of an output is examined only if its kurtosis is above this."""

# A tail has no variance if its exponent is over 1/2. The exponent is fitted to the 48 most extreme
# values, and measured between three groups: the 4 most extreme, the next 12, and the next 48.
_FITTED_VALUES, _GROUP_ENDS = 48, (4, 16, 64)
# The fitted exponent, and its mean with the top one, must clear 1/2 by a margin for their noise.
_LEAST_FITTED, _LEAST_MEAN = 0.58, 0.525
# An exponent between two groups is noisier, so it need only show that the tail does not level off.
_LEAST_TOP, _LEAST_MIDDLE, _LEAST_BEYOND = 0.35, 0.4, 0.45
# If the logarithms of the four most extreme values are closer than this, they have met a bound.
_LEAST_TOP_SPREAD = 0.03
# A steeper rise than these is taken for the flank of a bounded peak.
_MOST_MIDDLE, _MOST_FROM_BULK = 2, 1.4
# The run's own extreme tells of the tail only if it is rarer than the top group by this logarithm.
_FAR_BEYOND = 2


class ValueDiagnostics(NamedTuple):
    concentrated: Bool[AnyArray, " outputs"]
    heavy_tailed: Bool[AnyArray, " outputs"]


def diagnose_values(
    sample: StratifiedSample, extremes: Float[AnyArray, "outputs 2"], evaluations: AnyArray
) -> ValueDiagnostics:
    """Diagnose the values that a run kept, each weighted by the probability that it stands for.

    `extremes` are the least and the greatest value of all the run's `evaluations`.
    """
    xp, outputs = namespace(sample.values, extremes), len(extremes)
    if sample.values.shape[1] == 0:
        return ValueDiagnostics(xp.zeros(outputs, bool), xp.zeros(outputs, bool))
    weights = sample.weights.ravel()
    one_point = 1 / evaluations.astype(float)  # The probability of one evaluation.
    scale = binary_scale(extremes, 1)[:, None]
    values = sample.values.swapaxes(0, 1).reshape(outputs, -1) / scale
    extremes = extremes / scale - values[:, :1]
    values = xp.where(sample.mask.reshape(1, -1), values - values[:, :1], 0)

    mean = (weights[None] * values).sum(1, keepdims=True)
    distances = ratio_or_zero(abs(values - mean), abs(extremes - mean).max(1, keepdims=True))
    first, second, fourth = ((weights[None] * distances**power).sum(1) for power in (1, 2, 4))
    # An event that only an earlier round hit adds up to one point's weight to the variance.
    lost = one_point * xp.maximum(1 - _FAR_SHORT * distances.max(1), 0) ** 2
    # For the indicator of an event of small probability p, first^2 / (4 second) is about p.
    concentrated = first**2 < 4 * _RARE_PROBABILITY * (second + lost)
    if len(weights) < 2 * _GROUP_ENDS[-1]:
        return ValueDiagnostics(concentrated, xp.zeros(outputs, bool))

    def if_suspect(is_suspect: Any, extremes: Any, values: Any) -> Bool[Array, ""]:
        read_tail = functools.partial(_has_heavy_tail, weights, extremes, one_point)
        return only_if(is_suspect, read_tail, values, xp.array(False))

    by_output = fourth > _SUSPECT_KURTOSIS * second**2, extremes, values
    if xp is np:
        return ValueDiagnostics(concentrated, np.array([*map(if_suspect, *by_output)]))
    return ValueDiagnostics(concentrated, jax.vmap(if_suspect)(*by_output))


def _has_heavy_tail(
    weights: Float[Array, " samples"],
    extremes: Float[Array, " 2"],
    one_point: Float[Array, ""],
    values: Float[Array, " samples"],
) -> Bool[Array, ""]:
    """Tell whether distances from the median grow as p^-s, for s over 1/2, as p falls.

    Here p is the probability of going that far. The exponent s must hold along the whole tail,
    since that of a bounded peak vanishes at its top, and that of a lognormal fades.
    """
    xp, last = namespace(values), _GROUP_ENDS[-1]
    values, weights = sorted_together(values, weights)
    quartiles = xp.array([0.25, 0.5, 0.75])
    low, median, high = values[(weights.cumsum()[None] < quartiles[:, None]).sum(1)]
    distances = xp.where(weights > 0, xp.abs(values - median), 0)
    order: AnyArray
    if xp is np:
        order = np.argsort(-distances)[:last]
    else:
        order = lax.top_k(distances.astype(np.float32), last)[1]
    log_distance = _log(distances[order])
    log_rarity = -_log(weights[order].cumsum() - weights[order] / 2)

    # Each of these is a point (log distance, log rarity) on the tail's log-log plot.
    groups = map(slice, (0, *_GROUP_ENDS), _GROUP_ENDS)
    far, middle, near = (xp.stack([log_distance[g].mean(), log_rarity[g].mean()]) for g in groups)
    bulk = xp.stack([_log((high - low) / 2), xp.log(2.0)])
    whole_run = xp.stack([_log(xp.abs(extremes - median).max()), -xp.log(one_point)])

    at_top, in_middle = _exponent(far, middle), _exponent(middle, near)
    centred = log_rarity[:_FITTED_VALUES] - log_rarity[:_FITTED_VALUES].mean()
    fitted = (centred * log_distance[:_FITTED_VALUES]).sum() / (centred**2).sum()

    is_steep = (fitted > _LEAST_FITTED) & (at_top + fitted > 2 * _LEAST_MEAN)
    is_steady = (at_top > _LEAST_TOP) & (in_middle > _LEAST_MIDDLE)
    is_unbounded = log_distance[0] - log_distance[3] > _LEAST_TOP_SPREAD
    goes_on = (whole_run[1] < far[1] + _FAR_BEYOND) | (_exponent(whole_run, middle) > _LEAST_BEYOND)
    is_peak = (in_middle > _MOST_MIDDLE) | (_exponent(near, bulk) > _MOST_FROM_BULK)
    return is_steep & is_steady & is_unbounded & goes_on & ~is_peak


def _exponent(outer: Float[Array, " 2"], inner: Float[Array, " 2"]) -> Float[Array, ""]:
    """Return the slope between two points of the log-log plot, finite even at equal rarities."""
    rise, run = outer - inner
    return rise / namespace(run).maximum(run, 0.1)


def _log(positive: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    xp = namespace(positive)
    return xp.log(xp.maximum(positive, np.finfo(positive.dtype).tiny))
