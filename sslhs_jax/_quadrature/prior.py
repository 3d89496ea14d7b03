"""What a run knows of the model before its first point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._learners.basis import Basis
from .._sampling.rotation import Reflections, no_rotation
from .._sampling.sample import Sample
from .control_variate import ControlVariate

CORE_ARRAYS = 5
"""A prior's first arrays are part of the saved format. Those of its control are a cache."""


class Prior(NamedTuple):
    sample: Sample
    """Its weights are about 1."""
    reflections: Reflections
    is_split: Bool[Array, ""]
    control: ControlVariate | None = None

    @staticmethod
    def of(sample: Sample) -> "Prior":
        return Prior(sample, no_rotation(sample.points.shape[1]), jnp.array(False))

    @staticmethod
    def from_arrays(arrays: list[Any], outputs: int) -> "Prior":
        """A central difference has each output twice, and a study has one until it is told."""
        points, values, weights, reflections, is_split, *rest = map(jnp.asarray, arrays)
        cycled = jnp.arange(outputs) % len(values)
        prior = Prior(Sample(points, values[cycled], weights), reflections, is_split)
        if not rest:
            return prior
        form = jax.eval_shape(lambda: ControlVariate.blank(Basis.blank(1), 1, (1,)))
        control = jax.tree.unflatten(jax.tree.structure(form), rest)
        surrogates = jax.vmap(lambda each: each.for_outputs(cycled))(control.surrogates)
        return prior._replace(control=control._replace(surrogates=surrogates))
