"""Quantiles of Student's t distribution, for degrees of freedom that may be traced."""

import functools

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from .arrays import AnyArray, namespace

_GRID = np.linspace(0, 1, 513)


def interval_factor(
    confidence: float, inverse_dof: Float[AnyArray, "..."]
) -> Float[AnyArray, "..."]:
    """Return how many standard errors a two-sided interval reaches."""
    return interval_factors((confidence,), inverse_dof)[0]


def interval_factors(
    confidences: tuple[float, ...], inverse_dof: Float[AnyArray, "*shape"]
) -> Float[AnyArray, "confidences *shape"]:
    """JAX has no such quantile. Its logarithm is nearly linear in the inverse degrees of freedom,
    so a table gives five digits.
    """
    for confidence in confidences:
        check_confidence(confidence)
    xp = namespace(inverse_dof)
    table = xp.asarray(_log_quantiles(tuple(map(float, confidences))), inverse_dof.dtype)
    place = xp.clip(inverse_dof, 0, 1) * (len(_GRID) - 1)
    below = xp.clip(place.astype(xp.int32), 0, len(_GRID) - 2)
    low, high = table[:, below], table[:, below + 1]
    return xp.exp(low + (high - low) * (place - below.astype(place.dtype))[None])


@functools.lru_cache(maxsize=32)
def _log_quantiles(confidences: tuple[float, ...]) -> Float[np.ndarray, "confidences grid"]:
    tails = (1 - np.array(confidences)[:, None]) / 2
    return np.log(-stdtrit(1 / np.maximum(_GRID, 1e-12), tails))


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie between 0 and 1, as 0.95 does, not {confidence}.")
