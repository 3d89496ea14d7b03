"""What a run of a mean knows of the model before its first point."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import namespace
from .._sampling.rotation import Reflections, no_rotation
from .._sampling.sample import Sample

CORE_ARRAYS = 5
"""A prior's first arrays are part of the saved format. Any others are a cache."""
CACHE_REVISION = 2
"""Raise it whenever those others would mean something else. Files then do without them."""


class EarlierFit(NamedTuple):
    """An earlier run's surrogate, in the form that it is fitted again from."""

    sample: Sample
    share: Float[Any, " outputs"]
    """How much of it that run found worth using."""


class Prior(NamedTuple):
    sample: Sample
    """Its weights are about 1."""
    reflections: Reflections
    is_split: Any
    fit: EarlierFit | None = None

    @staticmethod
    def of(sample: Sample) -> "Prior":
        xp, dim = namespace(*sample), sample.points.shape[1]
        return Prior(sample, xp.asarray(no_rotation(dim), float), xp.array(False))

    @staticmethod
    def from_arrays(arrays: list[np.ndarray], outputs: int) -> "Prior":
        """Take a prior's leaves. A central difference has each output twice."""
        cycled = np.arange(outputs) % len(arrays[1])
        points, values, weights, reflections, is_split, *cache = arrays
        prior = Prior(Sample(points, values[cycled], weights), reflections.astype(float), is_split)
        if not cache:
            return prior
        points, values, weights, share = cache
        return prior._replace(
            fit=EarlierFit(Sample(points, values[cycled], weights), share[cycled])
        )
