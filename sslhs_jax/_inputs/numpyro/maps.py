"""The compiled maps behind NumPyro's distributions, with derivatives in their parameters."""

import abc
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
from ..foreign.tables import Table
from . import laws
from .laws import Packed

# The edges of a table of counts around a centre: one apart, then each interval 1% wider, to 7e10.
_OFFSETS = np.concatenate([np.arange(1024), 1023 + np.round(1.01 ** np.arange(2048)).cumsum()])
_WINDOW = np.concatenate([-_OFFSETS[:0:-1], _OFFSETS])
# Wide intervals miss a little mass, which is harmless if it leaves the mean alone. Lower limits
# would give NaN for more large counts, and higher ones would allow more bias.
_HARMLESS_MASS = 1e-3
_HARMLESS_BIAS = 2e-3  # In standard deviations.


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
        valid = jnp.stack([jnp.all(holds) for _, holds in laws.constraints(distribution)])
        with laws.broadcasting():
            point = function(distribution, unit).astype(unit.dtype)
        return jnp.where(valid.all(), point, jnp.nan)

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        parameters = laws.support_parameters(self.packed.unpack())
        refusal = refuse_score(parameters, "a parameter that moves a distribution's support")
        return refusal + self.packed.log_density(point).sum()

    def marginal_cdf(self, point: Vector) -> Vector:
        if laws.has_atoms(self.packed.unpack()):
            return super().marginal_cdf(point)
        return self.packed.cdf(point)

    def bounds(self) -> tuple[Vector, Vector]:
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
        # The derivatives come from the implicit function theorem.
        rank, low, high = lax.stop_gradient((unit, *self.bounds()))
        return lax.custom_root(
            lambda point: self.packed.cdf(point) - unit,
            rank,
            lambda residual, _: _bisect(lambda point: residual(point) + rank, rank, low, high),
            lambda linear, value: value / linear(jnp.ones_like(value)),
        )


def _bisect(cdf: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector) -> Vector:
    """Return the least float at which `cdf` reaches `unit`.

    Positive floats are ordered as their bit patterns are. So bisecting those as integers takes one
    step for each bit, at any scale.
    """
    info = jnp.finfo(unit.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    largest = float(info.max) ** 0.45  # Squares must not overflow.

    def to_order(value: Vector) -> Array:
        bits = lax.bitcast_convert_type(jnp.minimum(jnp.abs(value), largest), integer)
        return jnp.where(value < 0, -bits, bits)

    def to_float(order: Array) -> Vector:
        magnitude = lax.bitcast_convert_type(jnp.abs(order), unit.dtype)
        return jnp.where(order < 0, -magnitude, magnitude)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        rank = cdf(to_float(middle))
        # A cdf may be NaN far out in a tail. In that case, search toward zero.
        reached = jnp.where(jnp.isnan(rank), middle > 0, rank >= unit)
        return jnp.where(reached, below, middle), jnp.where(reached, middle, above)

    found = to_float(lax.fori_loop(0, info.bits, halve, (to_order(low), to_order(high)))[1])
    found = jnp.where(jnp.abs(found) < info.tiny, 0, found)  # XLA flushes subnormals to zero.
    return jnp.where(jnp.isnan(cdf(found)), jnp.nan, found)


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
        """Tabulate the values, and mark the inputs whose table is accurate.

        An interval's probability is taken to be its width times the mass at its middle.
        """
        edges = self._edges()
        mean = jnp.broadcast_to(jnp.asarray(laws.mean(self.packed.unpack()), float), self.dim)
        widths = jnp.diff(edges, axis=0)
        middles = edges[1:] - (widths - 1) / 2
        nearest = jnp.minimum(jnp.stack([jnp.floor(middles), jnp.ceil(middles)]), edges[None, -1:])
        heights = jax.vmap(jax.vmap(self.packed.density))(nearest).mean(0)
        masses = jnp.where(widths > 0, widths * heights, 0)
        # A parallel `cumsum` rounds unevenly. Keep it monotone, and flat where there is no mass.
        totals = lax.cummax(jnp.where(masses > 0, masses.cumsum(0), 0))
        ranks = jnp.concatenate([jnp.zeros_like(totals[:1]), totals / totals[-1:]])

        probabilities, deviations = masses / totals[-1:], middles - mean[None]
        bias, variance = (probabilities * deviations).sum(0), (probabilities * deviations**2).sum(0)
        excess = jnp.abs(masses.sum(0) - 1)
        harmless = (excess < _HARMLESS_MASS) & (jnp.abs(bias) < _HARMLESS_BIAS * jnp.sqrt(variance))
        # A table that is complete up to rounding needs no mean, which a distribution may not state.
        holds = harmless | (excess < max(1e-6, 500 * jnp.finfo(masses.dtype).eps))
        rounded = jnp.abs(edges[1:]) > 2.0 ** (jnp.finfo(edges.dtype).nmant + 1)
        holds &= jnp.where(rounded, probabilities, 0).sum(0) < _HARMLESS_MASS
        return Table(self.dim, ranks.T, edges.T, jnp.ones(self.dim, bool), ranks.T - 1), holds

    def _edges(self) -> Float[Array, "edges dim"]:
        low, high = self.bounds()
        if self.size:
            edges = low[None] + np.arange(-1.0, self.size)[:, None]
        else:
            centres = [jnp.broadcast_to(x, self.dim) for x in laws.centres(self.packed.unpack())]
            centres = [jnp.where(jnp.isfinite(x), jnp.round(x), low) for x in centres]
            edges = jnp.concatenate([centre[None] + _WINDOW[:, None] for centre in centres])
            if len(centres) > 1:  # XLA takes seconds to sort a constant while it compiles.
                edges = lax.optimization_barrier(edges).sort(0)
        return jnp.clip(edges, low[None] - 1, high[None])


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

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        if laws.has_atoms(self.packed.unpack()):
            return refuse_score(self.packed, "a transform of a discrete distribution")
        return super().log_density(unit, point)


def _transform(distribution: Any, point: Vector) -> Vector:
    for transform in distribution.transforms:
        point = transform(point)
    return point
