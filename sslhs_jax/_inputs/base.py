"""The interface of random inputs: a map from the unit cube or from normal scores, and a density.

Throughout this folder a "rank" is a probability u in (0, 1), at which a quantile function is
evaluated, and a "score" is the standard normal value Φ⁻¹(u).
"""

import abc
import collections
import itertools
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays import namespace
from .._workarounds.custom_rules import derivative_only, refuse_derivatives
from .._workarounds.float64 import through_float64
from .names import Names

Vector = Float[Array, " dim"]


class Inputs(eqx.Module):
    """A checked distribution of one or more inputs. Its parameters are its leaves."""

    dim: int = eqx.field(static=True)
    names: Names | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def blocks(self) -> tuple[int, ...]:
        """Label each input by the first index in its block. Blocks are mutually independent."""
        return tuple(range(self.dim))

    @property
    def independent(self) -> bool:
        return len({*self.blocks}) == self.dim

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        """Mark the inputs that are known to be discrete."""
        return (False,) * self.dim

    @abc.abstractmethod
    def quantile(self, unit: Vector) -> Vector:
        """Map a point of the unit cube to the inputs. Invalid parameters give NaN."""

    def from_scores(self, scores: Vector) -> Vector:
        """Map standard normal scores to the inputs.

        A score keeps its precision in the upper tail, where a rank rounds to 1. This default goes
        through ranks, so subclasses override it where they can.
        """
        return self.quantile(strictly_inside(ndtr(scores)))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        """Return the log density at `point = quantile(unit)`, up to a term free of parameters.

        Only its derivatives in the parameters are used, with both arguments held fixed. Taking one
        for which the score function estimator is invalid raises an error. This default raises for
        every parameter, so it also serves inputs that have none.
        """
        return refuse_score(self, "a distribution that is neither built in nor NumPyro's")

    def marginal_cdf(self, point: Vector) -> Vector:
        """Return each input's cdf at `point`, up to a term free of parameters."""
        reason = "the marginals of a copula that are discrete or joint"
        return jnp.zeros(self.dim) + refuse_score(self, reason)

    def density_shift(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        """Return 0, with the derivatives of `log_density`."""
        return derivative_only(type(self).log_density, self, unit, point)

    def rank_shift(self, point: Vector) -> Vector:
        """Return zeros, with the derivatives of `marginal_cdf`."""
        return derivative_only(type(self).marginal_cdf, self, point)


class UnitCube(Inputs):
    def quantile(self, unit: Vector) -> Vector:
        return unit


class Product(Inputs):
    """Groups of inputs, each independent of the others."""

    groups: tuple[Inputs, ...]

    @property
    def blocks(self) -> tuple[int, ...]:
        return tuple(part.start + each for group, part in self._parts() for each in group.blocks)

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return tuple(each for group in self.groups for each in group.is_discrete)

    def quantile(self, unit: Vector) -> Vector:
        unit = strictly_inside(unit)
        return jnp.concatenate([group.quantile(unit[part]) for group, part in self._parts()])

    def from_scores(self, scores: Vector) -> Vector:
        return jnp.concatenate([group.from_scores(scores[part]) for group, part in self._parts()])

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        terms = [group.density_shift(unit[part], point[part]) for group, part in self._parts()]
        return jnp.stack(terms).sum()

    def marginal_cdf(self, point: Vector) -> Vector:
        return jnp.concatenate([group.rank_shift(point[part]) for group, part in self._parts()])

    def _parts(self) -> Iterator[tuple[Inputs, slice]]:
        ends = itertools.accumulate(group.dim for group in self.groups)
        pairs = zip(self.groups, ends, strict=True)
        return ((group, slice(end - group.dim, end)) for group, end in pairs)


def dependent(blocks: tuple[int, ...]) -> tuple[bool, ...]:
    """Mark the inputs that share their block with another."""
    sizes = collections.Counter(blocks)
    return tuple(sizes[block] > 1 for block in blocks)


def strictly_inside(unit: Vector) -> Vector:
    """Keep probabilities off 0 and 1, where quantiles are infinite."""
    info = jnp.finfo(unit.dtype)
    return namespace(unit).clip(unit, info.tiny, 1 - info.epsneg)


def refuse_score(parameters: PyTree, reason: str) -> Float[Array, ""]:
    """Return 0, and raise if the score function estimator differentiates it in `parameters`."""
    message = (
        f"`sj.ScoreFunction()` cannot differentiate with respect to {reason}. "
        "Leave `gradient` at its default, or use `sj.CentralDifference(step)`."
    )
    return refuse_derivatives(parameters, message)


# Inputs as a map of standard normal scores, for a method that works far out in their tails.

REACH = 7.9
"""Scores are clipped here, where Φ is still below 1 in float64. The tail beyond holds 1e-15."""


class InScores(Inputs):
    """A wrapper whose `quantile` and `log_density` take normal scores in place of ranks."""

    inputs: Inputs

    @staticmethod
    def of(inputs: Inputs) -> "InScores":
        return InScores(inputs.dim, inputs, names=inputs.names)

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.inputs.blocks

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return self.inputs.is_discrete

    def quantile(self, unit: Vector) -> Vector:
        return self.inputs.from_scores(jnp.clip(unit, -REACH, REACH))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        def at_ranks(inputs: Inputs, scores: Vector, point: Vector) -> Float[Array, ""]:
            return inputs.log_density(strictly_inside(ndtr(scores)), point)

        return through_float64(at_ranks, self.inputs, unit, point)
