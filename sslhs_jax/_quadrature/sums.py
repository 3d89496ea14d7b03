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

_POWERS_OF_TWO = 2 ** np.arange(31, dtype=np.int32)

_MOST_GAIN = 2.0
"""The most that doubling a net is trusted to gain over independent points."""
_LONE_CAUTION = 2.0  # A lone net has no other to check it, and may show a gain by luck.
_LEVEL_WEIGHTS = (1.0, 0.7, 0.4, 0.2)
"""Of a pair of halves, quarters, eighths or sixteenths. Small ones tell less of the whole."""


class NetError(NamedTuple):
    estimate: Estimate
    gain: Float[AnyArray, " outputs"]
    """What doubling the nets gains over independent points, in variance."""


class NetSums(NamedTuple):
    """A net's places, up to the next power of two, fall into 16 equal groups."""

    means: Float[AnyArray, "nets groups outputs"]
    sizes: Float[AnyArray, "nets groups"]
    bits: Int[AnyArray, " nets"]
    """The logarithm of that power."""

    @staticmethod
    def empty(nets: int, outputs: int, xp: Any = np) -> "NetSums":
        bits = xp.zeros(nets, np.int32)
        return NetSums(xp.zeros((nets, GROUPS, outputs)), xp.zeros((nets, GROUPS)), bits)

    def add(
        self,
        net: Int[AnyArray, " parts"],
        place: Int[AnyArray, " parts"],
        values: Float[AnyArray, "outputs parts"],
        counts: Int[AnyArray, " nets"],
        part_sizes: Float[AnyArray, " parts"] | None = None,
    ) -> "NetSums":
        """Take in values, or the means of parts of a group, which have `part_sizes` points.

        If a net has grown to `counts`, its earlier groups are merged.
        """
        xp, (nets, _, outputs) = namespace(self.means, values), self.means.shape
        bits = (counts[:, None] > _POWERS_OF_TWO[None]).sum(1, dtype=np.int32)
        old_groups = xp.arange(GROUPS, dtype=np.int32)[None] >> (bits - self.bits)[:, None]
        shift = bits[net] - _LEVELS
        new_groups = (place >> xp.maximum(shift, 0)) << xp.maximum(-shift, 0)
        first_groups = GROUPS * xp.arange(nets, dtype=np.int32)
        group = xp.append(first_groups[:, None] + old_groups, first_groups[net] + new_groups)
        size = xp.append(self.sizes, xp.ones(len(net)) if part_sizes is None else part_sizes)
        parts = xp.concatenate([self.means.reshape(-1, outputs), values.T])

        sizes = segment_sum(size, group, nets * GROUPS)
        share = ratio_or_zero(size, sizes[group])[:, None]
        means = xp.zeros((nets * GROUPS, outputs))
        for _ in range(2):  # The second pass keeps a constant exact, and a small spread sharp.
            half_moves = xp.where(share > 0, share * (parts / 2 - means[group] / 2), 0)
            means += 2 * segment_sum(half_moves, group, nets * GROUPS)
        return NetSums(means.reshape(self.means.shape), sizes.reshape(nets, GROUPS), bits)

    @staticmethod
    def of_one_net(values: Float[np.ndarray, "outputs samples"]) -> "NetSums":
        places = np.arange(values.shape[1])
        return NetSums.empty(1, len(values)).add(0 * places, places, values, places[-1:] + 1)

    @property
    def is_flat(self) -> Bool[AnyArray, "nets outputs"]:
        return ((self.means == self.means[:, :1]) | (self.sizes[..., None] == 0)).all(1)

    def estimate(self, weights: Float[AnyArray, " nets"], are_alike: Any) -> NetError:
        """Weight the nets' means, and find the error from the spread between their groups.

        Two neighbouring groups differ as much as independent points of some variance would. That
        variance falls by a steady gain from each size of group to the next, and so is extrapolated
        to the whole net. Nets that `are_alike` all cover the whole cube.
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
