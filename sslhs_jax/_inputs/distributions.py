"""The built-in distributions, as users write them.

They are plain records. `sj.estimate` checks them, so that an error can name the input.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._workarounds.staging import holds_tracer


class Uniform(eqx.Module):
    """Uniform between `low` and `high`. Equal bounds give a constant, and vectors several inputs.

    Args:
        low: The lower bound, or an array of them.
        high: The upper bound. It broadcasts against `low`.

    >>> result = sj.estimate(jnp.sum, [sj.Uniform(2, 4), (1, 1)], key=0, budget=1_000)
    >>> print(f"{result.mean:.2f}")
    4.00
    """

    low: Float[ArrayLike, "*inputs"]
    high: Float[ArrayLike, "*inputs"]


class Normal(eqx.Module):
    """Normal, with mean `loc` and standard deviation `scale`. Vectors give several inputs.

    Args:
        loc: The mean, or an array of them.
        scale: The standard deviation. It broadcasts against `loc`.
    """

    loc: Float[ArrayLike, "*inputs"] = 0.0
    scale: Float[ArrayLike, "*inputs"] = 1.0


class LogNormal(eqx.Module):
    """The exponential of `Normal(loc, scale)`. Vectors give several inputs.

    Args:
        loc: The mean of the logarithm.
        scale: The standard deviation of the logarithm.
    """

    loc: Float[ArrayLike, "*inputs"] = 0.0
    scale: Float[ArrayLike, "*inputs"] = 1.0

    @staticmethod
    def from_moments(
        mean: Float[ArrayLike, "*inputs"], std: Float[ArrayLike, "*inputs"]
    ) -> "LogNormal":
        """Return the lognormal input that itself has this mean and standard deviation.

        Raises:
            ValueError: Unless the mean is positive, and the deviation is not negative.

        >>> strength = sj.LogNormal.from_moments(300, 30)
        >>> print(f"{sj.estimate(jnp.sum, [strength], key=0, budget=1_000).mean:.0f}")
        300
        """
        xp: Any = jnp if holds_tracer((mean, std)) else np
        mean, std = xp.asarray(mean, float), xp.asarray(std, float)
        if xp is np and not (np.all(mean > 0) and np.all(std >= 0)):
            raise ValueError(
                f"A lognormal has a positive mean, and a deviation from 0 up, not {mean} and {std}."
            )
        variance = xp.log1p((std / mean) ** 2)
        return LogNormal((xp.log(mean) - variance / 2)[()], xp.sqrt(variance)[()])


class Noise(eqx.Module):
    """A named input that gives a JAX model a fresh key at each point, and a black box a seed.

    The seed is a whole number below 2³¹, or below 2²³ in float32. The model's draws get honest
    means and error bars, but no strata or net can reduce their variance. Draws that matter much
    do better as inputs of their own.

    >>> def model(y):
    ...     return (y["x"] + jax.random.normal(y["noise"])) ** 2
    >>> result = sj.estimate(model, {"x": (0, 1), "noise": sj.Noise()}, key=0, budget=4_000)
    >>> bool(abs(result.mean - 4 / 3) < 4 * result.stderr)
    True
    """


class MultivariateNormal(eqx.Module):
    """Correlated normal inputs.

    Args:
        mean: A vector, with one number for each input.
        covariance: A symmetric, positive semidefinite matrix. A table is matched by its labels.
    """

    mean: Float[ArrayLike, " inputs"]
    covariance: Float[ArrayLike, "inputs inputs"]


class GaussianCopula(eqx.Module):
    """Inputs with any `marginals`, which depend on each other as correlated normals do.

    Args:
        marginals: A list of distributions or `(low, high)` pairs.
        correlation: The matrix of the underlying normals, not that of the inputs themselves.
    """

    marginals: Sequence[Any]
    correlation: Float[ArrayLike, "inputs inputs"]
