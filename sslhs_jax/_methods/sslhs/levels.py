"""The points and weights of SS-LHS-gPC's levels, and what a result keeps of them.

Here levels are counted from 0, so level k has k + 1 strata. A packet is the Latin hypercube of one
stratum at one level. Packets are numbered through all levels, and that number is a packet's random
stream.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._arguments import Key
from ..._engine.plan import Packet
from ..._numerics.arrays import normalised, ratio_or_zero
from ..._quadrature.record import Index, Quadrature, Record, StratifiedSample
from ..._sampling.hypercubes import hypercube_of_stream
from ..._sampling.strata import Strata, map_into_box

# A result may hold thousands of runs, so a run keeps only this many values of each output, unless
# its last level alone has more.
_KEPT_VALUES = 4_096
_MAX_ORDERED_AXES = 32  # Each sorted axis costs a pass over the values. Of many, few matter.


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


def draw(key: Key, level: Index, stratum: Index, box: Strata, samples: int) -> Packet:
    local = hypercube_of_stream(key, packets_before(level) + stratum, samples, len(box.lower))
    return Packet(map_into_box(local, box.lower, box.upper), local, jnp.ones(samples, bool))


def packets_before(level: Any) -> Any:
    return level * (level + 1) // 2


def full_levels(packets: int) -> int:
    """Return the most levels L with 1 + 2 + ... + L <= packets."""
    return (math.isqrt(8 * packets + 1) - 1) // 2


def kept_packets(levels: int, samples: int) -> int:
    """Count the packets whose values a run keeps.

    Only whole levels are of use, so unless the last two levels fit, the last alone is kept.
    """
    capacity = _KEPT_VALUES // samples
    return min(packets_before(levels), capacity) if 2 * levels - 1 <= capacity else levels


class LevelsRecord(Record):
    reached: Index
    """The number of levels that the run took."""
    weights: Float[Array, " levels"]
    halved: Int[Array, " levels"]
    """The stratum that was halved after each level."""
    upper_before: Float[Array, "levels dim"]
    """That stratum's upper corner before it was halved. A lower corner never moves."""
    values: Float[Array, "packets outputs samples"]
    """The values of the last level, then those of the one before, and so on."""

    def quadrature(self) -> Quadrature:
        levels, samples = jnp.arange(len(self.weights), dtype=jnp.int32), self.values.shape[2]

        def packet(number: Index) -> tuple[Array, Array]:
            level = (packets_before(levels) <= number).sum(dtype=jnp.int32) - 1
            drawn, volume = self._packet(level, number - packets_before(level))
            return drawn.points, jnp.full(samples, self.weights[level] * volume / samples)

        return Quadrature(packets_before(self.reached), packets_before(len(levels)), packet)

    def sample(self) -> StratifiedSample:
        strata = jnp.arange(len(self.weights), dtype=jnp.int32)
        values, in_use = self.values[: len(strata)], (strata < self.reached)[:, None]
        mask = jnp.broadcast_to(in_use, (len(strata), values.shape[2]))
        values = jnp.where(in_use[..., None], values, 0)
        return StratifiedSample(values, mask, strata, self.strata.volume)

    def sample_points(self) -> Float[Array, "packets samples dim"]:
        def points(stratum: Index, box: Strata) -> Float[Array, "samples dim"]:
            return draw(self.key, self.reached - 1, stratum, box, self.values.shape[2]).points

        return jax.vmap(points)(jnp.arange(len(self.weights), dtype=jnp.int32), self.strata)

    def whole_sample(self) -> StratifiedSample:
        """Pool the levels that are kept whole, with each packet as a stratum of its own.

        The k-th level has weight k² instead of k³, because the variance of an estimated probability
        falls more slowly than that of a smooth model's mean.
        """
        (packets, _, samples), levels = self.values.shape, jnp.arange(len(self.weights))
        # Find the row of `values` at which each level starts. It is negative if not reached.
        starts = packets_before(self.reached) - packets_before(levels + 1)
        is_whole = starts + levels < min(packets, _KEPT_VALUES // samples)
        is_kept = (starts == 0) | ((starts > 0) & is_whole)
        rows = jnp.arange(packets, dtype=jnp.int32)
        level = (starts[None] > rows[:, None]).sum(1, dtype=jnp.int32)
        stratum = (rows - starts[level]).astype(jnp.int32)
        in_use = is_kept[level] & (stratum <= level)
        drawn, volume = jax.vmap(self._packet)(level, stratum * in_use)
        mass = in_use * volume * normalised(is_kept * (levels + 1.0) ** 2, 0)[level]
        order = jnp.argsort(drawn.local[..., :_MAX_ORDERED_AXES].mT, axis=2).astype(jnp.int32)
        return StratifiedSample(self.values, drawn.mask & in_use[:, None], rows, mass, order)

    def describe(self, evaluations: int) -> str:
        levels = full_levels(evaluations // self.values.shape[-1])
        return f"{self.name}, {levels} level{'s' * (levels > 1)}"

    def _packet(self, level: Index, stratum: Index) -> tuple[Packet, Float[Array, ""]]:
        """Draw any level's packet again, and return the volume of its stratum."""
        # The stratum's upper corner at this level is the one before its next halving.
        is_later = (self.halved == stratum) & (jnp.arange(len(self.halved)) >= level)
        last = self.strata.upper[stratum]
        upper = jnp.where(is_later.any(), self.upper_before[is_later.argmax()], last)
        box = Strata(self.strata.lower[stratum], upper)
        return draw(self.key, level, stratum, box, self.values.shape[2]), box.volume
