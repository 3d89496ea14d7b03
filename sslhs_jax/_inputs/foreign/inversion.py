"""Compiled quantiles of distributions that give only their distribution function or masses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..base import Vector
from .tables import Table

# Cells of one whole number each, then ever wider ones, out to 7e10.
_OFFSETS = np.concatenate([np.arange(1024), 1023 + np.round(1.01 ** np.arange(2048)).cumsum()])
WINDOW = np.concatenate([-_OFFSETS[:0:-1], _OFFSETS])


def bisect_cdf(cdf: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector) -> Vector:
    """Return the least float at which `cdf` reaches `unit`.

    Floats are ordered as their bits are, so one step a bit finds it at any scale.
    """
    info = jnp.finfo(unit.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    reach = float(info.max) ** 0.45  # Squares must not overflow.

    def to_order(value: Vector) -> Array:
        bits = lax.bitcast_convert_type(jnp.minimum(jnp.abs(value), reach), integer)
        return jnp.where(value < 0, -bits, bits)

    def to_float(order: Array) -> Vector:
        magnitude = lax.bitcast_convert_type(jnp.abs(order), unit.dtype)
        return jnp.where(order < 0, -magnitude, magnitude)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        rank = cdf(to_float(middle))
        # Distribution functions lose their way far out, so NaN points back toward zero.
        reached = jnp.where(jnp.isnan(rank), middle > 0, rank >= unit)
        return jnp.where(reached, below, middle), jnp.where(reached, middle, above)

    found = to_float(lax.fori_loop(0, info.bits, halve, (to_order(low), to_order(high)))[1])
    found = jnp.where(jnp.abs(found) < info.tiny, 0, found)  # XLA reads these as zero.
    return jnp.where(jnp.isnan(cdf(found)), jnp.nan, found)


def invert_continuous(
    cdf: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector
) -> Vector:
    """Bisect, with derivatives from the implicit function theorem."""
    unit_, low, high = lax.stop_gradient((unit, low, high))
    return lax.custom_root(
        lambda point: cdf(point) - unit,
        unit_,
        lambda residual, _: bisect_cdf(lambda point: residual(point) + unit_, unit_, low, high),
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )


def sum_masses(
    mass: Callable[[Vector], Vector], edges: Float[Array, "edges dim"], mean: Vector
) -> tuple[Table, Bool[Array, " dim"]]:
    """Tabulate whole numbers in the cells between `edges`, and tell whether that can be trusted."""
    widths = jnp.diff(edges, axis=0)
    middles = edges[1:] - (widths - 1) / 2
    nearest = jnp.minimum(jnp.stack([jnp.floor(middles), jnp.ceil(middles)]), edges[None, -1:])
    masses = jnp.where(widths > 0, widths * jax.vmap(jax.vmap(mass))(nearest).mean(0), 0)
    # A parallel sum rounds unevenly, which must not give an impossible value a chance.
    totals = lax.cummax(jnp.where(masses > 0, masses.cumsum(0), 0))
    ranks = jnp.concatenate([jnp.zeros_like(totals[:1]), totals / totals[-1:]])

    shares, deviations = masses / totals[-1:], middles - mean[None]
    bias, variance = (shares * deviations).sum(0), (shares * deviations**2).sum(0)
    excess = jnp.abs(masses.sum(0) - 1)
    # Wide cells miss a little mass, which is harmless if it leaves the mean alone.
    harmless = (excess < 1e-3) & (jnp.abs(bias) < 2e-3 * jnp.sqrt(variance))
    holds = harmless | (excess < max(1e-6, 500 * jnp.finfo(masses.dtype).eps))
    rounded = jnp.abs(edges[1:]) > 2.0 ** (jnp.finfo(edges.dtype).nmant + 1)
    holds &= jnp.where(rounded, shares, 0).sum(0) < 1e-3
    return Table(len(mean), ranks.T, edges.T, jnp.ones(len(mean), bool), ranks.T - 1), holds
