"""Exact rescaling, so that squares of very large or very small values stay in range."""

import numpy as np
from jaxtyping import Float

from .arrays import AnyArray, namespace


def binary_scale(
    values: Float[AnyArray, "..."], axis: int | tuple[int, ...]
) -> Float[AnyArray, "..."]:
    """Return a power of two near the largest magnitude along `axis`. Dividing by it is exact."""
    info = np.finfo(values.dtype)
    # The floats' exponents are compared as integers, which is several times faster on a CPU.
    bits = values.view(f"int{info.bits}")
    exponent = ((bits >> info.nmant) & (2**info.nexp - 1)).max(axis)
    # The upper limit keeps the reciprocal a normal number: XLA flushes smaller ones to zero.
    exponent = namespace(values).clip(exponent, 1, 2**info.nexp - 5)
    return (exponent << info.nmant).view(values.dtype)


def standardise(
    values: Float[AnyArray, "outputs samples"],
) -> tuple[
    Float[AnyArray, "outputs samples"], Float[AnyArray, " outputs"], Float[AnyArray, " outputs"]
]:
    """Return `(deviations, origin, scale)` such that `values = origin + scale * deviations`.

    The origin is the first value, so equal values give deviations of exactly zero, and a large
    mean costs a small spread none of its digits.
    """
    # The run's tally takes the same two extremes, so they cost nothing.
    largest = namespace(values).maximum(-values.min(1), values.max(1))
    scale = binary_scale(largest[None], axis=0)
    scaled = values / scale[:, None]
    return scaled - scaled[:, :1], values[:, 0], scale


def ratio_or_zero(
    numerator: Float[AnyArray, "..."], denominator: Float[AnyArray, "..."]
) -> Float[AnyArray, "..."]:
    """Divide non-negative numbers, taking 0 / 0 as 0."""
    return numerator / namespace(denominator).where(denominator > 0, denominator, 1)


def norm(values: Float[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    """Return the root of the sum of squares along `axis`."""
    xp, scale = namespace(values), binary_scale(values, axis)
    return scale * xp.sqrt(((values / xp.expand_dims(scale, axis)) ** 2).sum(axis))


def shares(values: Float[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    """Scale non-negative numbers to sum to 1 along `axis`. Zeros stay zeros."""
    return ratio_or_zero(values, values.sum(axis, keepdims=True))


def log_product(variances: Float[np.ndarray, " outputs"]) -> float:
    """Rank variances of several outputs by their geometric mean. Zeros add the same to each."""
    return float(np.log(variances + np.finfo(float).tiny).sum())


def variance_shares(errors: Float[AnyArray, "*parts outputs"]) -> Float[AnyArray, "*parts"]:
    """Return each part's share of an output's variance, summed over the outputs.

    Shares have no units, so no output outvotes another by its size. A constant output has none.
    """
    parts = errors.reshape(-1, errors.shape[-1])
    variances = (parts / binary_scale(parts, axis=0)[None]) ** 2
    return ratio_or_zero(variances, variances.sum(0)[None]).sum(1).reshape(errors.shape[:-1])
