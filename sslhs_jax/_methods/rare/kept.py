"""What the result of a probability keeps of its run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._learners.mixture import WIDE
from ..._learners.search import Search
from ..._quadrature.importance import DesignPoint
from ..._sampling.sample import Sample

_NOTABLE_SHARE = 0.02


class Kept(NamedTuple):
    search: Search
    design_point: DesignPoint
    importance_factors: Float[Array, " dim"]
    sample: Sample | None
    """Some of its points, in normal scores. A study of format 2 has none."""

    def describe(self) -> str:
        """It may hold stacked runs."""
        shares = np.asarray(self.search.mixture.share)[..., WIDE:]
        places = int(np.median((shares > _NOTABLE_SHARE).sum(-1)))
        found = places > 0 and bool(np.isfinite(self.design_point.distance).any())
        return f"Learned: {places} place{'s' * (places != 1)} at which to sample." * found
