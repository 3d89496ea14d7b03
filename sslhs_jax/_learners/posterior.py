"""What both Gaussian processes need: a factorised covariance, and a climb up the posterior."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Matrix = Float[np.ndarray, "samples samples"]
Position = Float[np.ndarray, " parameters"]

LEAST_NUGGET = float(np.finfo(float).eps) ** 0.7
"""As a share of the kernel's variance. With less, rounding would spoil the factorisation."""

_RETRIES, _MORE_NOISE = 8, 100
_FIRST_STEP, _LONGEST_STEP, _SPEED_UP, _SLOW_DOWN = 0.25, 0.8, 1.3, 0.5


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
    likelihood_slope: Callable[[Position], Position], start: Position, steps: int
) -> Position:
    """Climb the posterior of parameters that are standard normal under their prior.

    Rprop reads only the signs of the slopes. So it needs no line search, and is not misled where
    the likelihood is far steeper in some parameters than in others.
    """
    position, step, last_sign = start, np.full_like(start, _FIRST_STEP), np.zeros_like(start)
    for _ in range(steps):
        slope = likelihood_slope(position) - position
        sign = (slope > 0) * 1.0 - (slope < 0)
        turn = sign * last_sign
        step[turn > 0] *= _SPEED_UP
        step[turn < 0] *= _SLOW_DOWN
        step, last_sign = np.minimum(step, _LONGEST_STEP), sign * (turn >= 0)
        position = position + last_sign * step
    return position
