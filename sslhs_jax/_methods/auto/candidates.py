"""The designs that `sj.Auto` chooses among, and the variance that each predicts.

Variances are shares of the model's own, for each mixture of the outputs. They are rough, but a
wrong choice only costs accuracy, and adds no bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._learners.partition import grow_partition, influence
from ..._learners.ridge import fit_ridge
from ..._learners.surrogate import MAX_SAMPLES
from ..._numerics.ordering import ranks
from ..._numerics.scaling import ratio_or_zero, shares, variance_shares
from ..._quadrature.control_variate import MAX_FOLDS, ControlVariate
from ..._quadrature.design import Design
from ..._quadrature.estimate import MISS_SHARE, RATE
from ..._quadrature.rule import Rule
from ..._sampling.rotation import Reflections, no_rotation
from ..._sampling.sample import SKETCH_SIZE, Sample, effective_sample_size
from ..._workarounds.batching import item
from .schedule import most_strata

Variance = Float[Array, " sketch"]
Points = Float[Array, ""]

# Gains change little between a third of these two and three times them.
_EVEN_SHARE = 0.1  # Of the points, which go by volume alone in case the pilot missed something.
_TREND_SHARE = 0.02  # Of a plane's variance, which counts toward a stratum's need.
_RARE_EVEN_SHARE, _FEW_POINTS = 0.6, 6  # The even share, where so few points carry the variance.

_FEW_INPUTS = 2  # In more, boxes no longer isolate a feature, and fewer strata do better.
_ROTATED_STRATA = 0.33  # Times the root of the points. What a ridge leaves needs large nets.
_SMALLEST_NET = 4  # From this size, a net gains on independent points.
_ROTATED_RATE = 0.2  # The power of its size at which it does, on what is spread over many inputs.
_MARGIN_RISK = 0.3  # The share of the margin for unseen slivers that is expected to be real.
_CAUTION = 3  # By so much, on the whole, these predictions overstate the variance of strata.
_MAX_RIDGE_POINTS = 8_192


class Candidate(NamedTuple):
    design: Design
    variance: Variance


def over_the_cube(sketch: Sample, rule: Rule, control: ControlVariate, points: Points) -> Candidate:
    """Cross-fitted nets. They do as well as on the better of the fit's residual and the model."""
    trained = (control.trained_on[0] >= 0).sum(dtype=float)
    to_train = jnp.clip(trained + points * (1 - 1 / MAX_FOLDS), trained, MAX_SAMPLES)
    # The residual has fallen as a power of the points. It is taken to go on at half that rate.
    progress = (1 + jnp.log(to_train) / jnp.log(jnp.maximum(trained, 2))) / 2
    controlled = unexplained(control) ** progress / points

    # A singularity that the fit cannot follow shows only at a probe.
    scale = control.mean_over_folds(control.surrogates.scale)
    miss = control.worst_miss(rule.probes, control.mean_over_folds(control.surrogates.constant))
    controlled += _by_mixture(ratio_or_zero(MISS_SHARE * miss, scale * points) ** 2)
    plain = _by_mixture(ratio_or_zero(rule.plain_net.stderr_at(points / MAX_FOLDS), scale) ** 2)
    variance = jnp.minimum(controlled, jnp.where(plain > 0, plain / MAX_FOLDS, jnp.inf))
    axes = ranks(influence(sketch))
    return Candidate(Design.whole_cube(len(axes), len(rule.room), MAX_FOLDS, axes), variance)


def in_strata(sketch: Sample, points: Points, most: Int[Array, ""], capacity: int) -> Candidate:
    """Grow strata along the inputs, and in the cube rotated to a ridge. Keep the better."""
    dim = sketch.points.shape[1]
    some = jnp.arange(0, len(sketch.weights), -(-len(sketch.weights) // _MAX_RIDGE_POINTS))
    rotations = jnp.stack([no_rotation(dim), fit_ridge(sketch.take(some)) * (dim > 1)])
    both = lax.map(lambda rotation: grown(sketch, rotation, points, most, capacity), rotations)
    return item(both, is_less(both.variance[1], both.variance[0]).astype(jnp.int32))


def grown(
    sketch: Sample, rotation: Reflections, points: Points, most: Int[Array, ""], capacity: int
) -> Candidate:
    """Allocate as Neyman would, for nets whose variance falls faster than that of plain points."""
    is_rotated = rotation.any()

    def wanted(active_inputs: Float[Array, ""]) -> Float[Array, ""]:
        plain = most_strata(points) * jnp.clip(_FEW_INPUTS / active_inputs, 0.3, 1)
        return jnp.minimum(jnp.where(is_rotated, _ROTATED_STRATA * points**0.5, plain), most)

    partition = grow_partition(sketch, rotation, wanted, capacity)
    volume, residual, trend = partition.strata.volume, partition.residual, partition.trend
    margin = jnp.maximum(partition.spread**2 - trend - residual, 0)
    at_stake = volume[:, None] * jnp.sqrt(residual + _TREND_SHARE * trend + margin)
    need = shares(variance_shares(at_stake) ** (1 / (1 + RATE)), 0)
    varies = (sketch.values != 0).any(1)
    informative = jnp.where(varies, effective_sample_size(sketch.values**2), jnp.inf).min()
    even = _EVEN_SHARE + _RARE_EVEN_SHARE / (1 + (informative / _FEW_POINTS) ** 2)
    allocation = shares((1 - even) * need + even * volume, 0)

    counts = jnp.maximum(points * allocation, 1)[:, None]
    rate = jnp.where(is_rotated, _ROTATED_RATE, jnp.minimum(2 / partition.active_inputs, 1))
    gain = jnp.maximum(counts / _SMALLEST_NET, 1) ** rate
    by_point = (residual + _MARGIN_RISK * margin) / gain + trend / counts**2
    spread = partition.spread[:, jnp.arange(SKETCH_SIZE) % len(varies)]
    design = Design.in_strata(partition.strata, allocation)
    design = design._replace(reflections=rotation, axes=partition.axes, spread=spread)
    return Candidate(design, (volume[:, None] ** 2 / counts * by_point).sum(0) / _CAUTION)


def unexplained(control: ControlVariate) -> Variance:
    fits = control.surrogates
    return _by_mixture(control.mean_over_folds(fits.unexplained * (fits.scale > 0)))


def leverage(design: Design) -> Float[Array, " strata"]:
    """Return each stratum's weight in the variance. Those of an even design sum to 1."""
    return ratio_or_zero(design.strata.volume**2, shares(design.allocation, 0))


def is_less(first: Variance, second: Variance) -> Bool[Array, ""]:
    """Compare in geometric mean over the outputs. Constant ones have no vote."""
    tiny = jnp.finfo(first.dtype).tiny
    return (jnp.log(first + tiny) - jnp.log(second + tiny)).sum() < 0


def either(condition: Bool[Array, ""], first: Design, second: Design) -> Design:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _by_mixture(by_output: Float[Array, " outputs"]) -> Variance:
    mixture, count = jnp.arange(len(by_output)) % SKETCH_SIZE, min(len(by_output), SKETCH_SIZE)
    return jax.ops.segment_sum(by_output, mixture, count) / jnp.bincount(mixture, length=count)
