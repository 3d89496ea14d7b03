"""Step 1: one net over the whole cube shows which inputs matter, and how well a net does alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import matmul
from ..._numerics.error_bars import Estimate
from ..._numerics.scaling import norm, ratio_or_zero, shares, standardise
from ..._polynomials.basis import legendre_by_degree
from .extremes import Extremes
from .sums import RATE, Sums, sibling_error

_ORDER = 4
_INTERACTION_WEIGHT = 0.3
_NEGLIGIBLE = 0.05  # As a share of the strongest input's influence.


class Pilot(NamedTuple):
    influence: Float[Array, "dim outputs"]
    """In proportion to each input's first-order Sobol variance, with some for its interactions."""
    effective_size: Float[Array, " outputs"]
    """In effect, how many points carry the variance. They are few for a peak or a rare event."""
    spread: Float[Array, " outputs"]
    extremes: Extremes

    @staticmethod
    def of(
        points: Float[Array, "samples dim"],
        values: Float[Array, "outputs samples"],
        live: Bool[Array, " samples"],
    ) -> "Pilot":
        values = jnp.where(live[None], values, values[:, :1])
        deviations, _, scale = standardise(values)
        count = live.sum(dtype=values.dtype)

        def centre(rows: Float[Array, "outputs samples"]) -> Float[Array, "outputs samples"]:
            return jnp.where(live[None], rows - rows.sum(1, keepdims=True) / count, 0)

        centred = centre(deviations)
        variance_shares = shares(centred**2, 1)
        basis = jnp.stack(legendre_by_degree(points.T, _ORDER)[1:])
        main = shares((matmul(basis, centred.T) ** 2).sum(0), 0)
        # An input that acts only through others still moves the size of the deviations.
        indirect = shares((matmul(basis[:2], centre(variance_shares).T) ** 2).sum(0), 0)
        return Pilot(
            main + _INTERACTION_WEIGHT * indirect,
            ratio_or_zero(variance_shares.sum(1), (variance_shares**2).sum(1)),
            scale * jnp.sqrt((centred**2).sum(1) / count),
            Extremes.among(points, values),
        )

    def joined(self, earlier: "Pilot", is_first: Bool[Array, ""]) -> "Pilot":
        both = Pilot(
            self.influence + earlier.influence,
            self.effective_size + earlier.effective_size,
            jnp.maximum(self.spread, earlier.spread),
            self.extremes.joined(earlier.extremes, jnp.ones(2, bool)),
        )
        return jax.tree.map(lambda new, joined: jnp.where(is_first, new, joined), self, both)

    @property
    def relevance(self) -> Float[Array, "dim outputs"]:
        """About 1 for inputs that matter, and 0 for others, whose local fits would be noise."""
        relative = self._relative_influence() / _NEGLIGIBLE
        return jnp.minimum(0.01 + relative**2 / (relative**2 + 1), 1)

    @property
    def matters(self) -> Float[Array, " dim"]:
        """1 for the inputs that do, and 0 for the others."""
        is_strong = self._relative_influence() > _NEGLIGIBLE
        return is_strong.any(1, where=self.spread[None] > 0).astype(float)

    def _relative_influence(self) -> Float[Array, "dim outputs"]:
        strongest = self.influence.max(0, keepdims=True)
        return jnp.where(strongest > 0, ratio_or_zero(self.influence, strongest), 1)


def read_net(sums: Sums) -> tuple[Estimate, Float[Array, " outputs"]]:
    """Return the pilot's estimate, the best until final nets are done, and a quarter's error."""
    sixteenths = sums.sixteenths()
    error = _quarter_error(sixteenths)
    stderr = jnp.maximum(error / 4 ** (RATE / 2), sibling_error(sixteenths, 2) / 2**0.5)
    return Estimate(sums.origin[0] + sixteenths.mean(1), stderr, jnp.full_like(error, 0.2)), error


def _quarter_error(sixteenths: Float[Array, "outputs 16"]) -> Float[Array, " outputs"]:
    """Estimate the error of a quarter of the pilot's net, from its parts of three sizes."""
    errors = [
        sibling_error(sixteenths, parts) * (parts / 28 * (4 / parts) ** RATE) ** 0.5
        for parts in (4, 8, 16)
    ]
    return norm(jnp.stack(errors), 0)
