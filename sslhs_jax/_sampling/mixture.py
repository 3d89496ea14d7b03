"""The importance density: a mixture of normals in the inputs' scores, as a map of the cube.

A run draws from it in NumPy, and a derivative in JAX.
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
"""The first parts lie on the origin. They find failure wherever it is, and bound the weights."""

_SUBSTREAM = 2**31 - 4  # No other draw uses it.


class Mixture(NamedTuple):
    """Each part is centred at `offset` along its `direction`. One without a share is not drawn."""

    direction: Float[AnyArray, "parts dim"]
    offset: ByPart
    along: ByPart
    """Its standard deviation along that direction."""
    across: ByPart
    share: ByPart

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
        """Return the logarithm of each part's density over that of the inputs."""
        xp = namespace(scores, self.offset)
        offset, along, across = (each[:, None] for each in (self.offset, self.along, self.across))
        ahead, squares = matmul(self.direction, scores.T), (scores**2).sum(1)[None]
        aside = xp.maximum(squares - ahead**2, 0) * (1 - across**-2)
        exponent = (ahead**2 - ((ahead - offset) / along) ** 2 + aside) / 2
        return exponent - xp.log(along) - (scores.shape[1] - 1) * xp.log(across)

    def log_ratio(self, scores: Scores) -> Float[AnyArray, " samples"]:
        """The same for the whole. A point's weight is the exponential of minus this."""
        xp = namespace(scores, self.offset)
        return log_sum_exp(self.log_ratios(scores) + xp.log(self.share)[:, None])

    def weights(self, scores: Scores) -> Float[AnyArray, " samples"]:
        return namespace(scores, self.offset).exp(-self.log_ratio(scores))

    @property
    def axes(self) -> Int[AnyArray, " dim"]:
        """The inputs that matter take Sobol's first axes."""
        return ranks(matmul(self.share, self.centre**2))

    def strata(self) -> Strata:
        """The parts divide the cube into slabs, across the input with Sobol's first axis."""
        xp, is_used = namespace(self.share), self.share[:, None] > 0
        ends, is_cut = self.share.cumsum()[:, None], (self.axes == 0)[None]
        lower = xp.where(is_cut & is_used, ends - self.share[:, None], 0)
        return Strata(lower, xp.where(is_used, xp.where(is_cut, ends, 1), 0))

    def padded(self, parts: int) -> "Mixture":
        """Add parts without a share, so that the mixtures of several runs can be stacked."""
        ones = np.ones(parts - len(self.share))
        return self.join(Mixture.on_the_origin(self.direction.shape[1], ones, 0 * ones))

    def share_misplaced(self, rounded_tails: Float[AnyArray, "2 dim"]) -> Float[AnyArray, ""]:
        """Return the share of the event that the rounding of the inputs may misplace."""
        xp, centre, (lower, upper) = namespace(self.share), self.centre, rounded_tails[:, None]
        by_part = (xp.where(centre > 0, upper, lower) / special(centre).ndtr(-abs(centre))).sum(1)
        return (self.share * xp.minimum(by_part, 1)).sum()

    def draw(
        self, key: Key, stream: int, place: Int[AnyArray, " samples"]
    ) -> tuple[Scores, Int[AnyArray, " samples"]]:
        """Return points of one scrambled Sobol sequence, and the part that each is from."""
        key, axes = substream_key(key, _SUBSTREAM), self.axes[None]
        return self.from_cube(net_points(key, stream, axes, 0 * place, place, self.share.dtype))

    def from_cube(self, unit: Scores) -> tuple[Scores, Int[AnyArray, " samples"]]:
        """Map uniform points to the mixture, and tell each one's part.

        The axis that picks the slab also runs along the part's direction. So a net is at its most
        even across the boundary of failure.
        """
        xp, info = namespace(unit, self.share), np.finfo(unit.dtype)
        is_first = (self.axes == 0)[None]
        first, ends = xp.where(is_first, unit, 0).sum(1), self.share.cumsum()
        numbers = xp.arange(len(ends), dtype=np.int32)
        has_begun = (self.share > 0)[None] & ((ends - self.share)[None] <= first[:, None])
        part = xp.where(has_begun, numbers[None], xp.argmax(self.share > 0)).max(1)
        within = (first - (ends - self.share)[part]) / self.share[part]
        ranks_ = xp.where(is_first, xp.maximum(within, info.eps)[:, None], unit)
        normal = special(ranks_).ndtri(xp.clip(ranks_, info.tiny, 1 - info.epsneg))

        ahead = self.offset[part] + self.along[part] * xp.where(is_first, normal, 0).sum(1)
        aside = self.across[part][:, None] * xp.where(is_first, 0, normal)
        # A reflection takes the other axes to the plane across the direction.
        direction = self.direction[part]
        lead = xp.where(is_first, direction, 0).sum(1, keepdims=True)
        householder = direction + xp.where(is_first, xp.where(lead < 0, -1, 1), 0)
        aside -= householder * (householder * aside).sum(1, keepdims=True) / (1 + abs(lead))
        return ahead[:, None] * direction + aside, part.astype(np.int32)


def log_sum_exp(rows: Float[AnyArray, "rows samples"]) -> Float[AnyArray, " samples"]:
    """SciPy's own takes several times as long, which a search would notice."""
    xp, largest = namespace(rows), rows.max(0)
    return largest + xp.log(xp.exp(rows - largest[None]).sum(0))
