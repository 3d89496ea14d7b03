"""The surrogate of a limit state: a Gaussian process, a system of planes, or both.

The one that best predicts the signs of left-out points is taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from .._inputs.scores import REACH, InScores
from .._sampling.sample import Sample
from .._workarounds.compiling import compiled
from .kriging import Hyperparameters, Kriging, Points, fit_kriging, prior_hyperparameters
from .mixture import Scores
from .planes import ByPoint, Planes, Prediction, Terms, fit_planes, likelier_to_fail

Quantiles = Float[Array, "knots dim"]
"""Each input at evenly spaced scores, less its median, over its spread."""

_KNOTS = 257
_FARTHEST = 40  # In spreads. A heavy tail would otherwise drown the rest of its input.
_LARGEST = 1e9  # Of a margin over the typical one. Infinity is a valid margin.
_UNIT_POINTS = 16  # The first set the typical margin, so that it stays from round to round.
_LEAST_SHARES = (0.03, 0.15)  # Two tries at sorting the values among planes. One may go astray.
_LEAST_CHANCE = 1e-3  # Of a point's true sign, in the loss. One wild miss must not decide it.
_HANDICAPS = (0.0, 2.0, 2.0, 3.0)  # In that loss. Planes choose their own points, which flatters.


class Boundary(NamedTuple):
    quantiles: Quantiles
    kriging: Kriging
    systems: Planes
    """One in series, and one in parallel."""
    choice: Int[Array, ""]
    clearances: ByPoint
    """Each point's margin when it is left out, in standard deviations."""

    def predict(self, scores: Scores) -> Prediction:
        """Return a margin with the limit state's sign, and its standard deviation."""
        series, parallel = (jax.tree.map(lambda a, i=i: a[i], self.systems) for i in range(2))

        def by_planes(points: Points) -> Prediction:
            is_parallel = self.choice == 2
            planes = jax.tree.map(lambda *two: jnp.where(is_parallel, *two), parallel, series)
            mean, deviation = planes.predict(_terms(points))
            return jnp.where(is_parallel, -mean, mean), deviation

        def safe(points: Points) -> Prediction:
            return jnp.full(len(scores), jnp.inf, float), jnp.ones(len(scores))

        points = _both_units(self.quantiles, scores)
        mean, deviation = likelier_to_fail(
            lax.cond(self.choice % 3 == 0, self.kriging.predict, safe, points),
            lax.cond(self.choice > 0, by_planes, safe, points),
        )
        is_known = jnp.isfinite(mean) & jnp.isfinite(deviation) & (deviation > 0)
        return jnp.where(is_known, mean, 1), jnp.where(is_known, deviation, 1)


def fit_boundary(sample: Sample, quantiles: Quantiles, start: Hyperparameters) -> Boundary:
    """The sample's points are normal scores, and its one output is the margin."""
    points, margins = _both_units(quantiles, sample.points), _over_typical(sample)

    def loss(clearances: Float[Array, "*fits samples"]) -> Float[Array, "*fits"]:
        chances = jnp.nan_to_num(ndtr(clearances * jnp.where(margins > 0, 1, -1)[None]))
        return -jnp.log(_LEAST_CHANCE + chances).sum(1, where=sample.mask[None])

    def fit_system(option: Float[Array, " 2"]) -> tuple[Planes, ByPoint]:
        sign, least_share = option
        planes, clearances = fit_planes(_terms(points), sign * margins, sample.mask, least_share)
        return planes, sign * clearances

    kriging, smooth = fit_kriging(points, margins, sample.mask, start)
    tries = lax.map(fit_system, jnp.array([(a, b) for b in _LEAST_SHARES for a in (1, -1)]))
    best = 2 * loss(tries[1]).reshape(-1, 2).argmin(0) + jnp.arange(2)
    systems, (series, parallel) = jax.tree.map(lambda a: a[best], tries)
    candidates = jnp.stack([smooth, series, parallel, jnp.minimum(smooth, series)])
    choice = (loss(candidates) + jnp.array(_HANDICAPS)).argmin().astype(jnp.int32)
    return Boundary(quantiles, kriging, systems, choice, jnp.nan_to_num(candidates[choice]))


@compiled(static=0)
def margins_at(sample: Sample, scores: Scores) -> ByPoint:
    """Fit a surrogate from scratch, in the scores alone, and read it."""
    dim = scores.shape[1]
    boundary = fit_boundary(sample, normal_quantiles(dim), prior_hyperparameters(dim))
    return boundary.predict(scores)[0]


@compiled(static=0)
def tabulate(inputs: InScores) -> Quantiles:
    knots = jnp.linspace(-REACH, REACH, _KNOTS)
    table = jax.vmap(lambda score: inputs.quantile(jnp.full(inputs.dim, score)))(knots)
    middle, two_scores = _KNOTS // 2, round(_KNOTS / REACH)
    spread = jnp.abs(table[middle + two_scores] - table[middle - two_scores]) / 4
    table = jnp.nan_to_num((table - table[middle][None]) / spread[None])
    return jnp.clip(table, -_FARTHEST, _FARTHEST)


def normal_quantiles(dim: int) -> Quantiles:
    return jnp.tile(jnp.linspace(-REACH, REACH, _KNOTS)[:, None], (1, dim))


def _both_units(quantiles: Quantiles, scores: Scores) -> Points:
    scores = jnp.clip(scores, -REACH, REACH)
    position = (scores / REACH + 1) * (_KNOTS // 2)
    knot = jnp.minimum(position.astype(jnp.int32), _KNOTS - 2)
    low, high = (jnp.take_along_axis(quantiles, knot + step, 0) for step in (0, 1))
    return scores, low + (position - knot.astype(float)) * (high - low)


def _terms(points: Points) -> Terms:
    return jnp.pad(points[1], [(0, 0), (1, 0)], constant_values=1)


def _over_typical(sample: Sample) -> ByPoint:
    margins = jnp.where(sample.mask, sample.values[0], 0)
    # A count fails at exactly 0, so its boundary lies halfway to the next value.
    least = margins.min(where=margins > 0, initial=jnp.inf)
    has_zeros = (sample.mask & (margins == 0)).any() & (least < jnp.inf)
    margins -= jnp.where(has_zeros & sample.mask, least / 2, 0)
    sizes = jnp.abs(margins[:_UNIT_POINTS])
    typical = jnp.sort(sizes, descending=True)[(sizes > 0).sum() // 2]
    return jnp.clip(margins / jnp.where(typical > 0, typical, 1), -_LARGEST, _LARGEST)
