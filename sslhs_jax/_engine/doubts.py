"""Signs in a run's own values that its error bar may not hold: a rare event, or a heavy tail."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import AnyArray, namespace
from .._numerics.ordering import sorted_together
from .._numerics.scaling import binary_scale, ratio_or_zero
from .._quadrature.record import StratifiedSample
from .._workarounds.batching import only_if
from .run import Tally

_RARE_SHARE = 0.027
"""An output is concentrated if it varies on less of the probability than this."""
_SUSPECT_KURTOSIS = 65
_RANKS = (4, 16, 64)
"""A tail is measured between its 4 most extreme values, the next 12, and the next 48."""


class Doubts(NamedTuple):
    concentrated: Bool[AnyArray, " outputs"]
    heavy_tailed: Bool[AnyArray, " outputs"]


def find_doubts(sample: StratifiedSample, tally: Tally) -> Doubts:
    """Read the values that a run kept, each weighted by the probability that it stands for."""
    xp, outputs = namespace(sample.values, tally.least), len(tally.least)
    if sample.values.shape[1] == 0:
        return Doubts(xp.zeros(outputs, bool), xp.zeros(outputs, bool))
    extremes, weights = xp.stack([tally.least, tally.greatest], axis=1), sample.weights.ravel()
    one_point, scale = 1 / tally.evaluations.astype(float), binary_scale(extremes, 1)[:, None]
    values = sample.values.swapaxes(0, 1).reshape(outputs, -1) / scale
    extremes = extremes / scale - values[:, :1]
    values = xp.where(sample.live.reshape(1, -1), values - values[:, :1], 0)

    mean = (weights[None] * values).sum(1, keepdims=True)
    distances = ratio_or_zero(abs(values - mean), abs(extremes - mean).max(1, keepdims=True))
    first, second, fourth = ((weights[None] * distances**power).sum(1) for power in (1, 2, 4))
    # An event that an earlier round hit, and the kept values lack, counts as one point.
    lost = one_point * xp.maximum(1 - 3 * distances.max(1), 0) ** 2
    # For an indicator of a small probability, this ratio of moments is that probability.
    concentrated = first**2 < 4 * _RARE_SHARE * (second + lost)
    if len(weights) < 2 * _RANKS[-1]:
        return Doubts(concentrated, xp.zeros(outputs, bool))

    def if_suspect(is_suspect: Any, extremes: Any, values: Any) -> Bool[Array, ""]:
        read_tail = functools.partial(_has_heavy_tail, weights, extremes, one_point)
        return only_if(is_suspect, read_tail, values, xp.array(False))  # Sorting is slow.

    by_output = fourth > _SUSPECT_KURTOSIS * second**2, extremes, values
    if xp is np:
        return Doubts(concentrated, np.array([*map(if_suspect, *by_output)]))
    return Doubts(concentrated, jax.vmap(if_suspect)(*by_output))


def _has_heavy_tail(
    weights: Float[Array, " samples"],
    extremes: Float[Array, " 2"],
    one_point: Float[Array, ""],
    values: Float[Array, " samples"],
) -> Bool[Array, ""]:
    """Tell whether distances from the median grow as p^-s, for s over 1/2, as p falls.

    Here p is the probability of going that far, and such a tail has no variance. The slope s must
    be there at every depth: that of a peak flattens at its top, and that of a lognormal fades.
    """
    xp, last = namespace(values), _RANKS[-1]
    values, weights = sorted_together(values, weights)
    quartiles = xp.array([0.25, 0.5, 0.75])
    low, median, high = values[(weights.cumsum()[None] < quartiles[:, None]).sum(1)]
    distances = xp.where(weights > 0, xp.abs(values - median), 0)
    order = (
        np.argsort(-distances)[:last]
        if xp is np
        else lax.top_k(distances.astype(np.float32), last)[1]
    )
    height = _log(distances[order])
    depth = -_log(weights[order].cumsum() - weights[order] / 2)

    groups = [slice(*ends) for ends in zip((0, *_RANKS[:-1]), _RANKS, strict=True)]
    far, middle, near = (xp.stack([height[g].mean(), depth[g].mean()]) for g in groups)
    bulk = xp.stack([_log((high - low) / 2), xp.log(2.0)])
    top_slope, middle_slope = _slope(far, middle), _slope(middle, near)
    centred = depth[:48] - depth[:48].mean()
    fitted_slope = (centred * height[:48]).sum() / (centred**2).sum()

    # The whole run is larger than the kept sample, and must have gone on accordingly.
    whole_run = xp.stack([_log(xp.abs(extremes - median).max()), -xp.log(one_point)])
    goes_on = (whole_run[1] < far[1] + 2) | (_slope(whole_run, middle) > 0.45)

    is_steep = (fitted_slope > 0.58) & (top_slope + fitted_slope > 1.05)
    is_steady = (top_slope > 0.35) & (middle_slope > 0.4) & (height[0] - height[3] > 0.03)
    is_peak = (middle_slope > 2) | (_slope(near, bulk) > 1.4)
    return is_steep & is_steady & goes_on & ~is_peak


def _slope(outer: Float[Array, " 2"], inner: Float[Array, " 2"]) -> Float[Array, ""]:
    rise, run = outer - inner
    return rise / namespace(run).maximum(run, 0.1)


def _log(positive: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    xp = namespace(positive)
    return xp.log(xp.maximum(positive, np.finfo(positive.dtype).tiny))
