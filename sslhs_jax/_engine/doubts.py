"""Signs in a run's own values that its error bar may not hold: a rare event, or a heavy tail."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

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
    concentrated: Bool[Array, " outputs"]
    heavy_tailed: Bool[Array, " outputs"]


def find_doubts(sample: StratifiedSample, tally: Tally) -> Doubts:
    """Read the values that a run kept, each weighted by the probability that it stands for."""
    outputs = len(tally.least)
    if sample.values.shape[1] == 0:
        return Doubts(jnp.zeros(outputs, bool), jnp.zeros(outputs, bool))
    extremes = jnp.stack([tally.least, tally.greatest], axis=1)
    one_point = 1 / tally.evaluations.astype(float)

    def of_output(values: Float[Array, "cells samples"], extremes: Float[Array, " 2"]) -> Doubts:
        scale = binary_scale(extremes, 0)
        origin = values[0, 0] / scale
        values = jnp.where(sample.live, values / scale - origin, 0).ravel()
        return _doubts(values, sample.weights.ravel(), extremes / scale - origin, one_point)

    return jax.vmap(of_output, (1, 0))(sample.values, extremes)


def _doubts(
    values: Float[Array, " samples"],
    weights: Float[Array, " samples"],
    extremes: Float[Array, " 2"],
    one_point: Float[Array, ""],
) -> Doubts:
    mean = (weights * values).sum()
    farthest = jnp.abs(extremes - mean).max()
    distances = ratio_or_zero(jnp.abs(values - mean), farthest)
    first, second, fourth = ((weights * distances**power).sum() for power in (1, 2, 4))
    # An event that an earlier round hit, and the kept values lack, counts as one point.
    lost = one_point * jnp.maximum(1 - 3 * distances.max(), 0) ** 2
    # For an indicator of a small probability, this ratio of moments is that probability.
    concentrated = first**2 < 4 * _RARE_SHARE * (second + lost)
    if len(values) < 2 * _RANKS[-1]:
        return Doubts(concentrated, jnp.array(False))

    suspect = fourth > _SUSPECT_KURTOSIS * second**2
    read_tail = functools.partial(_has_heavy_tail, weights, extremes, one_point)
    heavy_tailed = only_if(suspect, read_tail, values, jnp.array(False))  # Sorting is slow.
    return Doubts(concentrated, heavy_tailed)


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
    values, weights = lax.sort((values, weights), num_keys=1)
    quartiles = jnp.array([0.25, 0.5, 0.75])
    low, median, high = values[(weights.cumsum()[None] < quartiles[:, None]).sum(1)]
    distances = jnp.where(weights > 0, jnp.abs(values - median), 0)
    order = lax.top_k(distances.astype(jnp.float32), _RANKS[-1])[1]
    height = _log(distances[order])
    depth = -_log(weights[order].cumsum() - weights[order] / 2)

    groups = [slice(*ends) for ends in zip((0, *_RANKS[:-1]), _RANKS, strict=True)]
    far, middle, near = (jnp.stack([height[g].mean(), depth[g].mean()]) for g in groups)
    bulk = jnp.stack([_log((high - low) / 2), jnp.log(2.0)])
    top_slope, middle_slope = _slope(far, middle), _slope(middle, near)
    centred = depth[:48] - depth[:48].mean()
    fitted_slope = (centred * height[:48]).sum() / (centred**2).sum()

    # The whole run is larger than the kept sample, and must have gone on accordingly.
    whole_run = jnp.stack([_log(jnp.abs(extremes - median).max()), -jnp.log(one_point)])
    goes_on = (whole_run[1] < far[1] + 2) | (_slope(whole_run, middle) > 0.45)

    is_steep = (fitted_slope > 0.58) & (top_slope + fitted_slope > 1.05)
    is_steady = (top_slope > 0.35) & (middle_slope > 0.4) & (height[0] - height[3] > 0.03)
    is_peak = (middle_slope > 2) | (_slope(near, bulk) > 1.4)
    return is_steep & is_steady & goes_on & ~is_peak


def _slope(outer: Float[Array, " 2"], inner: Float[Array, " 2"]) -> Float[Array, ""]:
    rise, run = outer - inner
    return rise / jnp.maximum(run, 0.1)


def _log(positive: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.log(jnp.maximum(positive, jnp.finfo(positive.dtype).tiny))
