"""A blend of a Gaussian process and a sparse polynomial, by their errors on unseen points.

Once the kernel and the terms are chosen it is linear in the values, so all outputs share the work.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.scaling import shares
from .._sampling.sample import ByOutput, Sample
from .basis import Basis, Points
from .cache import remembered
from .gaussian_process import MAX_TUNING_POINTS, Process, fit_process
from .sparse_polynomial import Polynomial, fit_polynomial

MAX_SAMPLES = 4_096

Values = Float[np.ndarray, "outputs samples"]
Learner = Process | Polynomial

# The process wins on few points, and its cost grows as their cube, and with each input.
MAX_CENTRES, _MAX_PROCESS_DIM = 1_024, 128
_LEAST_POLYNOMIAL_POINTS = 96
_LEAST_POINTS = 4  # With fewer, no point can be left out to judge a fit.
_LEAST_SHARE = 0.01  # A learner with less is not worth evaluating.
_CHUNK = 1_024  # The features of so many points stay in the cache.


class Surrogate(NamedTuple):
    """It approximates the model by `constant + scale * shape`, where `shape` has mean 0."""

    learners: tuple[Learner, ...]
    blend: Float[np.ndarray, "learners outputs"]
    """The share of each. A poor fit has less than 1 in all."""
    constant: ByOutput
    scale: ByOutput
    """The model's standard deviation."""
    unexplained: ByOutput
    """The share of the variance that it leaves, on points that it has not seen."""
    worst_miss: ByOutput
    """Its largest error on such a point, in units of `scale`."""
    residuals: Values
    """Those of the better learner at each point that is left out, in units of `scale`."""

    def in_use(self) -> list[tuple[Learner, ByOutput]]:
        pairs = zip(self.learners, self.blend, strict=True)
        return [(learner, share) for learner, share in pairs if share.any()]

    def shape(self, basis: Basis, points: Points) -> Values:
        total = np.zeros((len(self.scale), len(points)))
        for learner, share in self.in_use():
            coefficients = share[:, None] * learner.coefficients
            for some in _in_chunks(len(points)):
                total[:, some] += coefficients @ learner.features(basis, points[some])
        return total

    def training_weights(
        self, basis: Basis, sample: Sample, pieces: Iterable[tuple[Points, np.ndarray]]
    ) -> Values:
        """Write a weighted sum of `scale * shape` as a weighted sum of the values in `sample`.

        The sum runs over the points and weights of all `pieces`.
        """
        in_use = self.in_use()
        functionals = [np.zeros(learner.coefficients.shape[1]) for learner, _ in in_use]
        for points, weights in pieces if in_use else ():
            for functional, (learner, _) in zip(functionals, in_use, strict=True):
                for some in _in_chunks(len(points)):
                    functional += learner.features(basis, points[some]) @ weights[some]
        total = np.zeros((len(self.scale), sample.size))
        for functional, (learner, share) in zip(functionals, in_use, strict=True):
            total += np.outer(share, learner.training_weights(basis, sample, functional))
        return total

    def shrunk(self, factor: ByOutput) -> "Surrogate":
        return self._replace(blend=self.blend * factor)


@remembered
def fit_surrogate(basis: Basis, sample: Sample, for_variances: bool = False) -> Surrogate:
    """Fit a sample whose first points cover the cube. Sobol indices need one `for_variances`."""
    sample, mean, scale = sample.standardised()
    sketch, fits = sample.sketch().values, list[tuple[Learner, Values]]()
    if sample.size >= _LEAST_POINTS and scale.any():
        has_process = sample.size <= MAX_CENTRES and basis.dim <= _MAX_PROCESS_DIM
        if has_process:
            fits.append(fit_process(basis, sample, sketch, for_variances))
        if sample.size >= _LEAST_POLYNOMIAL_POINTS or not has_process:
            fits.append(fit_polynomial(basis, sample, sketch))
    fits = [(fit, residuals) for fit, residuals in fits if np.isfinite(residuals).all()]
    if not fits:
        no_blend, worst = np.zeros((0, len(scale))), abs(sample.values).max(1)
        return Surrogate((), no_blend, mean, scale, 1.0 * (scale > 0), worst, sample.values)

    learners, residuals = tuple(fit for fit, _ in fits), np.stack([each for _, each in fits])
    errors = sample.mean_of(residuals**2) + basis.eps**2
    unexplained = np.minimum(errors.min(0), 1) * (scale > 0)
    blend = shares((errors.min(0) / errors) ** 2, 0)
    # Shrinking toward 0 keeps a poor fit from adding noise to what the nets do well alone.
    blend = shares(blend * (blend > _LEAST_SHARE), 0) * (1 - unexplained) * (scale > 0)
    best = residuals[errors.argmin(0), np.arange(len(scale))]
    crowding = np.minimum(sample.size * shares(sample.weights, 0), 1)
    fit = Surrogate(learners, blend, mean, scale, unexplained, abs(best * crowding).max(1), best)

    few = sample.first(MAX_TUNING_POINTS)
    shift = few.mean_of(few.values - fit.shape(basis, few.points))
    return fit._replace(constant=mean + scale * shift)


def _in_chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]
