"""The mean of a net, and its error. Each half, quarter or eighth of a net is a net too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import norm
from ..._numerics.error_bars import Estimate, weighted_sum
from .budget import CELL

RATE = 1.5
"""A net's variance is taken to fall as this power of its size, as it does at a jump in a plane."""

_EIGHTH_TO_WHOLE = 128  # The fall in variance over three doublings, at a cautious smooth rate.
_FLAT_SHARE = 0.3


class Sums(NamedTuple):
    """The means of the nets' eighths, as `origin + 2 * eighths`. Halves cannot overflow."""

    origin: Float[Array, "nets outputs"]
    """A net's first value. Summing around it keeps a constant exact, and a small spread sharp."""
    eighths: Float[Array, "nets 8 outputs"]

    def add(
        self,
        values: Float[Array, "cells outputs samples"],
        net: Int[Array, " cells"],
        place: Int[Array, " cells"],
        net_cells: Int[Array, " cells"],
        mask: Bool[Array, " cells"],
        around_the_first: bool = True,
    ) -> "Sums":
        """Take in cells, each at a `place` in a `net` of `net_cells`."""
        nowhere = len(self.origin)
        starts = jnp.where(mask & (place == 0) & around_the_first, net, nowhere)
        origin = self.origin.at[starts].set(values[:, :, 0], mode="drop")
        halves = values / 2 - origin[net][:, :, None] / 2
        size = jnp.maximum(net_cells, 1)
        pairs = (halves[..., ::2] / 2 + halves[..., 1::2] / 2) / size.astype(float)[:, None, None]
        pair_numbers = 8 * place[:, None] + jnp.arange(CELL // 2, dtype=jnp.int32)[None]
        rows = 8 * jnp.where(mask, net, nowhere)[:, None] + jax.lax.div(pair_numbers, size[:, None])
        eighths = self.eighths.reshape(8 * nowhere, -1).at[rows].add(pairs.mT, mode="drop")
        return Sums(origin, eighths.reshape(self.eighths.shape))

    def sixteenths(self) -> Float[Array, "outputs 16"]:
        """Take the first two nets as the halves of one, and return its parts' deviations."""
        shift = self.origin[:2] / 2 - self.origin[:1] / 2
        return 2 * (self.eighths[:2] + shift[:, None]).reshape(16, -1).T


def sibling_error(means: Float[Array, "... smallest"], parts: int) -> Float[Array, "..."]:
    """Estimate the error of one of a net's `parts`, from the gaps between neighbouring parts."""
    siblings = means.reshape(*means.shape[:-1], parts // 2, 2, -1).mean(-1)
    return norm(siblings[..., 0] - siblings[..., 1], -1) / parts**0.5


def combine_nets(
    sums: Sums,
    weights: Float[Array, " nets"],
    cells: Int[Array, " nets"],
    spread: Float[Array, "nets outputs"],
    is_split: Bool[Array, ""],
) -> Estimate:
    """Weight the nets' means, and judge their errors by their parts."""
    eighths = sums.eighths.swapaxes(1, 2)
    means = sums.origin + eighths.mean(2) + eighths.mean(2)
    # Two halves count as independent, though they cancel in part. The eighths guard against
    # halves that agree by luck.
    by_halves = sibling_error(eighths, 2) * (2 / 2**0.5)
    by_eighths = sibling_error(eighths, 8) * (2 / _EIGHTH_TO_WHOLE**0.5)
    weight = weights[:, None]
    larger = norm(weight * by_halves, 0) >= norm(weight * by_eighths, 0)
    errors = jnp.where(larger[None], by_halves, by_eighths)
    # Where the probes saw a change and the net saw none, it may have missed a sliver.
    size = CELL * jnp.maximum(cells, 1).astype(float)[:, None]
    floor = spread * jnp.sqrt(_FLAT_SHARE / size**RATE)
    is_flat = jnp.maximum(by_halves, by_eighths) <= jnp.finfo(floor.dtype).eps ** 0.5 * floor
    errors = jnp.where(is_flat, floor, errors)
    estimate = weighted_sum(Estimate(means, errors, jnp.full_like(errors, 0.5)), weights)

    # Nets over the same cube can also be compared with each other.
    count = (weights > 0).sum().astype(float)
    shifts = (sums.origin / 2 - sums.origin[:1] / 2) + eighths.mean(2)
    gaps = jnp.where(weight > 0, shifts - (weight * shifts).sum(0)[None], 0)
    between = 2 * norm(gaps, 0) / jnp.sqrt(count * jnp.maximum(count - 1, 1))
    pooled = jnp.maximum(between, jnp.hypot(0.4**0.5 * between, 0.6**0.5 * estimate.stderr))
    return Estimate(
        estimate.mean,
        jnp.where(is_split, estimate.stderr, pooled),
        jnp.where(is_split, estimate.inverse_dof, 1 / (2 * count - 1)),
    )


def allow_for_a_miss(
    estimate: Estimate,
    sums: Sums,
    weights: Float[Array, " nets"],
    cells: Int[Array, ""],
    seen: Float[Array, "outputs 2"],
) -> Estimate:
    """If the nets saw one value alone, what was `seen` earlier may be an event that they missed."""
    changes = (sums.origin != sums.origin[:1]) | (sums.eighths != 0).any(1)
    varies = ((weights > 0)[:, None] & changes).any(0)
    one_hit = (seen[:, 1] / 2 - seen[:, 0] / 2) / (CELL / 2 * cells)
    return estimate.no_surer_than(jnp.where(varies, 0, one_hit))
