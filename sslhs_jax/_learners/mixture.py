"""The importance density: a mixture of normals in the inputs' scores, as a map of the cube."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float, Int

from .._inputs.base import strictly_inside
from .._numerics.ordering import ranks
from .._numerics.products import matmul
from .._sampling.strata import Strata

Scores = Float[Array, "samples dim"]
ByPart = Float[Array, " parts"]

WIDE = 3
"""The first parts lie on the origin. They find failure wherever it is, and bound the weights."""


class Mixture(NamedTuple):
    """Each part is centred at `offset` along its `direction`. One without a share is not drawn."""

    direction: Float[Array, "parts dim"]
    offset: ByPart
    along: ByPart
    """Its standard deviation along that direction."""
    across: ByPart
    share: ByPart

    @staticmethod
    def on_the_origin(dim: int, scale: ByPart, share: ByPart) -> "Mixture":
        direction = jnp.zeros((len(scale), dim)).at[:, 0].set(1)
        return Mixture(direction, jnp.zeros_like(scale), scale, scale, share)

    @property
    def centre(self) -> Float[Array, "parts dim"]:
        return self.offset[:, None] * self.direction

    def log_ratios(self, scores: Scores) -> Float[Array, "parts samples"]:
        """Return the logarithm of each part's density over that of the inputs."""
        offset, along, across = (each[:, None] for each in (self.offset, self.along, self.across))
        ahead, squares = matmul(self.direction, scores.T), (scores**2).sum(1)[None]
        aside = jnp.maximum(squares - ahead**2, 0) * (1 - across**-2)
        exponent = (ahead**2 - ((ahead - offset) / along) ** 2 + aside) / 2
        return exponent - jnp.log(along) - (scores.shape[1] - 1) * jnp.log(across)

    def log_ratio(self, scores: Scores) -> Float[Array, " samples"]:
        """The same for the whole. A point's weight is the exponential of minus this."""
        return logsumexp(self.log_ratios(scores) + jnp.log(self.share)[:, None], axis=0)

    @property
    def axes(self) -> Int[Array, " dim"]:
        """The inputs that matter take Sobol's first axes."""
        return ranks(matmul(self.share, self.centre**2))

    def strata(self) -> Strata:
        """The parts divide the cube into slabs, across the input with Sobol's first axis."""
        ends, is_cut = self.share.cumsum()[:, None], (self.axes == 0)[None]
        is_used = self.share[:, None] > 0
        lower = jnp.where(is_cut & is_used, ends - self.share[:, None], 0)
        return Strata(lower, jnp.where(is_used, jnp.where(is_cut, ends, 1), 0))

    def from_cube(self, unit: Scores) -> tuple[Scores, Int[Array, " samples"]]:
        """Map uniform points to the mixture, and tell each one's part.

        The axis that picks the slab also runs along the part's direction. So a net is at its most
        even across the boundary of failure.
        """
        is_first = (self.axes == 0)[None]
        first, ends = jnp.where(is_first, unit, 0).sum(1), self.share.cumsum()
        numbers = jnp.arange(len(ends), dtype=jnp.int32)
        has_begun = (self.share > 0)[None] & ((ends - self.share)[None] <= first[:, None])
        part = jnp.where(has_begun, numbers[None], jnp.argmax(self.share > 0)).max(1)
        within = (first - (ends - self.share)[part]) / self.share[part]
        within = jnp.clip(within, jnp.finfo(unit.dtype).eps)
        normal = ndtri(strictly_inside(jnp.where(is_first, within[:, None], unit)))

        ahead = self.offset[part] + self.along[part] * jnp.where(is_first, normal, 0).sum(1)
        aside = self.across[part][:, None] * jnp.where(is_first, 0, normal)
        # A reflection takes the other axes to the plane across the direction.
        direction = self.direction[part]
        lead = jnp.where(is_first, direction, 0).sum(1, keepdims=True)
        householder = direction + jnp.where(is_first, jnp.where(lead < 0, -1, 1), 0)
        aside -= householder * (householder * aside).sum(1, keepdims=True) / (1 + jnp.abs(lead))
        return ahead[:, None] * direction + aside, part.astype(jnp.int32)
