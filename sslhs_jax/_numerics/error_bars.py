"""Means with standard errors, their intervals, and the digits that they deserve."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import stdtrit

from .arrays import AnyArray, binary_scale, namespace, ratio_or_zero

_GRID = np.linspace(0, 1, 513)
"""The inverse degrees of freedom at which Student's t quantiles are tabulated."""


def interval_factor(
    confidence: float, inverse_dof: Float[AnyArray, "..."]
) -> Float[AnyArray, "..."]:
    """Return the half-width of a two-sided Student's t interval, in standard errors."""
    return interval_factors((confidence,), inverse_dof)[0]


def interval_factors(
    confidences: tuple[float, ...], inverse_dof: Float[AnyArray, "*shape"]
) -> Float[AnyArray, "confidences *shape"]:
    """Return `interval_factor` for each of several confidence levels.

    The degrees of freedom may be traced, and JAX has no t quantile. The quantile's logarithm is
    nearly linear in the inverse degrees of freedom, so interpolating a table gives five digits.
    """
    for confidence in confidences:
        check_confidence(confidence)
    xp = namespace(inverse_dof)
    table = xp.asarray(_log_quantiles(tuple(map(float, confidences))), inverse_dof.dtype)
    position = xp.clip(inverse_dof, 0, 1) * (len(_GRID) - 1)
    below = xp.clip(position.astype(xp.int32), 0, len(_GRID) - 2)
    low, high = table[:, below], table[:, below + 1]
    return xp.exp(low + (high - low) * (position - below.astype(position.dtype))[None])


@functools.lru_cache(maxsize=32)
def _log_quantiles(confidences: tuple[float, ...]) -> Float[np.ndarray, "confidences grid"]:
    tails = (1 - np.array(confidences)[:, None]) / 2
    return np.log(-stdtrit(1 / np.maximum(_GRID, 1e-12), tails))


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie between 0 and 1, as 0.95 does, not {confidence}.")


class Estimate(NamedTuple):
    """A mean with its standard error. A variance is never stored, since it could overflow."""

    mean: Float[AnyArray, "*batch outputs"]
    stderr: Float[AnyArray, "*batch outputs"]
    inverse_dof: Float[AnyArray, "*batch outputs"]
    """How uncertain `stderr` is itself, as the reciprocal of its degrees of freedom."""

    @staticmethod
    def zeros(*shape: int) -> "Estimate":
        return Estimate(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape))

    def no_surer_than(self, error: Float[AnyArray, "*batch outputs"]) -> "Estimate":
        return self._replace(stderr=namespace(self.stderr, error).maximum(self.stderr, error))

    def in_units(
        self, origin: Float[Array, " outputs"], scale: Float[Array, " outputs"]
    ) -> "Estimate":
        """Undo `standardise`."""
        return Estimate(origin + scale * self.mean, scale * self.stderr, self.inverse_dof)


def independent_estimate(
    values: Float[Array, "outputs samples"], count: int | Array, mask: Bool[Array, " samples"]
) -> Estimate:
    """Average the `count` values that `mask` selects, with the error of independent samples."""
    mean = jnp.where(mask[None], values, 0).sum(1) / count
    variance, inverse_dof = residual_variance(values - mean[:, None], count, mask, fitted=1)
    return Estimate(mean, jnp.sqrt(variance / count), inverse_dof)


def weighted_sum(estimates: Estimate, weights: Float[AnyArray, " parts"]) -> Estimate:
    """Combine uncorrelated estimates, with weights that sum to 1.

    A part of weight zero is ignored, whatever it holds.
    """
    xp, weight = namespace(weights, *estimates), weights[:, None]
    used = weight > 0
    # Sum around one of the means, so that equal means come back exactly. Halves cannot overflow.
    origin = estimates.mean[xp.argmax(weights)]
    half_shift = xp.where(used, weight * (estimates.mean / 2 - origin[None] / 2), 0).sum(0)

    errors = xp.where(used, weight * estimates.stderr, 0)
    scale = binary_scale(errors, axis=0)
    variances = (errors / scale[None]) ** 2
    variance = variances.sum(0)
    fractions = ratio_or_zero(variances, variance[None])
    inverse_dof = xp.where(used, fractions**2 * estimates.inverse_dof, 0).sum(0)  # Satterthwaite
    return Estimate(origin + half_shift + half_shift, scale * xp.sqrt(variance), inverse_dof)


def with_rounding_error(estimate: Estimate, varies: Bool[AnyArray, " outputs"]) -> Estimate:
    """Raise the error of each output that varies to at least the rounding error of its mean."""
    xp, info = namespace(varies, estimate.mean), jnp.finfo(estimate.mean.dtype)
    rounding = xp.where(varies, xp.maximum(info.eps * abs(estimate.mean), info.tiny), 0)
    return estimate.no_surer_than(rounding)


def residual_variance(
    residuals: Float[Array, "outputs samples"],
    count: int | Array,
    mask: Bool[Array, " samples"],
    fitted: int,
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """Return the variance left by a fit of `fitted` terms, and its inverse degrees of freedom.

    A variance that rests on a few outliers, as when a jump clips a stratum's corner, is less
    certain than the count suggests. The fourth moment measures this.
    """
    squares = jnp.where(mask[None], residuals, 0) ** 2
    total = squares.sum(1)
    concentration = ratio_or_zero((squares * squares).sum(1), total * total)
    inverse_dof = jnp.maximum((concentration - 1 / count) / 2, 1 / (count - fitted))
    return total / (count - fitted), inverse_dof


def format_estimate(mean: np.inexact, error: float) -> str:
    """Show two digits of the error, and the mean down to the same decimal place."""
    if error == 0 or not (np.isfinite(mean) and math.isfinite(error)):
        return f"{mean!s} ± {error:g}"
    last_digit = math.floor(math.log10(error)) - 1
    magnitude = math.floor(math.log10(max(float(abs(mean)), error)))
    if -4 <= magnitude <= 6 and -12 <= last_digit <= 0:
        return f"{mean.item():.{-last_digit}f} ± {error:.{-last_digit}f}"
    return f"{mean.item():.{magnitude - last_digit}e} ± {error:.1e}"
