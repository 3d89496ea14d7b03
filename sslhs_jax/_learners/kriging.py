"""A Gaussian process of a limit state, which says where its sign is in doubt.

It models asinh(g / s), since margins may span many orders of magnitude. Its kernel is Matérn's,
with a scale for each input, plus trends: a quadratic in the scores, and a plane in the inputs' own
units. Its noise grows with the distance from 0, so that a kink or a jump elsewhere does not bend
the boundary. All of these are learned by maximising the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics.products import matmul
from .gaussian_process import inverse_root, least_nugget, rprop
from .mixture import Scores
from .planes import ByPoint, Mask, Prediction

Hyperparameters = Float[Array, " hyperparameters"]
Points = tuple[Scores, Scores]
"""In normal scores, and in the inputs' own units over their spreads."""

_STEPS = 10  # Of Rprop, which starts from the last round's optimum.
_ROUGH_START = 2.0  # From long scales, a fine pattern looks like noise, and the climb stays there.
_NEIGHBOURS = 3.0  # In effect, the points whose residuals it takes to overrule the process's doubt.


class _Features(NamedTuple):
    scaled: Float[Array, "samples features"]
    linear: Float[Array, "samples terms"]
    quadratic: Scores

    def covariance(self, other: "_Features") -> tuple[Float[Array, "samples others"], Array]:
        """Return the squared distances too."""
        own, others = ((each.scaled**2).sum(1) for each in (self, other))
        squares = own[:, None] + others[None] - 2 * matmul(self.scaled, other.scaled.T)
        squares = jnp.maximum(squares, 1e-20)
        distance = jnp.sqrt(5 * squares)
        matern = (1 + distance + distance**2 / 3) * jnp.exp(-distance)
        product = matmul(self.quadratic, other.quadratic.T) ** 2
        return 1 + matern + matmul(self.linear, other.linear.T) + product, squares

    @property
    def variances(self) -> ByPoint:
        return 2 + (self.linear**2).sum(1) + (self.quadratic**2).sum(1) ** 2


class _Parameters(NamedTuple):
    """Each is standard normal under the prior, which expects a nearly flat margin without noise.

    The numbers below are that prior's centres and widths, which a few dozen points outweigh.
    """

    softness: Float[Array, ""]
    rates: Float[Array, " 2"]
    relevance: Float[Array, " dim"]
    roughness: Float[Array, " dim"]
    trends: Float[Array, " 4"]
    noise: Float[Array, " 2"]

    @staticmethod
    def zeros(dim: int) -> "_Parameters":
        return _Parameters(*map(jnp.zeros, [(), 2, dim, dim, 4, 2]))

    def warp(self, margins: ByPoint) -> tuple[ByPoint, ByPoint]:
        """Return the values to fit, and the logarithm of their slope."""
        scale = jnp.exp(2 * self.softness)
        unit = jnp.arcsinh(1 / scale)
        return jnp.arcsinh(margins / scale) / unit, -jnp.log(jnp.hypot(scale, margins) * unit)

    def features(self, points: Points) -> _Features:
        weight = (jnp.exp(self.relevance) / len(self.relevance) ** 0.5)[None]
        scores, own_units = (weight * each for each in points)
        rates = 0.18 * jnp.exp(1.2 * self.rates[:, None, None] + 0.6 * self.roughness[None, None])
        plane, square, in_units, product = jnp.exp(2.5 * self.trends - jnp.array([1.0, 4, 2, 2]))
        return _Features(
            jnp.hstack([rates[0] * scores, rates[1] * own_units]),
            jnp.hstack([plane * scores, square * scores * points[0], in_units * own_units]),
            jnp.sqrt(product) * scores / 3,
        )

    def noises(self, features: _Features, values: ByPoint) -> tuple[ByPoint, ByPoint]:
        """Return the variance that is there at 0, and that which grows with the value."""
        steady, relative = jnp.exp(jnp.minimum(5 * self.noise - jnp.array([12.0, 9]), 0))
        return steady + least_nugget() * features.variances, relative * values**2


class Kriging(NamedTuple):
    parameters: _Parameters
    features: _Features
    mask: Mask
    root: Float[Array, "samples samples"]
    """R, such that RᵀR is the inverse covariance."""
    weights: ByPoint
    variance: Float[Array, ""]
    surprises: ByPoint
    """Each point's squared residual when it is left out, over the variance expected of that."""

    @property
    def hyperparameters(self) -> Hyperparameters:
        return ravel_pytree(self.parameters)[0]

    def predict(self, points: Points) -> Prediction:
        """The deviation is scaled by how well the nearest points were predicted."""
        features = self.parameters.features(points)
        cross, squares = features.covariance(self.features)
        mean = matmul(cross, self.weights)
        unexplained = features.variances - (matmul(cross, self.root.T) ** 2).sum(1)
        unexplained = jnp.maximum(unexplained, 0) + self.parameters.noises(features, mean)[0]
        squares = jnp.where(self.mask[None], squares + 1e-10, jnp.inf)
        nearness = (squares.min(1, keepdims=True) / squares) ** 2
        local = (matmul(nearness, self.surprises) + _NEIGHBOURS) / (nearness.sum(1) + _NEIGHBOURS)
        return mean, jnp.sqrt(self.variance * local * unexplained)


def prior_hyperparameters(dim: int) -> Hyperparameters:
    return ravel_pytree(_Parameters.zeros(dim))[0]


def fit_kriging(
    points: Points, margins: ByPoint, mask: Mask, start: Hyperparameters
) -> tuple[Kriging, ByPoint]:
    """Return too each point's clearance: its margin when it is left out, in standard deviations.

    The margins should be of size 1, typically.
    """
    count, prior = mask.sum(dtype=float), _Parameters.zeros(points[0].shape[1])
    rough, unflatten = ravel_pytree(prior._replace(rates=jnp.array([0, _ROUGH_START])))

    def model(position: Hyperparameters) -> tuple[Array, ByPoint, ByPoint, Float[Array, ""]]:
        parameters = unflatten(position)
        (values, log_slopes), features = parameters.warp(margins), parameters.features(points)
        noise = jnp.add(*parameters.noises(features, values))
        return features.covariance(features)[0], noise, values, log_slopes.sum(where=mask)

    def solve(gram: Array, noise: ByPoint, values: ByPoint) -> tuple[Array, ByPoint, Array]:
        root = inverse_root(gram, noise, mask)
        whitened = matmul(root, values)
        return root, matmul(whitened, root), (whitened**2).sum() / count

    def log_posterior(position: Hyperparameters) -> Float[Array, ""]:
        *arrays, log_slope = model(position)
        root, _, variance = solve(*arrays)
        fit = jnp.log(jnp.diag(root)).sum(where=mask) - count / 2 * jnp.log(variance) + log_slope
        return jnp.nan_to_num(fit - (position**2).sum() / 2, nan=-jnp.inf)

    def likelihood_slope(position: Hyperparameters) -> Hyperparameters:
        (gram, noise, values, _), pull_back = jax.vjp(model, position)
        root, weights, variance = solve(gram, noise, values)
        by_entry = (jnp.outer(weights, weights) / variance - matmul(root.T, root)) / 2
        return pull_back((by_entry, jnp.diag(by_entry), -weights / variance, jnp.ones(())))[0]

    starts = jnp.stack([start, rough])
    position = rprop(likelihood_slope, starts[lax.map(log_posterior, starts).argmax()], _STEPS)
    gram, noise, values, _ = model(position)
    root, weights, variance = solve(gram, noise, values)
    parameters, precisions = unflatten(position), (root**2).sum(0)
    features = parameters.features(points)
    surprises = jnp.where(mask, weights**2 / precisions / variance, 0)
    # A point's own noise says that its value is large, and not that its sign is in doubt.
    own_noise = parameters.noises(features, values)[1]
    deviations = jnp.sqrt(variance * jnp.maximum(1 / precisions - own_noise, 1e-3 * own_noise))
    kriging = Kriging(parameters, features, mask, root, weights, variance, surprises)
    left_out = (values - weights / precisions) / deviations
    return kriging, jnp.where(mask, left_out, jnp.divide(*kriging.predict(points)))
