"""The designs that `sj.Auto` chooses among, and the variance that each is predicted to have.

A variance is relative to the model's own, and there is one for each mixture of the outputs (see
`Sample.sketch`). The predictions are rough, but a wrong choice only costs accuracy, and adds no
bias.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._learners.blend import MAX_SAMPLES
from .._learners.partition import grow_partition, influence
from .._learners.ridge import fit_ridge
from .._numerics.arrays import log_product, normalised, ranks, ratio_or_zero, variance_fractions
from .._quadrature.control_variate import ControlVariate
from .._quadrature.design import Design
from .._quadrature.estimate import MISS_FRACTION, RATE
from .._quadrature.rule import Rule
from .._sampling.rotation import Reflections, no_rotation
from .._sampling.sample import SKETCH_SIZE, ByOutput, Sample, effective_sample_size

Variance = Float[np.ndarray, " sketch"]

NETS = 3
"""The nets over the whole cube after a pilot. Each has a fit to the pilot and the other two."""

MIN_NET = 4
"""The size from which a net is taken to have less variance than independent points."""

_MAX_STRATA = (
    4_096  # A result stores every stratum, and `max_strata` gets here only past a million.
)

# Accuracy changes little if the next two are divided or multiplied by 3.
_PROPORTIONAL_FRACTION = 0.1  # Of the points, allocated by volume in case the pilot erred.
_TREND_WEIGHT = 0.02  # The weight of a stratum's linear trend in the variance that sets its size.

# Up to this further fraction goes by volume if few pilot points carry the variance. Half of it
# applies at an effective number of `_FEW_POINTS`.
_RARE_PROPORTIONAL_FRACTION, _FEW_POINTS = 0.6, 6

_FEW_INPUTS = 2  # In more active inputs, boxes cannot isolate a feature, and fewer do better.
# A rotated cube gets this times √points strata: few, because what a ridge function leaves needs
# large nets.
_ROTATED_STRATA = 0.33
# That remainder is spread over many inputs, so a net of n points gains only about n^rate on
# independent ones.
_ROTATED_RATE = 0.2
_MARGIN_RISK = 0.3  # The fraction of the margin for unseen slivers that is expected to be real.
_CAUTION = 3  # The typical factor by which the prediction for strata overstates their variance.
_MAX_RIDGE_POINTS = 8_192  # This limits the time of a fit of the ridge.


class Candidate(NamedTuple):
    design: Design
    variance: Variance

    @property
    def score(self) -> float:
        return log_product(self.variance)


def max_strata(points: float) -> int:
    """Limit the strata to points^0.75 / 10, since small nets gain less than large ones."""
    return min(max(int(points**0.75 / 10), NETS), _MAX_STRATA)


def over_the_cube(rule: Rule, sketch: Sample, control: ControlVariate, points: float) -> Candidate:
    """Predict the variance of cross-fitted nets over the whole cube.

    The prediction is the lesser of two: the variance of the fit's residual at independent points,
    and that of the model itself on nets, extrapolated from an earlier net.
    """
    trained = min(sketch.size, MAX_SAMPLES)
    to_train = min(trained + points * (1 - 1 / NETS), MAX_SAMPLES)
    # The unexplained variance has fallen as a power of the training points. Assume that it goes on
    # falling at half that rate.
    exponent = (1 + np.log(to_train) / np.log(max(trained, 2))) / 2
    variance = average_by_mixture(control.average("unexplained")) ** exponent / points

    # A singularity that the fit cannot follow shows only at a probe.
    scale, miss = control.average("scale"), control.worst_miss(rule)
    variance += average_by_mixture(ratio_or_zero(MISS_FRACTION * miss, scale * points) ** 2)
    if net := rule.plain_net:
        plain = average_by_mixture(ratio_or_zero(net.stderr_at(points / NETS), scale) ** 2)
        variance = np.minimum(variance, np.where(plain > 0, plain / NETS, np.inf))
    return Candidate(Design.whole_cube(rule.dim, NETS, ranks(influence(sketch))), variance)


def in_strata(rule: Rule, sketch: Sample, points: float, most: int) -> Candidate:
    """Grow up to `most` strata with and without a rotation to a ridge, and keep the better."""
    rotations = [no_rotation(rule.dim)]
    if rule.dim > 1 and sketch.values[0].any():
        stride = -(-sketch.size // _MAX_RIDGE_POINTS)
        rotations.append(fit_ridge(sketch.take(slice(None, None, stride))))
    candidates = (grown(rule, sketch, rotation, points, most) for rotation in rotations)
    return min(candidates, key=lambda each: each.score)


def grown(rule: Rule, sketch: Sample, rotation: Reflections, points: float, most: int) -> Candidate:
    """Grow up to `most` strata in one rotation, allocate `points`, and predict the variance.

    The allocation is Neyman's, adapted to nets. If a stratum's variance falls as n^-RATE, its best
    size n is proportional to (volume² * variance)^(1 / (1 + RATE)).
    """
    is_rotated = rotation.any()

    def wanted(active_inputs: float) -> float:
        plain = max_strata(points) * np.clip(_FEW_INPUTS / active_inputs, 0.3, 1)
        return min(_ROTATED_STRATA * points**0.5 if is_rotated else plain, most)

    partition = grow_partition(sketch, rotation, wanted, rule.basis.eps)
    volume, residual, trend = partition.strata.volume, partition.residual, partition.trend
    # `spread` includes a margin for features that a stratum's points may have missed.
    margin = np.maximum(partition.spread**2 - trend - residual, 0)
    errors = volume[:, None] * np.sqrt(residual + _TREND_WEIGHT * trend + margin)
    optimal = normalised(variance_fractions(errors) ** (1 / (1 + RATE)), 0)
    sizes = effective_sample_size(sketch.values**2)
    effective_size = sizes.min(where=sizes > 0, initial=np.inf)
    for_rare_features = _RARE_PROPORTIONAL_FRACTION / (1 + (effective_size / _FEW_POINTS) ** 2)
    proportional = _PROPORTIONAL_FRACTION + for_rare_features
    allocation = normalised((1 - proportional) * optimal + proportional * volume, 0)

    # Against independent points, a net of n divides the variance of the residual by `gain`, and
    # that of the linear trend by n².
    counts = np.maximum(points * allocation, 1)[:, None]
    rate = _ROTATED_RATE if is_rotated else min(2 / partition.active_inputs, 1)
    gain = np.maximum(counts / MIN_NET, 1) ** rate
    point_variance = (residual + _MARGIN_RISK * margin) / gain + trend / counts**2
    spread = partition.spread[:, np.arange(SKETCH_SIZE) % len(sizes)]
    design = Design.in_strata(partition.strata, allocation)
    design = design._replace(reflections=rotation, axes=partition.axes, spread=spread)
    return Candidate(design, (volume[:, None] ** 2 / counts * point_variance).sum(0) / _CAUTION)


def leverage(design: Design, counts: Float[np.ndarray, " strata"]) -> Float[np.ndarray, " strata"]:
    """Return each stratum's weight in the variance: volume² over its fraction of the points.

    The weights sum to 1 if the points are proportional to the volumes.
    """
    return ratio_or_zero(design.volume**2, normalised(counts, 0))


def average_by_mixture(by_output: ByOutput) -> Variance:
    """Average over the outputs in each mixture of `Sample.sketch`."""
    mixture = np.arange(len(by_output)) % SKETCH_SIZE
    return np.bincount(mixture, by_output) / np.bincount(mixture)
