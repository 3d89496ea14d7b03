"""The points and weights of SS-LHS-gPC's levels, and what a result keeps of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._arguments import Key
from ..._engine.plan import Cell
from ..._numerics.arrays import ratio_or_zero, shares
from ..._quadrature.record import Index, Quadrature, Record, StratifiedSample
from ..._sampling.hypercubes import hypercube_of_stream
from ..._sampling.strata import Strata, map_into_box

# Weights for the ensemble of levels.


def fixed_weights(levels: int, reached: Int[Array, ""]) -> Float[Array, " levels"]:
    """Return weights proportional to the cube of the level, known before any sample is drawn.

    They are the inverse-variance weights of levels whose variance falls as level^-3, which
    makes the ensemble's fall as N^-2.
    """
    numbers = jnp.arange(1.0, levels + 1)
    cubes = jnp.where(numbers <= reached, numbers**3, 0)
    return cubes / cubes.sum()


def inverse_variance_weights(variances: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """Return the weights of the paper's lemma. The first level of zero variance takes them all.

    Args:
        variances: Those of the levels' estimates.

    >>> sj.blocks.inverse_variance_weights(jnp.array([3.0, 1.0])).tolist()
    [0.25, 0.75]
    """
    variances = jnp.asarray(variances, float)
    least = variances.min()
    is_first_least = jnp.arange(len(variances)) == jnp.argmin(variances)
    precisions = jnp.where(least > 0, ratio_or_zero(least, variances), is_first_least)
    return precisions / precisions.sum()


# The points of SS-LHS-gPC's levels, and what a result keeps of them.

_KEPT_VALUES = 4_096
"""Of each output, unless the last level alone has more. A result may hold thousands of runs."""
_MOST_ORDERED_AXES = 32  # Each costs a pass over the values, and among many, few matter.


def draw(key: Key, level: Index, stratum: Index, box: Strata, samples: int) -> Cell:
    local = hypercube_of_stream(key, cells_before(level) + stratum, samples, len(box.lower))
    return Cell(map_into_box(local, box.lower, box.upper), local, jnp.ones(samples, bool))


def cells_before(level: Any) -> Any:
    return level * (level + 1) // 2


def full_levels(cells: int) -> int:
    """Return the most levels L with 1 + 2 + ... + L <= cells."""
    return (math.isqrt(8 * cells + 1) - 1) // 2


def kept_cells(levels: int, samples: int) -> int:
    """Count those that a run has room for. Only whole levels are of use."""
    capacity = _KEPT_VALUES // samples
    return min(cells_before(levels), capacity) if 2 * levels - 1 <= capacity else levels


class LevelsRecord(Record):
    reached: Index
    weights: Float[Array, " levels"]
    halved: Int[Array, " levels"]
    """The stratum that was halved after each level."""
    upper_before: Float[Array, "levels dim"]
    """Its upper corner until then. A stratum's lower corner never moves."""
    values: Float[Array, "cells outputs samples"]
    """Those of the last level, then those of the one before, and so on."""

    def quadrature(self) -> Quadrature:
        levels, samples = jnp.arange(len(self.weights), dtype=jnp.int32), self.values.shape[2]

        def cell(number: Index) -> tuple[Array, Array]:
            level = (cells_before(levels) <= number).sum(dtype=jnp.int32) - 1
            drawn, volume = self._cell(level, number - cells_before(level))
            return drawn.points, jnp.full(samples, self.weights[level] * volume / samples)

        return Quadrature(cells_before(self.reached), cells_before(len(levels)), cell)

    def sample(self) -> StratifiedSample:
        strata = jnp.arange(len(self.weights), dtype=jnp.int32)
        values, in_use = self.values[: len(strata)], (strata < self.reached)[:, None]
        mask = jnp.broadcast_to(in_use, (len(strata), values.shape[2]))
        values = jnp.where(in_use[..., None], values, 0)
        return StratifiedSample(values, mask, strata, self.strata.volume)

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        def points(stratum: Index, box: Strata) -> Float[Array, "samples dim"]:
            return draw(self.key, self.reached - 1, stratum, box, self.values.shape[2]).points

        return jax.vmap(points)(jnp.arange(len(self.weights), dtype=jnp.int32), self.strata)

    def whole_sample(self) -> StratifiedSample:
        """Level k weighs k², since a share's variance falls more slowly than a smooth mean's."""
        (cells, _, samples), levels = self.values.shape, jnp.arange(len(self.weights))
        starts = cells_before(self.reached) - cells_before(levels + 1)
        is_whole = starts + levels < min(cells, _KEPT_VALUES // samples)
        is_kept = (starts == 0) | ((starts > 0) & is_whole)
        slots = jnp.arange(cells, dtype=jnp.int32)
        level = (starts[None] > slots[:, None]).sum(1, dtype=jnp.int32)
        stratum = (slots - starts[level]).astype(jnp.int32)
        is_live = is_kept[level] & (stratum <= level)
        drawn, volume = jax.vmap(self._cell)(level, stratum * is_live)
        mass = is_live * volume * shares(is_kept * (levels + 1.0) ** 2, 0)[level]
        order = jnp.argsort(drawn.local[..., :_MOST_ORDERED_AXES].mT, axis=2).astype(jnp.int32)
        return StratifiedSample(self.values, drawn.mask & is_live[:, None], slots, mass, order)

    def describe(self, evaluations: int) -> str:
        levels = full_levels(evaluations // self.values.shape[-1])
        return f"{self.name}, {levels} level{'s' * (levels > 1)}"

    def _cell(self, level: Index, stratum: Index) -> tuple[Cell, Float[Array, ""]]:
        """Draw any level's cell again, and return the volume of its stratum."""
        is_later = (self.halved == stratum) & (jnp.arange(len(self.halved)) >= level)
        last = self.strata.upper[stratum]
        upper = jnp.where(is_later.any(), self.upper_before[is_later.argmax()], last)
        box = Strata(self.strata.lower[stratum], upper)
        return draw(self.key, level, stratum, box, self.values.shape[2]), box.volume
