"""The means of nets, and their error. A net's halves, quarters and so on are nets too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.error_bars import Estimate
from .._numerics.products import matmul
from .._numerics.scaling import binary_scale, ratio_or_zero
from .design import Counts, Nodes

_LEVELS = 4
GROUPS = 2**_LEVELS
_MEMBERS = np.vstack([np.repeat(np.eye(2**k), GROUPS >> k, 1) for k in range(_LEVELS + 1)])
"""The groups in a whole net, in each half, in each quarter, and so on."""
_LEVEL_OF_PAIR = np.repeat(np.arange(_LEVELS), 2 ** np.arange(_LEVELS))

_MOST_GAIN = 2.0
"""The most that doubling a net is trusted to gain over independent points."""
_LONE_CAUTION = 2.0  # A lone net has no other to check it, and may show a gain by luck.
_LEVEL_WEIGHTS = (1.0, 0.7, 0.4, 0.2)
"""Of a pair of halves, quarters, eighths or sixteenths. Small ones tell less of the whole."""


class NetError(NamedTuple):
    estimate: Estimate
    gain: Float[Array, " outputs"]
    """What doubling the nets gains over independent points, in variance."""


class NetSums(NamedTuple):
    """A net's places, up to the next power of two, fall into 16 equal groups."""

    means: Float[Array, "nets groups outputs"]
    sizes: Float[Array, "nets groups"]
    bits: Int[Array, " nets"]
    """The logarithm of that power."""

    @staticmethod
    def empty(nets: int, outputs: int) -> "NetSums":
        bits = jnp.zeros(nets, jnp.int32)
        return NetSums(jnp.zeros((nets, GROUPS, outputs)), jnp.zeros((nets, GROUPS)), bits)

    def add(
        self,
        nodes: Nodes,
        values: Float[Array, "outputs samples"],
        mask: Bool[Array, " samples"],
        counts: Counts,
    ) -> "NetSums":
        """Take in values. If a net has grown to `counts`, its earlier groups are merged."""
        nets, _, outputs = self.means.shape
        bits = 32 - lax.clz(jnp.maximum(counts, 1) - 1)
        old_groups = jnp.arange(GROUPS, dtype=jnp.int32)[None] >> (bits - self.bits)[:, None]
        shift = bits[nodes.net] - _LEVELS
        new_groups = (nodes.place >> jnp.maximum(shift, 0)) << jnp.maximum(-shift, 0)
        first_groups = GROUPS * jnp.arange(nets, dtype=jnp.int32)
        group = jnp.append(first_groups[:, None] + old_groups, first_groups[nodes.net] + new_groups)
        size = jnp.append(self.sizes, mask.astype(float))
        parts = jnp.concatenate([self.means.reshape(-1, outputs), values.T])

        def total(by_part: Float[Array, "parts ..."]) -> Float[Array, "groups ..."]:
            return jax.ops.segment_sum(by_part, group, nets * GROUPS)

        sizes = total(size)
        share = ratio_or_zero(size, sizes[group])[:, None]
        means = jnp.zeros((nets * GROUPS, outputs))
        for _ in range(2):  # The second pass keeps a constant exact, and a small spread sharp.
            means += total(jnp.where(share > 0, share * (parts - means[group]), 0))
        return NetSums(means.reshape(self.means.shape), sizes.reshape(nets, GROUPS), bits)

    @property
    def is_flat(self) -> Bool[Array, "nets outputs"]:
        return ((self.means == self.means[:, :1]) | (self.sizes[..., None] == 0)).all(1)

    def estimate(self, weights: Float[Array, " nets"], are_alike: Bool[Array, ""]) -> NetError:
        """Weight the nets' means, and find the error from the spread between their groups.

        Two neighbouring groups differ as much as independent points of some variance would. That
        variance falls by a steady gain from each size of group to the next, and so is extrapolated
        to the whole net. Nets that `are_alike` all cover the whole cube.
        """
        origin, sizes = self.means[weights.argmax(), 0], self.sizes[..., None]
        halved = jnp.where(sizes > 0, self.means / 2 - origin[None, None] / 2, 0)  # No overflow.
        unit = binary_scale(halved, (0, 1))
        means = halved / unit[None, None]

        # Sums start from a net's first group, so that a flat net has no contrasts at all.
        members, first = jnp.asarray(_MEMBERS, float)[None], means[:, :1]
        sizes, sums = matmul(members, sizes), matmul(members, sizes * (means - first))
        means, level = ratio_or_zero(sums, sizes), _LEVEL_OF_PAIR[None, :, None]
        left, right, gap = sizes[:, 1::2], sizes[:, 2::2], means[:, 2::2] - means[:, 1::2]
        means = first + means[:, :1]
        # Groups that are not full count for less.
        full = jnp.maximum(2.0 ** (self.bits[:, None, None] - 1 - level).astype(float), 1)
        fill = (left / full) * (right / full)
        contrast = fill * gap**2 * left * ratio_or_zero(right, left + right)
        leverage = ratio_or_zero(weights[:, None, None] ** 2, sizes[:, :1])

        def pooled(by_level: tuple[float, ...]) -> Float[Array, "nets pairs outputs"]:
            """Return each pair's part of the variance, if its groups were independent."""
            weight = jnp.asarray(np.array(by_level)[level], float)
            return (
                weight * contrast * ratio_or_zero(leverage, (weight * fill).sum(1, keepdims=True))
            )

        coarse, fine = (pooled(each).sum((0, 1)) for each in ((1, 1, 0, 0), (0, 0, 1, 1)))
        nets = (weights > 0).sum(dtype=float)
        caution = jnp.where(are_alike & (nets == 1), _LONE_CAUTION, 1)
        gain = jnp.clip(jnp.sqrt(ratio_or_zero(fine, coarse)) / caution, 1, _MOST_GAIN)
        parts = pooled(_LEVEL_WEIGHTS) / gain[None, None] ** jnp.asarray(level + 1, float)
        variance = parts.sum((0, 1))
        # Satterthwaite's formula, with each part's own square in place of its expectation's.
        inverse_dof = ratio_or_zero((parts**2).sum((0, 1)), variance**2) / 2
        # An error that all of a net's groups share shows only between nets over the same cube.
        centre = (weights[:, None] * means[:, 0]).sum(0)
        between = (weights[:, None] * (means[:, 0] - centre[None]) ** 2).sum(0) * are_alike
        between = ratio_or_zero(between, nets - 1)
        variance = jnp.maximum(variance, between)
        inverse_dof = jnp.maximum(
            inverse_dof, ratio_or_zero(ratio_or_zero(between, variance) ** 2, nets)
        )
        half_shift = unit * centre
        mean = origin + half_shift + half_shift
        return NetError(Estimate(mean, 2 * unit * jnp.sqrt(variance), inverse_dof), gain)
