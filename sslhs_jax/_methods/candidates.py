"""The designs that `sj.Auto` chooses among, and the variance that each predicts.

Variances are shares of the model's own, for each mixture of the outputs. They are rough, but a
wrong choice only costs accuracy, and adds no bias.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._learners.blend import MAX_SAMPLES
from .._learners.partition import grow_partition, influence
from .._learners.ridge import fit_ridge
from .._numerics.arrays import log_product, ranks, ratio_or_zero, shares, variance_shares
from .._quadrature.control_variate import ControlVariate
from .._quadrature.design import Design
from .._quadrature.estimate import MISS_SHARE, RATE
from .._quadrature.rule import Rule
from .._sampling.rotation import Reflections, no_rotation
from .._sampling.sample import SKETCH_SIZE, ByOutput, Sample, effective_sample_size

Variance = Float[np.ndarray, " sketch"]

NETS = 3
"""Over the whole cube after a pilot. Each is corrected by a fit to the pilot and the other two."""

LEAST_NET = 4
"""From this size, a net gains on independent points."""

_MAX_STRATA = 4_096
# Gains change little between a third of these two and three times them.
_EVEN_SHARE = 0.1  # Of the points, which go by volume alone in case the pilot missed something.
_TREND_SHARE = 0.02  # Of a plane's variance, which counts toward a stratum's need.
_RARE_EVEN_SHARE, _FEW_POINTS = 0.6, 6  # The even share, where so few points carry the variance.

_FEW_INPUTS = 2  # In more, boxes no longer isolate a feature, and fewer strata do better.
_ROTATED_STRATA = 0.33  # Times the root of the points. What a ridge leaves needs large nets.
_ROTATED_RATE = 0.2  # The power of its size at which it does, on what is spread over many inputs.
_MARGIN_RISK = 0.3  # The share of the margin for unseen slivers that is expected to be real.
_CAUTION = 3  # By so much, on the whole, these predictions overstate the variance of strata.
_MAX_RIDGE_POINTS = 8_192


class Candidate(NamedTuple):
    design: Design
    variance: Variance

    @property
    def score(self) -> float:
        return log_product(self.variance)


def most_strata(points: float) -> int:
    """Many small nets lose what one large net gains, so strata grow more slowly than the points."""
    return min(max(int(points**0.75 / 10), NETS), _MAX_STRATA)


def over_the_cube(rule: Rule, sketch: Sample, control: ControlVariate, points: float) -> Candidate:
    """Cross-fitted nets. They do as well as on the better of the fit's residual and the model."""
    trained = min(sketch.size, MAX_SAMPLES)
    to_train = min(trained + points * (1 - 1 / NETS), MAX_SAMPLES)
    # The residual has fallen as a power of the points. It is taken to go on at half that rate.
    progress = (1 + np.log(to_train) / np.log(max(trained, 2))) / 2
    variance = by_mixture(control.average("unexplained")) ** progress / points

    # A singularity that the fit cannot follow shows only at a probe.
    scale, miss = control.average("scale"), control.worst_miss(rule)
    variance += by_mixture(ratio_or_zero(MISS_SHARE * miss, scale * points) ** 2)
    if net := rule.plain_net:
        plain = by_mixture(ratio_or_zero(net.stderr_at(points / NETS), scale) ** 2)
        variance = np.minimum(variance, np.where(plain > 0, plain / NETS, np.inf))
    return Candidate(Design.whole_cube(rule.dim, NETS, ranks(influence(sketch))), variance)


def in_strata(rule: Rule, sketch: Sample, points: float, most: int) -> Candidate:
    """Grow strata along the inputs, and in the cube rotated to a ridge. Keep the better."""
    rotations = [no_rotation(rule.dim)]
    if rule.dim > 1 and sketch.values[0].any():
        stride = -(-sketch.size // _MAX_RIDGE_POINTS)
        rotations.append(fit_ridge(sketch.take(slice(None, None, stride))))
    candidates = (grown(rule, sketch, rotation, points, most) for rotation in rotations)
    return min(candidates, key=lambda each: each.score)


def grown(rule: Rule, sketch: Sample, rotation: Reflections, points: float, most: int) -> Candidate:
    """Allocate as Neyman would, for nets whose variance falls faster than that of plain points."""
    is_rotated = rotation.any()

    def wanted(active_inputs: float) -> float:
        plain = most_strata(points) * np.clip(_FEW_INPUTS / active_inputs, 0.3, 1)
        return min(_ROTATED_STRATA * points**0.5 if is_rotated else plain, most)

    partition = grow_partition(sketch, rotation, wanted, rule.basis.eps)
    volume, residual, trend = partition.strata.volume, partition.residual, partition.trend
    margin = np.maximum(partition.spread**2 - trend - residual, 0)
    at_stake = volume[:, None] * np.sqrt(residual + _TREND_SHARE * trend + margin)
    need = shares(variance_shares(at_stake) ** (1 / (1 + RATE)), 0)
    sizes = effective_sample_size(sketch.values**2)
    informative = sizes.min(where=sizes > 0, initial=np.inf)
    even = _EVEN_SHARE + _RARE_EVEN_SHARE / (1 + (informative / _FEW_POINTS) ** 2)
    allocation = shares((1 - even) * need + even * volume, 0)

    counts = np.maximum(points * allocation, 1)[:, None]
    rate = _ROTATED_RATE if is_rotated else min(2 / partition.active_inputs, 1)
    gain = np.maximum(counts / LEAST_NET, 1) ** rate
    by_point = (residual + _MARGIN_RISK * margin) / gain + trend / counts**2
    spread = partition.spread[:, np.arange(SKETCH_SIZE) % len(sizes)]
    design = Design.in_strata(partition.strata, allocation)
    design = design._replace(reflections=rotation, axes=partition.axes, spread=spread)
    return Candidate(design, (volume[:, None] ** 2 / counts * by_point).sum(0) / _CAUTION)


def leverage(design: Design, counts: Float[np.ndarray, " strata"]) -> Float[np.ndarray, " strata"]:
    """Return each stratum's weight in the variance. Those of an even design sum to 1."""
    return ratio_or_zero(design.volume**2, shares(counts, 0))


def by_mixture(by_output: ByOutput) -> Variance:
    mixture = np.arange(len(by_output)) % SKETCH_SIZE
    return np.bincount(mixture, by_output) / np.bincount(mixture)
