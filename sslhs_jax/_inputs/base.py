"""What the rest of the package knows of random inputs."""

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
from .names import Names

Vector = Float[Array, " dim"]


class Inputs(eqx.Module):
    """A checked distribution of one or more inputs. Its parameters are its leaves."""

    dim: int = eqx.field(static=True)
    names: Names | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def independent(self) -> bool:
        return True

    @property
    def blocks(self) -> tuple[int, ...]:
        """Label each input by the first of its block. Blocks are independent of each other."""
        return tuple(range(self.dim)) if self.independent else (0,) * self.dim

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        """Mark the inputs that are known to move only in steps."""
        return (False,) * self.dim

    @abc.abstractmethod
    def quantile(self, unit: Vector) -> Vector:
        """Map a point of the unit cube to the inputs. Invalid parameters give NaN."""

    def from_scores(self, scores: Vector) -> Vector:
        """Map standard normal scores, which unlike ranks keep their digits in the upper tail."""
        return self.quantile(strictly_inside(ndtr(scores)))

    @abc.abstractmethod
    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        """Return it at `point = quantile(unit)`, up to a term that no parameter moves.

        Both arguments are held fixed. A derivative that the score function cannot serve raises.
        """

    def marginal_cdf(self, point: Vector) -> Vector:
        """Return each input's distribution function at `point`, again up to such a term."""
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

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return jnp.zeros(())


class Product(Inputs):
    """Groups of inputs, each independent of the others."""

    groups: tuple[Inputs, ...]

    @property
    def independent(self) -> bool:
        return all(group.independent for group in self.groups)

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
    """Return 0, and raise if it is differentiated."""
    message = (
        f"`sj.ScoreFunction()` cannot differentiate with respect to {reason}. "
        "Leave `gradient` at its default, or use `sj.CentralDifference(step)`."
    )
    return refuse_derivatives(parameters, message)
