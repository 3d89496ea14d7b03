"""A blend of fits to a model and to its logarithm, weighted by their leave-one-out errors.

A fit is a Gaussian process or a sparse polynomial. Once its kernel or its terms are chosen it is
linear in the values, so all outputs share the work. Points are in the variables of a `Basis`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import AnyArray, matmul, namespace, normalised, ratio_or_zero
from .._sampling.sample import ByOutput, Sample
from .basis import Basis, Variables
from .cache import remembered
from .gaussian_process import MAX_TUNING_POINTS, Process, Values, fit_process
from .matern import Matern, learn_matern
from .product_kernel import learn_product_kernel
from .sparse_polynomial import Polynomial, fit_polynomial

MAX_SAMPLES = 4_096
"""The most points that a fit reads. They are ample for the most terms that a polynomial has."""

Learner = Process | Polynomial
Fitter = Callable[[Basis, Sample], tuple[Learner, Values, Values]]

# A Gaussian process is the best fit to few points, but its cost grows as the cube of their number,
# and with each input.
MAX_CENTRES, _MAX_PROCESS_DIM = 1_024, 128
_LEAST_POLYNOMIAL_POINTS = 96  # With fewer, too few can be held out to choose its terms.
LEAST_POINTS = 4  # With fewer, no point can be left out to judge a fit.
_LEAST_WEIGHT = 0.01  # A fit with less weight in the blend is not worth evaluating.
_CHUNK = 512  # Points evaluated at a time, so that their features stay in the CPU's cache.
_HEADROOM, _LEAST_HEADROOM = 1.5, 1.0
"""A fit to logarithms is capped at max + 1.5 (max - median) of them, and at least at max + 1.

For a lognormal output and 64 points, the ceiling then cuts off a probability of about 1e-8.
"""
# Logarithms are pursued if their first fit's error is under this multiple of the error of the same
# fit to the model itself.
_PROMISING = 1.5

_fit_matern: Fitter = functools.partial(fit_process, learn_matern)
_fit_product: Fitter = functools.partial(fit_process, learn_product_kernel)


class Logarithm(NamedTuple):
    """Maps outputs of one sign, in units of their standard deviation, to logarithms and back."""

    sign: ByOutput
    """Each output's sign, or 0 if it takes both signs or the value 0."""
    ceiling: ByOutput
    """The cap on fitted logarithms. Where a fit overshoots, its exponential would be huge."""

    @staticmethod
    def of(values: Values) -> tuple["Logarithm", Values]:
        sign = np.sign(values[:, 0]) * (np.ptp(np.sign(values), axis=1) == 0)
        logs = np.log(np.where(sign[:, None] == 0, 1, abs(values)))
        headroom = np.maximum(_HEADROOM * (logs.max(1) - np.median(logs, 1)), _LEAST_HEADROOM)
        return Logarithm(sign, logs.max(1) + headroom), logs

    def undo(self, logs: Float[AnyArray, "outputs samples"]) -> Float[AnyArray, "outputs samples"]:
        xp = namespace(logs)
        return self.sign[:, None] * xp.exp(xp.minimum(logs, self.ceiling[:, None]))


class Fit(NamedTuple):
    """One learner's fit to the standardised outputs, or to their logarithms."""

    learner: Learner
    constant: ByOutput
    logarithm: Logarithm | None
    error: ByOutput
    """The mean squared leave-one-out residual, as a fraction of the variance."""

    @property
    def has_known_mean(self) -> bool:
        """Whether its `shape` has a mean of exactly 0."""
        return self.logarithm is None and not isinstance(getattr(self.learner, "kernel", 0), Matern)

    def shape(self, features: Float[AnyArray, "features samples"]) -> AnyArray:
        """Return the fit less some constant, in units of the model's standard deviation."""
        linear = matmul(self.learner.coefficients, features)
        if self.logarithm is None:
            return linear
        return self.logarithm.undo(linear + self.constant[..., None])

    def standardised(
        self, features: Float[AnyArray, "features samples"], offset: ByOutput
    ) -> Values:
        """Return the fit less the model's mean, which is `offset` standard deviations."""
        return self.shape(features) + (-offset if self.logarithm else self.constant)[..., None]

    def take(self, outputs: slice) -> "Fit":
        learner = self.learner._replace(coefficients=self.learner.coefficients[..., outputs, :])
        logarithm = self.logarithm and Logarithm(*(each[outputs] for each in self.logarithm))
        return Fit(learner, self.constant[..., outputs], logarithm, self.error[outputs])

    def training_weights(
        self, basis: Basis, sample: Sample, pieces: Iterable[tuple[Variables, np.ndarray]]
    ) -> Values:
        """Return the derivatives of a weighted sum of `shape` in the training values.

        `pieces` yields the sum's points and weights. The values must be in the units of `shape`.
        """
        functionals, total = np.zeros((1, 1)), np.zeros(1)
        for variables, weights in pieces:
            for some in in_chunks(len(weights)):
                features = self.learner.features(basis, variables[some])
                derivatives = weights[None, some] * (self.shape(features) if self.logarithm else 1)
                functionals = functionals + derivatives @ features.T
                total = total + derivatives.sum(1)
        if self.logarithm is None:
            return self.learner.training_weights(basis, sample, functionals)
        # The constant is the mean of what the learner leaves, and it scales the exponential.
        functionals -= np.outer(total, sample.mean_of(self.learner.features(basis, sample.points)))
        by_log = self.learner.training_weights(basis, sample, functionals)
        by_log += np.outer(total, normalised(sample.weights, 0))
        return by_log / np.where(sample.values == 0, 1, sample.values)


class Blend(NamedTuple):
    """A weighted sum of fits, which approximates the model by `constant + scale * shape`."""

    fits: tuple[Fit, ...]
    weights: Float[np.ndarray, "fits outputs"]
    """The fits' weights. They sum to 1 - `unexplained`, or to less once the blend is `shrunk`."""
    constant: ByOutput
    scale: ByOutput
    """The model's standard deviation."""
    unexplained: ByOutput
    """The best fit's leave-one-out error as a fraction of the variance, and at most 1."""
    worst_miss: ByOutput
    """The largest size of the `residuals`, with those of points of low weight scaled down."""
    residuals: Values
    """The best fit's leave-one-out residuals, in units of `scale`."""

    def in_use(self) -> list[tuple[Fit, ByOutput]]:
        pairs = zip(self.fits, self.weights, strict=True)
        return [(fit, weight) for fit, weight in pairs if weight.any()]

    def shape(self, basis: Basis, variables: Variables) -> Values:
        total = np.zeros((len(self.scale), len(variables)))
        for fit, weight in self.in_use():
            for some in in_chunks(len(variables)):
                features = fit.learner.features(basis, variables[some])
                total[:, some] += weight[:, None] * fit.shape(features)
        return total

    def training_weights(
        self,
        basis: Basis,
        sample: Sample,
        pieces: Callable[[], Iterable[tuple[Variables, np.ndarray]]],
    ) -> Values:
        """Write a weighted sum of `scale * shape` as a weighted sum of the values in `sample`.

        The sum runs over the points and weights of all that `pieces` yields.
        """
        sample = sample._replace(values=ratio_or_zero(sample.values, self.scale[:, None]))
        total = np.zeros(sample.values.shape)
        for fit, weight in self.in_use():
            total += weight[:, None] * fit.training_weights(basis, sample, pieces())
        return total

    def shrunk(self, factor: ByOutput) -> "Blend":
        return self._replace(weights=self.weights * factor)


@remembered
def fit_blend(basis: Basis, sample: Sample, known_mean: bool) -> Blend:
    """Fit a blend. With `known_mean`, try only the fits whose mean is known exactly.

    The sample's first points must cover the inputs, since kernels are tuned on them.
    """
    standardised, mean, scale = sample.standardised()
    found = []
    if sample.size >= LEAST_POINTS and scale.any():
        found = _candidates(basis, standardised, ratio_or_zero(mean, scale), known_mean)
    found = [each for each in found if np.isfinite(each[0].learner.coefficients).all()]
    if not found:
        no_weights, values = np.zeros((0, len(scale))), standardised.values
        return Blend((), no_weights, mean, scale, 1.0 * (scale > 0), abs(values).max(1), values)

    fits, residuals = tuple(fit for fit, _ in found), np.stack([each for _, each in found])
    errors = np.stack([fit.error for fit in fits])
    unexplained = np.minimum(errors.min(0), 1) * (scale > 0)
    # Shrinking toward 0 keeps a poor fit from adding noise to what the nets do well alone.
    weights = weights_by_error(errors) * (1 - unexplained) * (scale > 0)
    best = residuals[errors.argmin(0), np.arange(len(scale))]
    relative_weights = np.minimum(sample.size * normalised(sample.weights, 0), 1)
    worst_miss = abs(best * relative_weights).max(1)
    blend = Blend(fits, weights, mean, scale, unexplained, worst_miss, best)

    few = standardised.first(MAX_TUNING_POINTS)
    shift = few.mean_of(few.values - blend.shape(basis, few.points))
    return blend._replace(constant=mean + scale * shift)


def weights_by_error(
    errors: Float[np.ndarray, "fits outputs"],
) -> Float[np.ndarray, "fits outputs"]:
    """Weight the fits in proportion to 1 / error², and drop those of negligible weight."""
    weights = normalised((errors.min(0) / errors) ** 2, 0)
    return normalised(weights * (weights > _LEAST_WEIGHT), 0)


def in_chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]


def _candidates(
    basis: Basis, sample: Sample, offset: ByOutput, known_mean: bool
) -> list[tuple[Fit, Values]]:
    """Return each fit worth trying, with its leave-one-out residuals.

    The sample is standardised, and `offset` is the mean that was taken off, in the same units.
    """
    has_process = sample.size <= MAX_CENTRES and basis.dim <= _MAX_PROCESS_DIM
    has_polynomial = round(sample.weights.sum()) >= _LEAST_POLYNOMIAL_POINTS or not has_process
    fitters = [_fit_matern] * (has_process and not known_mean) + [_fit_product] * has_process
    fitters += [fit_polynomial] * has_polynomial
    found = [_fit_with_error(fitter, basis, sample, None) for fitter in fitters]

    logarithm, logs = Logarithm.of(sample.values + offset[:, None])
    if known_mean or not logarithm.sign.any():
        return found
    in_logs = sample._replace(values=logs)
    # The first fit is the cheapest, so it tells whether the others are worth their time.
    found.append(_fit_with_error(fitters[0], basis, in_logs, logarithm))
    if (found[-1][0].error < _PROMISING * found[0][0].error).any():
        found += [_fit_with_error(fitter, basis, in_logs, logarithm) for fitter in fitters[1:]]
    return found


def _fit_with_error(
    fitter: Fitter, basis: Basis, sample: Sample, logarithm: Logarithm | None
) -> tuple[Fit, Values]:
    """Fit the sample, which holds logarithms if a `logarithm` is given.

    The error and the leave-one-out residuals are always those of the model, not of its logarithm.
    """
    mean = sample.mean_of(sample.values)
    learner, fitted, residuals = fitter(
        basis, sample._replace(values=sample.values - mean[:, None])
    )
    is_fitted = True
    if logarithm is not None:
        residuals = logarithm.undo(sample.values) - logarithm.undo(sample.values - residuals)
        is_fitted = logarithm.sign != 0
    error = np.where(is_fitted, sample.mean_of(residuals**2) + basis.eps**2, np.inf)
    error = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
    return Fit(learner, mean - sample.mean_of(fitted), logarithm, error), residuals
