"""What the result of a probability keeps of its run."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import AnyArray, namespace
from .._sampling.mixture import WIDE, Mixture, Scores
from .._sampling.sample import Sample
from .record import Index, Quadrature, Record, StratifiedSample

_CELL = 64
_NOTABLE_SHARE = 0.02  # Of the mixture, from which a component is counted in a printed result.


class FailureFlags(NamedTuple):
    """What casts doubt on a probability."""

    no_failure: Bool[AnyArray, ""]
    only_failures: Bool[AnyArray, ""]
    incomplete: Bool[AnyArray, ""]


class DesignPoint(NamedTuple):
    """The failing point with the least distance from the origin of the scores."""

    distance: Float[AnyArray, ""]
    """Infinite if none has been seen."""
    scores: Float[AnyArray, " dim"]


class Density(NamedTuple):
    """What a later run takes over. In this order, its leaves are part of the saved format."""

    mixture: Mixture
    is_flipped: Bool[AnyArray, ""]
    unaccounted: Float[AnyArray, ""]


class FailureRecord(Record):
    """Its points are normal scores."""

    density: Density
    design_point: DesignPoint
    importance_factors: Float[AnyArray, " dim"]
    training: Sample | None
    """Some of its points. A study of format 2 has none."""
    flags: FailureFlags
    evaluations: int = eqx.field(static=True)
    reads_in_numpy = True

    def quadrature(self) -> Quadrature:
        """Return a fresh importance sample of the last mixture, as large as the run."""
        mixture, cells = self.density.mixture, -(-self.evaluations // _CELL)

        def cell(number: Index) -> tuple[Scores, Float[Array, " samples"]]:
            places = _CELL * number + jnp.arange(_CELL, dtype=jnp.int32)
            scores, _ = mixture.draw(self.key, self.evaluations, places)
            return scores, mixture.weights(scores) / (_CELL * cells)

        return Quadrature(jnp.int32(cells), cells, cell)

    def sample(self) -> StratifiedSample:
        xp = namespace(self.key)
        none = xp.zeros((1, 0, 1)), xp.zeros((1, 1), bool)
        return StratifiedSample(*none, xp.zeros(1, np.int32), xp.ones(1))

    def sample_points(self) -> Float[AnyArray, "cells samples dim"]:
        return namespace(self.key).zeros((1, 1, len(self.importance_factors)))

    def prior(self) -> Density:
        """The boundary may have moved, so no component stays narrower across it than the inputs."""
        mixture = self.density.mixture
        along = namespace(mixture.along).maximum(mixture.along, 0.9)
        return self.density._replace(mixture=mixture._replace(along=along))

    def describe_learning(self) -> str:
        shares = np.asarray(self.density.mixture.share)[..., WIDE:]
        places = int(np.median((shares > _NOTABLE_SHARE).sum(-1)))
        found = places > 0 and bool(np.isfinite(self.design_point.distance).any())
        return f"Learned: {places} place{'s' * (places != 1)} at which to sample." * found
