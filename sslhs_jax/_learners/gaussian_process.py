"""Gaussian process regression with an unknown constant mean, for any kernel.

Kernels are tuned by `rprop`, which maximises the posterior of their hyperparameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack, lstsq

from .._numerics.arrays import AnyArray, ratio_or_zero
from .._sampling.sample import Sample
from .basis import Basis, Variables

Values = Float[np.ndarray, "outputs samples"]
Matrix = Float[np.ndarray, "samples samples"]
Position = Float[np.ndarray, " parameters"]
"""A vector of hyperparameters, transformed to be standard normal under their prior."""

LEAST_NUGGET = float(np.finfo(float).eps) ** 0.7
"""As a fraction of the kernel's variance. With less, rounding would spoil the factorisation."""
MAX_TUNING_POINTS = 256
"""A kernel is tuned on at most this many points. More would cost far more time than they gain."""

# Together these raise the least nugget past the kernel's own variance, where nothing can fail.
_RETRIES, _MORE_NOISE = 8, 100
# Rprop's steps, in standard deviations of the prior, and its factors on them.
_FIRST_STEP, _LONGEST_STEP, _SPEED_UP, _SLOW_DOWN = 0.25, 0.8, 1.3, 0.5


class Kernel(Protocol):
    @property
    def nugget(self) -> float:
        """The variance of the noise, as a fraction of the kernel's."""

    def table(self, basis: Basis, variables: Variables) -> Any:
        """Return what the kernel reads of some points, which run along the last axis."""

    def between(self, left: Any, right: Any) -> Float[AnyArray, "left right"]:
        """Return the covariances between the points of two tables."""


class Process(NamedTuple):
    kernel: Kernel
    centres: Any
    """The kernel's table of the training points."""
    coefficients: Float[np.ndarray, "outputs centres"]

    def features(self, basis: Basis, variables: Variables) -> Float[AnyArray, "centres samples"]:
        return self.kernel.between(self.centres, self.kernel.table(basis, variables))

    def training_weights(
        self, basis: Basis, sample: Sample, functionals: Float[np.ndarray, "rows centres"]
    ) -> Float[np.ndarray, "rows samples"]:
        """Write each `coefficients @ functional` as a weighted sum of the training values."""
        root = self._precision_root()
        return functionals @ root.T @ root

    def without(
        self, basis: Basis, sample: Sample, groups: Bool[np.ndarray, "groups samples"]
    ) -> Float[np.ndarray, "groups outputs centres"]:
        """Return the coefficients when each group is left out: its values become unknowns."""
        root = self._precision_root()
        whitened = root @ sample.values.T
        misfits = (whitened - root[:, out] @ lstsq(root[:, out], whitened)[0] for out in groups)
        return np.stack([misfit.T @ root for misfit in misfits])

    def _precision_root(self) -> Matrix:
        return precision_root(self.kernel.between(self.centres, self.centres), self.kernel.nugget)


def fit_process(
    learn_kernel: Callable[[Basis, Variables, Values], Kernel], basis: Basis, sample: Sample
) -> tuple[Process, Values, Values]:
    """Return the process, its fitted values less its constant, and its leave-one-out residuals."""
    few = sample.sketch().first(MAX_TUNING_POINTS)
    kernel = learn_kernel(basis, few.points, few.values)
    table = kernel.table(basis, sample.points)
    gram = kernel.between(table, table)
    root = precision_root(gram, kernel.nugget)
    coefficients = sample.values @ root.T @ root
    left_out = ratio_or_zero(coefficients, (root**2).sum(0))
    return Process(kernel, table, coefficients), coefficients @ gram, left_out


def likelihood_by_entry(gram: Matrix, nugget: float, values: Values) -> tuple[Matrix, float]:
    """Differentiate the restricted log-likelihood in each entry of `gram`, and in the nugget.

    The likelihood is averaged over the outputs that vary, and each output's variance is profiled
    out. Here and in the kernels, `by_x` is the derivative with respect to x.
    """
    count, root = len(gram), precision_root(gram, nugget)
    whitened = values @ root.T
    misfit = (whitened**2).sum(1, keepdims=True)
    weights = whitened * np.sqrt(ratio_or_zero(count - 1, misfit * (misfit > 0).sum())) @ root
    by_entry = (weights.T @ weights - root.T @ root) / 2
    by_noise = by_entry.trace()
    by_entry.flat[:: count + 1] += nugget * by_noise / count
    return by_entry, by_noise * gram.trace() / count


def precision_root(gram: Matrix, nugget: float) -> Matrix:
    """Return R, such that RᵀR is the inverse covariance with the constant mean projected out."""
    root = inverse_root(gram, nugget * gram.trace() / len(gram))
    constant = root.sum(1)
    return root - np.outer(constant, constant @ root / (constant @ constant))


def inverse_root(gram: Matrix, noise: float | Float[np.ndarray, " samples"]) -> Matrix:
    """Return a triangular R, such that RᵀR is the inverse of the covariance.

    If that is not positive definite in floating point, the noise is raised until it is.
    """
    for retry in range(_RETRIES):
        covariance = gram.copy()
        covariance.flat[:: len(gram) + 1] += noise * _MORE_NOISE**retry
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.full_like(gram, np.nan)


def rprop(
    likelihood_gradient: Callable[[Position], Position], start: Position, steps: int
) -> Position:
    """Maximise the posterior of parameters that are standard normal under their prior.

    Rprop reads only the signs of the derivatives. So it needs no line search, and is not misled
    where the likelihood is far steeper in some parameters than in others.
    """
    position, step, last_sign = start, np.full_like(start, _FIRST_STEP), np.zeros_like(start)
    for _ in range(steps):
        gradient = likelihood_gradient(position) - position
        sign = (gradient > 0) * 1.0 - (gradient < 0)
        agreement = sign * last_sign
        step[agreement > 0] *= _SPEED_UP
        step[agreement < 0] *= _SLOW_DOWN
        step, last_sign = np.minimum(step, _LONGEST_STEP), sign * (agreement >= 0)
        position = position + last_sign * step
    return position
