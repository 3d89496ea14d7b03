"""A Gaussian process of a limit state g, which says where the sign of g is uncertain.

A value of g is called a margin. The process models asinh(g / s), since margins may span many orders
of magnitude. Its kernel is Matérn's, with a scale for each input, plus trends: a quadratic in the
normal scores, and a plane in the inputs' own units. Its noise grows with the size of the margin, so
that a kink or a jump elsewhere does not bend the boundary. All of these, and s, are learned by
maximising the posterior.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas

from .gaussian_process import LEAST_NUGGET, Matrix, Position, inverse_root, rprop

ByPoint = Float[np.ndarray, " samples"]
Rows = Float[np.ndarray, "samples dim"]
Prediction = tuple[ByPoint, ByPoint]
"""A margin's mean and standard deviation."""

_STEPS = 10  # Steps of Rprop, which starts from the last round's optimum.
# Rprop may start from short length scales instead. From long ones a fine pattern looks like noise,
# which is a local optimum.
_ROUGH_START = 2.0
# In a prediction, the process's own variance counts as much as this many nearby residuals.
_NEIGHBOURS = 3.0

# The prior's standard deviations and centres, for the logarithms of the hyperparameters. It expects
# a nearly flat margin without noise, and a few dozen points outweigh it.
_SOFTNESS, _RATE, _ROUGHNESS, _TREND, _NOISE = 2.0, 1.2, 0.6, 2.5, 5.0
_USUAL_RATE, _USUAL_TRENDS, _USUAL_NOISE = 0.18, np.array([-1, -4, -2, -2]), np.array([-12, -9])


class Points(NamedTuple):
    scores: Rows
    own_units: Rows
    """The inputs less their medians, over their spreads."""

    def take(self, chosen: Any) -> "Points":
        return Points(self.scores[chosen], self.own_units[chosen])


class _Features(NamedTuple):
    """Points as the kernel reads them.

    k = Matérn(scaled, scaled') + linear·linear' + (quadratic·quadratic')² + 1
    """

    scaled: Float[np.ndarray, "samples 2*dim"]
    linear: Float[np.ndarray, "samples 3*dim"]
    quadratic: Rows

    def covariance(self, other: "_Features") -> tuple[Matrix, Matrix]:
        """Return the covariances, and the distances between the `scaled` points times √5."""
        distance = self.scaled @ (-10 * other.scaled.T)
        distance += 5 * np.vecdot(self.scaled, self.scaled)[:, None]
        distance += 5 * np.vecdot(other.scaled, other.scaled)
        np.sqrt(np.maximum(distance, 0, out=distance), out=distance)
        covariance = (1 + distance * (1 + distance / 3)) * np.exp(-distance)
        covariance += self.linear @ other.linear.T
        covariance += (self.quadratic @ other.quadratic.T) ** 2 + 1
        return covariance, distance

    @property
    def variances(self) -> ByPoint:
        return 2 + (self.linear**2).sum(1) + (self.quadratic**2).sum(1) ** 2


class _Parameters(NamedTuple):
    """The hyperparameters, each standard normal under the prior.

    `softness` sets the s of asinh(g / s). `rates` sets the inverse length scales of the scores and
    of the inputs' own units. `relevance` scales an input in the whole kernel, and `roughness` in
    Matérn's part alone. The order of the fields is part of the saved format.
    """

    softness: float
    rates: Float[np.ndarray, " 2"]
    relevance: Float[np.ndarray, " dim"]
    roughness: Float[np.ndarray, " dim"]
    trends: Float[np.ndarray, " 4"]
    noise: Float[np.ndarray, " 2"]

    @staticmethod
    def at(position: Position) -> "_Parameters":
        relevance, roughness = position[3:-6].reshape(2, -1)
        shared = position[-6:-2], position[-2:]
        return _Parameters(position[0], position[1:3], relevance, roughness, *shared)

    def features(self, points: Points) -> _Features:
        weight = np.exp(self.relevance) / len(self.relevance) ** 0.5
        scores, own_units = weight * points.scores, weight * points.own_units
        rates = _USUAL_RATE * np.exp(_RATE * self.rates[:, None] + _ROUGHNESS * self.roughness)
        plane, square, in_units, product = np.exp(_TREND * self.trends + _USUAL_TRENDS)
        return _Features(
            np.hstack([rates[0] * scores, rates[1] * own_units]),
            np.hstack([plane * scores, square * scores * points.scores, in_units * own_units]),
            np.sqrt(product) * scores / 3,
        )

    @property
    def noises(self) -> Float[np.ndarray, " 2"]:
        """The noise's variance at a margin of 0, and its factor on the squared warped margin."""
        return np.exp(np.minimum(_NOISE * self.noise + _USUAL_NOISE, 0))


class Posterior:
    """The process for fixed hyperparameters, given margins of size about 1."""

    def __init__(self, position: Position, points: Points, margins: ByPoint) -> None:
        self.position, self.parameters, self.margins = position, _Parameters.at(position), margins
        self.scale = np.exp(_SOFTNESS * self.parameters.softness)
        self.unit = np.arcsinh(1 / self.scale)
        self.values = np.arcsinh(margins / self.scale) / self.unit
        self.features = self.parameters.features(points)
        gram, self.distance = self.features.covariance(self.features)
        steady, relative = self.parameters.noises
        noise = steady + LEAST_NUGGET * self.features.variances + relative * self.values**2
        self.root = inverse_root(gram, noise)
        whitened = self.root @ self.values
        self.weights, self.variance = whitened @ self.root, np.mean(whitened**2)

    def log_density(self) -> float:
        """Return the log posterior, with the warp's Jacobian and with the variance profiled out."""
        fit = np.log(self.root.diagonal()).sum() - len(self.values) / 2 * np.log(self.variance)
        warp = -np.log(np.hypot(self.scale, self.margins) * self.unit).sum()
        return float(np.nan_to_num(fit + warp - self.position @ self.position / 2, nan=-np.inf))

    def likelihood_gradient(self) -> Position:
        """Differentiate `log_density`, less its prior, through the covariance and the warp."""
        (scaled, linear, quadratic), dim = self.features, len(self.parameters.relevance)
        by_entry = np.outer(self.weights, self.weights / self.variance) - self.root.T @ self.root
        by_entry /= 2
        # These are derivatives in the logarithm of each feature's scale.
        by_square = by_entry * (-5 / 6) * (1 + self.distance) * np.exp(-self.distance)
        by_scaled = 4 * (by_square.sum(1) @ scaled**2 - (by_square @ scaled * scaled).sum(0))
        by_linear = 2 * (by_entry @ linear * linear).sum(0)
        by_quadratic = 4 * ((by_entry * (quadratic @ quadratic.T)) @ quadratic * quadratic).sum(0)
        by_scaled, by_linear = by_scaled.reshape(2, dim), by_linear.reshape(3, dim)

        noises, by_noise = self.parameters.noises, by_entry.diagonal()
        by_noises = noises * (noises < 1) * [by_noise.sum(), by_noise @ self.values**2]
        by_value = 2 * by_noise * noises[1] * self.values - self.weights / self.variance
        size, of_unit = np.hypot(self.scale, self.margins), np.hypot(self.scale, 1)
        by_softness = by_value @ (self.values / of_unit - self.margins / size) / self.unit
        by_softness += (1 / (of_unit * self.unit) - (self.scale / size) ** 2).sum()
        return np.concatenate(
            [
                [_SOFTNESS * by_softness],
                _RATE * by_scaled.sum(1),
                by_scaled.sum(0) + by_linear.sum(0) + by_quadratic,
                _ROUGHNESS * by_scaled.sum(0),
                _TREND * np.append(by_linear.sum(1), by_quadratic.sum() / 2),
                _NOISE * by_noises,
            ]
        )


class Kriging(NamedTuple):
    posterior: Posterior
    error_ratios: ByPoint
    """Each point's squared leave-one-out residual, over its expected value."""
    standardised_margins: ByPoint
    """Each point's leave-one-out prediction, over its standard deviation."""

    def predict(self, points: Points) -> Prediction:
        """Predict the warped margin. The variance is scaled by the nearest `error_ratios`."""
        fit = self.posterior
        features, (steady, _) = fit.parameters.features(points), fit.parameters.noises
        cross, distance = features.covariance(fit.features)
        mean, whitened = cross @ fit.weights, blas.dtrmm(1.0, fit.root, cross.T, lower=True).T
        unexplained = np.maximum(features.variances - np.vecdot(whitened, whitened), 0)
        unexplained += steady + LEAST_NUGGET * features.variances
        distance += 1e-5  # Avoids 0 / 0 at a training point.
        nearness = np.square(np.square(distance.min(1, keepdims=True) / distance))
        local = (nearness @ self.error_ratios + _NEIGHBOURS) / (nearness.sum(1) + _NEIGHBOURS)
        return mean, np.sqrt(fit.variance * local * unexplained)


def prior_position(dim: int) -> Position:
    return np.zeros(9 + 2 * dim)


def fit_kriging(points: Points, margins: ByPoint, start: Position) -> Kriging:
    """Tune the hyperparameters from `start`, and fit margins whose typical size is 1."""

    def at(position: Position) -> Posterior:
        return Posterior(position, points, margins)

    rough = prior_position(points.scores.shape[1])
    rough[2] = _ROUGH_START
    start = max(start, rough, key=lambda position: at(position).log_density())
    fit = at(rprop(lambda position: at(position).likelihood_gradient(), start, _STEPS))

    precisions = (fit.root**2).sum(0)
    # A point's own noise says that its value is large, and not that its sign is in doubt.
    own_noise = fit.parameters.noises[1] * fit.values**2
    deviations = np.sqrt(fit.variance * np.maximum(1 / precisions - own_noise, 1e-3 * own_noise))
    left_out = (fit.values - fit.weights / precisions) / deviations
    return Kriging(fit, fit.weights**2 / precisions / fit.variance, left_out)
