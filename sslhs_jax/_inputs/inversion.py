"""Quantiles of distributions that give only their distribution function, or their masses."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .base import Vector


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


def sum_masses(mass: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector) -> Vector:
    """Count up from `low` until the masses reach `unit`, or rounding leaves nothing to add."""

    def goes_on(progress: tuple[Vector, Vector, Vector]) -> Array:
        value, total, last = progress
        exhausted = (total > 0.999) & (total + last == total)
        return (total < unit) & (value < high) & ~exhausted

    def add(progress: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        value, total, last = progress
        active = goes_on(progress)
        value = value + active
        last = jnp.where(active, mass(value), last)
        return value, jnp.where(active, total + last, total), last

    start = (low, mass(low), mass(low))
    value, total, _ = lax.while_loop(lambda progress: goes_on(progress).any(), add, start)
    return jnp.where(jnp.isnan(total), jnp.nan, value)
