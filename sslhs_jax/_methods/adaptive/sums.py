"""The mean of a net, and its error. Each half, quarter or eighth of a net is a net too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import norm
from ..._numerics.error_bars import Estimate, weighted_sum
from .budget import PACKET

RATE = 1.5
"""A net's variance is taken to fall as size^-RATE, as it does for a jump in two inputs."""

_EIGHTH_TO_WHOLE = 128  # The variance of an eighth over that of its net, at a cautious smooth rate.
_BETWEEN_FRACTION = 0.4  # The least weight of the variance between nets, beside that within them.
_FLAT_FRACTION = 0.3  # Of a probe's variance, assumed in a stratum whose net saw none.


class Sums(NamedTuple):
    """The means of each net's eighths, stored as `origin + 2 * eighths`.

    Values are halved before they are subtracted, so that their difference cannot overflow.
    """

    origin: Float[Array, "nets outputs"]
    """Each net's first value. Sums around it keep a constant exact, and a small spread precise."""
    eighths: Float[Array, "nets 8 outputs"]

    def add(
        self,
        values: Float[Array, "packets outputs samples"],
        net: Int[Array, " packets"],
        position: Int[Array, " packets"],
        net_packets: Int[Array, " packets"],
        mask: Bool[Array, " packets"],
    ) -> "Sums":
        """Add the packets under `mask`. Each is at a `position` in a `net` of `net_packets`."""
        # A write to the index `capacity` is out of bounds, and is dropped.
        capacity = len(self.origin)
        starts = jnp.where(mask & (position == 0), net, capacity)
        origin = self.origin.at[starts].set(values[:, :, 0], mode="drop")
        halves = values / 2 - origin[net][:, :, None] / 2
        # A packet has 8 pairs of points, so an eighth of a net of n packets is n consecutive pairs.
        size = jnp.maximum(net_packets, 1)
        pairs = (halves[..., ::2] / 2 + halves[..., 1::2] / 2) / size.astype(float)[:, None, None]
        pair_numbers = 8 * position[:, None] + jnp.arange(PACKET // 2, dtype=jnp.int32)[None]
        eighth = jax.lax.div(pair_numbers, size[:, None])
        rows = 8 * jnp.where(mask, net, capacity)[:, None] + eighth
        eighths = self.eighths.reshape(8 * capacity, -1).at[rows].add(pairs.mT, mode="drop")
        return Sums(origin, eighths.reshape(self.eighths.shape))

    def sixteenths(self) -> Float[Array, "outputs 16"]:
        """Treat nets 0 and 1 as the halves of one net. Return its sixteenths less `origin[0]`."""
        shift = self.origin[:2] / 2 - self.origin[:1] / 2
        return 2 * (self.eighths[:2] + shift[:, None]).reshape(16, -1).T


def sibling_error(means: Float[Array, "... smallest"], parts: int) -> Float[Array, "..."]:
    """Estimate the error of one of a net's `parts`, from the gaps between neighbouring parts."""
    siblings = means.reshape(*means.shape[:-1], parts // 2, 2, -1).mean(-1)
    return norm(siblings[..., 0] - siblings[..., 1], -1) / parts**0.5


def combine_nets(
    sums: Sums,
    weights: Float[Array, " nets"],
    packets: Int[Array, " nets"],
    spread: Float[Array, "nets outputs"],
    is_split: Bool[Array, ""],
) -> Estimate:
    """Return the weighted mean of the nets, with an error from the gaps between their parts."""
    eighths = sums.eighths.swapaxes(1, 2)
    means = sums.origin + eighths.mean(2) + eighths.mean(2)
    # The halves are treated as independent, though their errors cancel in part. The eighths guard
    # against halves that agree by luck.
    by_halves = sibling_error(eighths, 2) * (2 / 2**0.5)
    by_eighths = sibling_error(eighths, 8) * (2 / _EIGHTH_TO_WHOLE**0.5)
    weight = weights[:, None]
    larger = norm(weight * by_halves, 0) >= norm(weight * by_eighths, 0)
    errors = jnp.where(larger[None], by_halves, by_eighths)
    # Where the probes saw a change and the net saw none, it may have missed a sliver.
    size = PACKET * jnp.maximum(packets, 1).astype(float)[:, None]
    floor = spread * jnp.sqrt(_FLAT_FRACTION / size**RATE)
    is_flat = jnp.maximum(by_halves, by_eighths) <= jnp.finfo(floor.dtype).eps ** 0.5 * floor
    errors = jnp.where(is_flat, floor, errors)
    estimate = weighted_sum(Estimate(means, errors, jnp.full_like(errors, 0.5)), weights)

    # Nets over the whole cube are replicates, so the spread between them also measures the error.
    count = (weights > 0).sum().astype(float)
    shifts = (sums.origin / 2 - sums.origin[:1] / 2) + eighths.mean(2)
    gaps = jnp.where(weight > 0, shifts - (weight * shifts).sum(0)[None], 0)
    between = 2 * norm(gaps, 0) / jnp.sqrt(count * jnp.maximum(count - 1, 1))
    within = (1 - _BETWEEN_FRACTION) ** 0.5 * estimate.stderr
    pooled = jnp.maximum(between, jnp.hypot(_BETWEEN_FRACTION**0.5 * between, within))
    return Estimate(
        estimate.mean,
        jnp.where(is_split, estimate.stderr, pooled),
        jnp.where(is_split, estimate.inverse_dof, 1 / (2 * count - 1)),
    )


def allow_for_a_miss(
    estimate: Estimate,
    sums: Sums,
    weights: Float[Array, " nets"],
    packets: Int[Array, ""],
    seen: Float[Array, "outputs 2"],
) -> Estimate:
    """Widen the error bar of an output that was constant on the final nets, but not before.

    The nets may have missed a rare event. So the error is at least what one hit would add to the
    mean: the range `seen` by the pilot and the probes, over the number of final points.
    """
    changes = (sums.origin != sums.origin[:1]) | (sums.eighths != 0).any(1)
    varies = ((weights > 0)[:, None] & changes).any(0)
    one_hit = (seen[:, 1] / 2 - seen[:, 0] / 2) / (PACKET / 2 * packets)
    return estimate.no_surer_than(jnp.where(varies, 0, one_hit))
