"""The means of nets, and their error. A net's halves, quarters and so on are nets too.

`sj.Sobol` runs this in JAX, and the methods that learn run it in NumPy.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import AnyArray, binary_scale, matmul, namespace, ratio_or_zero, segment_sum
from .._numerics.error_bars import Estimate

_LEVELS = 4
GROUPS = 2**_LEVELS
_MEMBERS = np.vstack([np.repeat(np.eye(2**k), GROUPS >> k, 1) for k in range(_LEVELS + 1)])
"""The groups in a whole net, in each half, in each quarter, and so on."""
_LEVEL_OF_PAIR = np.repeat(np.arange(_LEVELS), 2 ** np.arange(_LEVELS))
"""The level of each pair of neighbours: 0 for the halves, 1 for two quarters, and so on."""

_POWERS_OF_TWO = 2 ** np.arange(31, dtype=np.int32)

_MOST_GAIN = 2.0
"""The most that doubling a net is trusted to cut the variance, beyond the usual factor of 2."""
_LONE_CAUTION = 2.0  # A lone net has no other to check it, and may show a gain by luck.
_LEVEL_WEIGHTS = (1.0, 0.7, 0.4, 0.2)
"""The weight of a pair of halves, quarters, eighths or sixteenths. Small ones say less."""


class NetError(NamedTuple):
    estimate: Estimate
    gain: Float[AnyArray, " outputs"]
    """The factor by which doubling the nets cuts the variance, beyond independent points' 2."""


class NetSums(NamedTuple):
    """Running means of 16 groups in each net.

    The groups are equal ranges of the net's indices, up to the next power of two.
    """

    means: Float[AnyArray, "nets groups outputs"]
    sizes: Float[AnyArray, "nets groups"]
    bits: Int[AnyArray, " nets"]
    """The base-2 logarithm of that power of two."""

    @staticmethod
    def empty(nets: int, outputs: int, xp: Any = np) -> "NetSums":
        bits = xp.zeros(nets, np.int32)
        return NetSums(xp.zeros((nets, GROUPS, outputs)), xp.zeros((nets, GROUPS)), bits)

    def add(
        self,
        net: Int[AnyArray, " parts"],
        index: Int[AnyArray, " parts"],
        values: Float[AnyArray, "outputs parts"],
        counts: Int[AnyArray, " nets"],
        part_sizes: Float[AnyArray, " parts"] | None = None,
    ) -> "NetSums":
        """Add values, or the means of parts of a group that have `part_sizes` points each.

        `counts` has the nets' sizes. Where one has passed a power of two, its old groups merge.
        """
        xp, (nets, _, outputs) = namespace(self.means, values), self.means.shape
        bits = (counts[:, None] > _POWERS_OF_TWO[None]).sum(1, dtype=np.int32)
        old_groups = xp.arange(GROUPS, dtype=np.int32)[None] >> (bits - self.bits)[:, None]
        shift = bits[net] - _LEVELS
        new_groups = (index >> xp.maximum(shift, 0)) << xp.maximum(-shift, 0)
        first_groups = GROUPS * xp.arange(nets, dtype=np.int32)
        group = xp.append(first_groups[:, None] + old_groups, first_groups[net] + new_groups)
        size = xp.append(self.sizes, xp.ones(len(net)) if part_sizes is None else part_sizes)
        parts = xp.concatenate([self.means.reshape(-1, outputs), values.T])

        sizes = segment_sum(size, group, nets * GROUPS)
        fraction = ratio_or_zero(size, sizes[group])[:, None]
        means = xp.zeros((nets * GROUPS, outputs))
        for _ in range(2):  # The second pass keeps a constant exact, and a small spread sharp.
            half_moves = xp.where(fraction > 0, fraction * (parts / 2 - means[group] / 2), 0)
            means += 2 * segment_sum(half_moves, group, nets * GROUPS)
        return NetSums(means.reshape(self.means.shape), sizes.reshape(nets, GROUPS), bits)

    @staticmethod
    def of_one_net(values: Float[np.ndarray, "outputs samples"]) -> "NetSums":
        index = np.arange(values.shape[1])
        return NetSums.empty(1, len(values)).add(0 * index, index, values, index[-1:] + 1)

    @property
    def is_flat(self) -> Bool[AnyArray, "nets outputs"]:
        return ((self.means == self.means[:, :1]) | (self.sizes[..., None] == 0)).all(1)

    def estimate(self, weights: Float[AnyArray, " nets"], are_alike: Any) -> NetError:
        """Weight the nets' means, and find the error from the spread between their groups.

        The means of two neighbouring groups, of m and n points, give the variance that independent
        points would need in order to differ as much: gap² m n / (m + n). That variance is taken to
        fall by a steady gain each time the groups double, and so is extrapolated to the whole net.
        Nets that `are_alike` all cover the whole cube.
        """
        xp = namespace(self.means, weights)
        origin, sizes = self.means[weights.argmax(), 0], self.sizes[..., None]
        halved = xp.where(sizes > 0, self.means / 2 - origin[None, None] / 2, 0)  # No overflow.
        unit = binary_scale(halved, (0, 1))
        means = halved / unit[None, None]

        # Sums start from a net's first group, so that a flat net has no contrasts at all.
        members, first = xp.asarray(_MEMBERS, float)[None], means[:, :1]
        sizes, sums = matmul(members, sizes), matmul(members, sizes * (means - first))
        means, level = ratio_or_zero(sums, sizes), _LEVEL_OF_PAIR[None, :, None]
        left, right, gap = sizes[:, 1::2], sizes[:, 2::2], means[:, 2::2] - means[:, 1::2]
        means = first + means[:, :1]
        # Groups that are not full count for less.
        full = xp.maximum(2.0 ** (self.bits[:, None, None] - 1 - level).astype(float), 1)
        fill = (left / full) * (right / full)
        contrast = fill * gap**2 * left * ratio_or_zero(right, left + right)
        leverage = ratio_or_zero(weights[:, None, None] ** 2, sizes[:, :1])

        def pooled(by_level: tuple[float, ...]) -> Float[AnyArray, "nets pairs outputs"]:
            """Return each pair's part of the variance, if its groups were independent."""
            weight = xp.asarray(np.array(by_level)[level], float)
            return (
                weight * contrast * ratio_or_zero(leverage, (weight * fill).sum(1, keepdims=True))
            )

        coarse, fine = (pooled(each).sum((0, 1)) for each in ((1, 1, 0, 0), (0, 0, 1, 1)))
        nets = (weights > 0).sum(dtype=float)
        caution = xp.where(are_alike & (nets == 1), _LONE_CAUTION, 1)
        gain = xp.clip(xp.sqrt(ratio_or_zero(fine, coarse)) / caution, 1, _MOST_GAIN)
        parts = pooled(_LEVEL_WEIGHTS) / gain[None, None] ** xp.asarray(level + 1, float)
        variance = parts.sum((0, 1))
        # Satterthwaite's formula, with each part's own square in place of its expectation's.
        inverse_dof = ratio_or_zero((parts**2).sum((0, 1)), variance**2) / 2
        # An error that all of a net's groups share shows only between nets over the same cube.
        centre = (weights[:, None] * means[:, 0]).sum(0)
        between = (weights[:, None] * (means[:, 0] - centre[None]) ** 2).sum(0) * are_alike
        between = ratio_or_zero(between, nets - 1)
        variance = xp.maximum(variance, between)
        inverse_dof = xp.maximum(
            inverse_dof, ratio_or_zero(ratio_or_zero(between, variance) ** 2, nets)
        )
        half_shift = unit * centre
        mean = origin + half_shift + half_shift
        return NetError(Estimate(mean, 2 * unit * xp.sqrt(variance), inverse_dof), gain)
