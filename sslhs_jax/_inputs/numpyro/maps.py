"""The compiled maps behind NumPyro's distributions, with derivatives in their parameters."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._workarounds.float64 import through_float64
from ..base import Inputs, Vector, refuse_score, strictly_inside
from ..foreign.tables import WINDOW, Table, invert_continuous, sum_masses
from . import laws
from .laws import Packed


def broadcasting() -> Any:
    """Allow rank promotion, which NumPyro relies on, whatever the user's JAX setting."""
    return jax.numpy_rank_promotion("allow")


class NumPyroInputs(Inputs):
    packed: Packed

    @abc.abstractmethod
    def _quantile(self, distribution: Any, unit: Vector) -> Vector: ...

    def quantile(self, unit: Vector) -> Vector:
        return self._if_valid(self._quantile, unit)

    def from_scores(self, scores: Vector) -> Vector:
        return through_float64(Inputs.from_scores, self, scores)

    def _if_valid(self, function: Callable[[Any, Vector], Vector], unit: Vector) -> Vector:
        """Apply `function`, but give NaN if a parameter is outside its range."""
        distribution = self.packed.unpack()
        with broadcasting():
            valid = jnp.stack([jnp.all(holds) for _, holds in laws.constraints(distribution)])
            point = function(distribution, unit).astype(unit.dtype)
        return jnp.where(valid.all(), point, jnp.nan)

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        parameters = laws.support_parameters(self.packed.unpack())
        refusal = refuse_score(parameters, "a parameter that moves a distribution's support")
        return refusal + self._score(point)

    def marginal_cdf(self, point: Vector) -> Vector:
        if laws.has_atoms(self.packed.unpack()):
            return super().marginal_cdf(point)
        return cdf(self.packed, point)

    def _score(self, point: Vector) -> Float[Array, ""]:
        return log_density(self.packed, point).sum()

    def bounds(self) -> tuple[Vector, Vector]:
        with broadcasting():
            low, high = (jnp.asarray(end, float) for end in laws.bounds(self.packed.unpack()))
        return jnp.broadcast_to(low, self.dim), jnp.broadcast_to(high, self.dim)


class ByIcdf(NumPyroInputs):
    """A continuous distribution that has its own quantile function."""

    def _quantile(self, distribution: Any, unit: Vector) -> Vector:
        point, (low, high) = distribution.icdf(unit), self.bounds()
        # Rounding may step over a bound.
        nearest = jnp.where(point < low, low, jnp.where(point > high, high, point))
        return jnp.where(jnp.isfinite(point), nearest, point)


class ByCdf(NumPyroInputs):
    """A distribution whose cdf is inverted by bisection."""

    def _quantile(self, distribution: Any, unit: Vector) -> Vector:
        return invert_continuous(lambda point: cdf(self.packed, point), unit, *self.bounds())


class ByMasses(NumPyroInputs):
    """A distribution of whole numbers, whose masses are summed into a table."""

    size: int = eqx.field(static=True)
    """The number of values, if it is known and small. Otherwise 0."""

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return (True,) * self.dim

    def _quantile(self, distribution: Any, unit: Vector) -> Vector:
        # The table is built at every call, since a central difference moves the parameters.
        table, holds = lax.stop_gradient(self).table()
        return jnp.where(holds, table.quantile(lax.stop_gradient(unit)), jnp.nan)

    def table(self) -> tuple[Table, Bool[Array, " dim"]]:
        low, high = self.bounds()
        mean = jnp.broadcast_to(jnp.asarray(stated_mean(self.packed), float), self.dim)
        if self.size:
            edges = low[None] + np.arange(-1.0, self.size)[:, None]
        else:
            with broadcasting():
                centres = [
                    jnp.broadcast_to(x, self.dim) for x in laws.centres(self.packed.unpack())
                ]
            centres = [jnp.where(jnp.isfinite(x), jnp.round(x), low) for x in centres]
            edges = jnp.concatenate([centre[None] + WINDOW[:, None] for centre in centres])
            if len(centres) > 1:  # XLA takes seconds to sort a constant while it compiles.
                edges = lax.optimization_barrier(edges).sort(0)
        edges = jnp.clip(edges, low[None] - 1, high[None])
        return sum_masses(functools.partial(density, self.packed), edges, mean)


class Transformed(NumPyroInputs):
    """A monotone transform of vetted inputs, which needs no vetting of its own."""

    base: Inputs

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return self.base.is_discrete

    def _quantile(self, distribution: Any, unit: Vector) -> Vector:
        is_decreasing = laws.direction(distribution) < 0
        point = self.base.quantile(jnp.where(is_decreasing, strictly_inside(1 - unit), unit))
        return _transform(distribution, point)

    def from_scores(self, scores: Vector) -> Vector:
        def transformed(distribution: Any, scores: Vector) -> Vector:
            is_decreasing = laws.direction(distribution) < 0
            return _transform(
                distribution, self.base.from_scores(jnp.where(is_decreasing, -scores, scores))
            )

        return self._if_valid(transformed, scores)

    def _score(self, point: Vector) -> Float[Array, ""]:
        if laws.has_atoms(self.packed.unpack()):
            return refuse_score(self.packed, "a transform of a discrete distribution")
        return super()._score(point)


def _transform(distribution: Any, point: Vector) -> Vector:
    for transform in distribution.transforms:
        point = transform(point)
    return point


def cdf(packed: Packed, point: Array) -> Array:
    with broadcasting():
        return laws.cdf(packed.unpack(), point)


def log_density(packed: Packed, point: Array) -> Array:
    with broadcasting():
        return laws.log_density(packed.unpack(), point)


def density(packed: Packed, point: Array) -> Array:
    """Evaluate in float64 and round at the end, since large parameters cancel in float32."""
    with jax.enable_x64(True):
        logarithm = log_density(in_run_precision(packed), point.astype(float))
        return jnp.exp(logarithm).astype(point.dtype)


def in_run_precision(packed: Packed) -> Packed:
    """Cast the parameters to the current float type, so that theirs does not set the result's."""

    def convert(leaf: Any) -> Array:
        is_flag = jnp.issubdtype(jnp.result_type(leaf), jnp.bool_)
        return jnp.asarray(leaf, bool if is_flag else float)

    return jax.tree.map(convert, packed)


def stated_mean(packed: Packed) -> Any:
    with broadcasting():
        return laws.mean(packed.unpack())
