"""Means with standard errors: from one set of samples, and from weighted sums of such means."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import AnyArray, namespace
from .scaling import binary_scale, ratio_or_zero


class Estimate(NamedTuple):
    """A mean with its error. Errors are kept as roots, since variances leave the floats' range."""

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
    values: Float[Array, "outputs samples"], count: int | Array, live: Bool[Array, " samples"]
) -> Estimate:
    """Average `count` live values, with the error that they would have if they were independent."""
    mean = jnp.where(live[None], values, 0).sum(1) / count
    variance, inverse_dof = residual_variance(values - mean[:, None], count, live, fitted=1)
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
    shares = ratio_or_zero(variances, variance[None])
    inverse_dof = xp.where(used, shares**2 * estimates.inverse_dof, 0).sum(0)  # Satterthwaite
    return Estimate(origin + half_shift + half_shift, scale * xp.sqrt(variance), inverse_dof)


def with_rounding_error(estimate: Estimate, varies: Bool[AnyArray, " outputs"]) -> Estimate:
    """Keep the error of an output that varies from claiming more digits than its mean has."""
    xp, info = namespace(varies, estimate.mean), jnp.finfo(estimate.mean.dtype)
    rounding = xp.where(varies, xp.maximum(info.eps * abs(estimate.mean), info.tiny), 0)
    return estimate.no_surer_than(rounding)


def residual_variance(
    residuals: Float[Array, "outputs samples"],
    count: int | Array,
    live: Bool[Array, " samples"],
    fitted: int,
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """Return the variance left by a fit of `fitted` terms, and its inverse degrees of freedom.

    A variance that rests on a few outliers, as when a jump clips a stratum's corner, is less
    certain than the count suggests. The fourth moment measures this.
    """
    squares = jnp.where(live[None], residuals, 0) ** 2
    total = squares.sum(1)
    concentration = ratio_or_zero((squares * squares).sum(1), total * total)
    inverse_dof = jnp.maximum((concentration - 1 / count) / 2, 1 / (count - fitted))
    return total / (count - fitted), inverse_dof
