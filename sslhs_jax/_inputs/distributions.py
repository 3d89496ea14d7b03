"""The built-in distributions, as users write them.

They are plain records. `sj.estimate` checks them, so that an error can name the input.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Float


class Uniform(eqx.Module):
    """Uniform between `low` and `high`. Equal bounds give a constant, and vectors several inputs.

    >>> result = sj.estimate(jnp.sum, [sj.Uniform(2, 4), (1, 1)], key=0, budget=1_000)
    >>> print(f"{result.mean:.2f}")
    4.00
    """

    low: Float[ArrayLike, "*inputs"]
    high: Float[ArrayLike, "*inputs"]


class Normal(eqx.Module):
    """Normal, with mean `loc` and standard deviation `scale`. Vectors give several inputs."""

    loc: Float[ArrayLike, "*inputs"] = 0.0
    scale: Float[ArrayLike, "*inputs"] = 1.0


class LogNormal(eqx.Module):
    """The exponential of `Normal(loc, scale)`. Vectors give several inputs."""

    loc: Float[ArrayLike, "*inputs"] = 0.0
    scale: Float[ArrayLike, "*inputs"] = 1.0


class MultivariateNormal(eqx.Module):
    """Correlated normal inputs. `covariance` must be symmetric and positive definite."""

    mean: Float[ArrayLike, " inputs"]
    covariance: Float[ArrayLike, "inputs inputs"]


class GaussianCopula(eqx.Module):
    """Inputs with any `marginals`, which depend on each other as correlated normals do.

    `correlation` is that of the underlying normals, not that of the inputs themselves.
    """

    marginals: Sequence[Any]
    correlation: Float[ArrayLike, "inputs inputs"]
