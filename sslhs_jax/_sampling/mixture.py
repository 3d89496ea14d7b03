"""The importance density of `sj.probability`: a mixture of normals in the inputs' normal scores.

The mixture's components are called parts. A run draws from it in NumPy, and a derivative in JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arguments import Key
from .._numerics.arrays import AnyArray, matmul, namespace, ranks, special
from .nets import net_points
from .strata import Strata
from .streams import substream_key

Scores = Float[AnyArray, "samples dim"]
ByPart = Float[AnyArray, " parts"]

WIDE = 3
"""The number of leading parts, which are centred on the origin. They look for failure in every
direction, and bound the importance weights."""

_SUBSTREAM = 2**31 - 4  # No other draw uses it.


class Mixture(NamedTuple):
    """Each part is a normal that is centred at `offset` times its unit `direction`."""

    direction: Float[AnyArray, "parts dim"]
    offset: ByPart
    along: ByPart
    """The standard deviation along `direction`."""
    across: ByPart
    """The standard deviation in every direction orthogonal to it."""
    share: ByPart
    """The mixture weights, by their name in saved files. A part of weight 0 is never drawn."""

    @staticmethod
    def on_the_origin(dim: int, scale: ByPart, share: ByPart) -> "Mixture":
        xp = namespace(scale)
        direction = xp.tile(xp.eye(1, dim), (len(scale), 1))
        return Mixture(direction, xp.zeros_like(scale), scale, scale, share)

    def join(self, other: "Mixture") -> "Mixture":
        return Mixture(*map(namespace(*self, *other).concatenate, zip(self, other, strict=True)))

    def take(self, chosen: Any) -> "Mixture":
        return Mixture(*(field[chosen] for field in self))

    @property
    def centre(self) -> Float[AnyArray, "parts dim"]:
        return self.offset[:, None] * self.direction

    def log_ratios(self, scores: Scores) -> Float[AnyArray, "parts samples"]:
        """Return the logarithm of each part's density over the standard normal density."""
        xp = namespace(scores, self.offset)
        offset, along, across = (each[:, None] for each in (self.offset, self.along, self.across))
        axial, squares = matmul(self.direction, scores.T), (scores**2).sum(1)[None]
        transverse = xp.maximum(squares - axial**2, 0) * (1 - across**-2)
        exponent = (axial**2 - ((axial - offset) / along) ** 2 + transverse) / 2
        return exponent - xp.log(along) - (scores.shape[1] - 1) * xp.log(across)

    def log_ratio(self, scores: Scores) -> Float[AnyArray, " samples"]:
        """Return the log ratio for the whole mixture, which is minus the log importance weight."""
        xp = namespace(scores, self.offset)
        return log_sum_exp(self.log_ratios(scores) + xp.log(self.share)[:, None])

    def weights(self, scores: Scores) -> Float[AnyArray, " samples"]:
        return namespace(scores, self.offset).exp(-self.log_ratio(scores))

    @property
    def axes(self) -> Int[AnyArray, " dim"]:
        """Each input's Sobol axis. The inputs in which the centres lie furthest out go first."""
        return ranks(matmul(self.share, self.centre**2))

    def strata(self) -> Strata:
        """Return the slab of the cube that `from_cube` maps to each part."""
        xp, is_used = namespace(self.share), self.share[:, None] > 0
        ends, is_cut = self.share.cumsum()[:, None], (self.axes == 0)[None]
        lower = xp.where(is_cut & is_used, ends - self.share[:, None], 0)
        return Strata(lower, xp.where(is_used, xp.where(is_cut, ends, 1), 0))

    def padded(self, parts: int) -> "Mixture":
        """Add parts of weight 0, so that the mixtures of several runs can be stacked."""
        ones = np.ones(parts - len(self.share))
        return self.join(Mixture.on_the_origin(self.direction.shape[1], ones, 0 * ones))

    def fraction_misplaced(self, rounded_tails: Float[AnyArray, "2 dim"]) -> Float[AnyArray, ""]:
        """Return the fraction of the event's probability that rounded inputs may misplace.

        For each part and input, compare the tail that floats cannot resolve, from `rounded_tails`,
        with the whole tail beyond the part's centre.
        """
        xp, centre, (lower, upper) = namespace(self.share), self.centre, rounded_tails[:, None]
        by_part = (xp.where(centre > 0, upper, lower) / special(centre).ndtr(-abs(centre))).sum(1)
        return (self.share * xp.minimum(by_part, 1)).sum()

    def draw(
        self, key: Key, stream: int, index: Int[AnyArray, " samples"]
    ) -> tuple[Scores, Int[AnyArray, " samples"]]:
        """Return the points at this `index` in one Sobol sequence, and each point's part."""
        key, axes = substream_key(key, _SUBSTREAM), self.axes[None]
        return self.from_cube(net_points(key, stream, axes, 0 * index, index, self.share.dtype))

    def from_cube(self, unit: Scores) -> tuple[Scores, Int[AnyArray, " samples"]]:
        """Map uniform points to the mixture, and return each point's part too.

        The coordinate on Sobol's first axis picks the part. Rescaled within that part's slab, it
        then runs along the part's direction. So a net is most even across the boundary of failure.
        """
        xp, info = namespace(unit, self.share), np.finfo(unit.dtype)
        is_first = (self.axes == 0)[None]
        first, ends = xp.where(is_first, unit, 0).sum(1), self.share.cumsum()
        numbers = xp.arange(len(ends), dtype=np.int32)
        has_begun = (self.share > 0)[None] & ((ends - self.share)[None] <= first[:, None])
        part = xp.where(has_begun, numbers[None], xp.argmax(self.share > 0)).max(1)
        within = (first - (ends - self.share)[part]) / self.share[part]
        uniform = xp.where(is_first, xp.maximum(within, info.eps)[:, None], unit)
        normal = special(uniform).ndtri(xp.clip(uniform, info.tiny, 1 - info.epsneg))

        axial = self.offset[part] + self.along[part] * xp.where(is_first, normal, 0).sum(1)
        transverse = self.across[part][:, None] * xp.where(is_first, 0, normal)
        # A reflection takes the other axes to the plane across the direction.
        direction = self.direction[part]
        lead = xp.where(is_first, direction, 0).sum(1, keepdims=True)
        householder = direction + xp.where(is_first, xp.where(lead < 0, -1, 1), 0)
        transverse -= (
            householder * (householder * transverse).sum(1, keepdims=True) / (1 + abs(lead))
        )
        return axial[:, None] * direction + transverse, part.astype(np.int32)


def log_sum_exp(rows: Float[AnyArray, "rows samples"]) -> Float[AnyArray, " samples"]:
    """Return log Σ exp over the rows. SciPy's is several times slower, which slows the search."""
    xp, largest = namespace(rows), rows.max(0)
    return largest + xp.log(xp.exp(rows - largest[None]).sum(0))
