"""Stratifications of the unit cube into boxes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import AnyArray, namespace, ratio_or_zero

_MIN_WIDTH_IN_ULPS = 128  # In a narrower stratum, rounding would make many points coincide.
_MIN_WIDTH = 2.0**-60  # Near zero the floats never run out, but volumes would underflow.


class Strata(eqx.Module):
    """Boxes that tile the unit cube. Rows that are not in use hold empty boxes.

    Attributes:
        lower: The lower corner of each box.
        upper: Its upper corner.

    >>> strata = sj.Strata.whole_cube(dim=2, capacity=3).bisect(stratum=0, axis=1, slot=1)
    >>> strata.volume.tolist()
    [0.5, 0.5, 0.0]
    """

    lower: Float[AnyArray, "*strata dim"]
    upper: Float[AnyArray, "*strata dim"]

    @staticmethod
    def whole_cube(dim: int, capacity: int = 1) -> "Strata":
        """Return the cube as one stratum, in arrays that can hold `capacity` strata.

        Args:
            dim: The number of inputs.
            capacity: The number of rows.
        """
        corners = jnp.zeros((capacity, dim))
        return Strata(corners, corners.at[0].set(1))

    @property
    def volume(self) -> Float[AnyArray, "*strata"]:
        """The probability of each stratum."""
        return (self.upper - self.lower).prod(-1)

    def bisect(
        self,
        stratum: int | Int[Array, ""],
        axis: int | Int[Array, ""],
        slot: int | Int[Array, ""],
    ) -> "Strata":
        """Halve `stratum` along `axis`, and put the upper half in the unused row `slot`."""
        lower, upper = self.lower[stratum], self.upper[stratum]
        middle = (lower[axis] + upper[axis]) / 2
        return Strata(
            self.lower.at[slot].set(lower.at[axis].set(middle)),
            self.upper.at[slot].set(upper).at[stratum, axis].set(middle),
        )


def can_bisect(strata: Strata, eps: float | None = None) -> Bool[Array, "strata dim"]:
    """Tell along which axes the halves would still hold many distinct floats.

    Pass the run's machine epsilon as `eps` if the strata are held in a higher precision.
    """
    resolution = _MIN_WIDTH_IN_ULPS * (eps or jnp.finfo(strata.upper.dtype).eps) * strata.upper
    return strata.upper - strata.lower > namespace(resolution).maximum(resolution, _MIN_WIDTH)


def grid_error(
    strata: Strata, effects: Float[AnyArray, "strata dim outputs"], eps: float | None = None
) -> Float[Array, " outputs"]:
    """Estimate the bias from rounding the points to floats, which no budget removes.

    `effects` is how much each input moves each output across a stratum. Rounding moves a point by
    about one float step, and so the output by step / width of that effect.
    """
    steps = (eps or jnp.finfo(strata.upper.dtype).eps) * strata.upper
    slabs = strata.volume[:, None] * ratio_or_zero(steps, strata.upper - strata.lower)
    return namespace(slabs).where(slabs[..., None] > 0, slabs[..., None] * effects, 0).sum((0, 1))


def map_into_box(
    local: Float[Array, "samples dim"], lower: Float[Array, " dim"], upper: Float[Array, " dim"]
) -> Float[Array, "samples dim"]:
    """Move points of the unit cube into a box. None is rounded onto an upper face."""
    last_inside = upper * (1 - jnp.finfo(upper.dtype).epsneg)
    # Samples go on the last axis, where they fill the vector registers.
    points = lower[:, None] + local.T * (upper - lower)[:, None]
    return jnp.minimum(points, last_inside[:, None]).T
