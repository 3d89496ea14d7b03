"""Detect inputs whose values the run's floating-point precision cannot tell apart."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._numerics.arrays import AnyArray, namespace
from .base import REACH
from .names import InputIndex

# A quantile function "stalls" where two neighbouring scores give the same value. Two close pairs of
# scores test the bulk, and a grid tests the tail, on either side of the median.
_BULK_SCORES = (0.5, 0.502, 1.3, 1.302)
_TAIL_SCORES = np.arange(3.3, REACH + 0.25, 0.1)
STALL_SCORES = np.outer([-1, 1], [*_BULK_SCORES, *_TAIL_SCORES]).ravel()

_MIN_DISTINCT_FLOATS = 100  # An input whose range spans fewer floats gets a warning.


def rounded_tails(quantiles: Float[AnyArray, "scores dim"]) -> Float[AnyArray, "2 dim"]:
    """Return the probability that rounding may misplace, at each input's lower and upper end.

    That is taken to be half the tail's mass beyond the first stall. `quantiles` are the inputs at
    the `STALL_SCORES`.
    """
    xp, bulk = namespace(quantiles), len(_BULK_SCORES)
    stalls = xp.diff(quantiles.reshape(2, -1, quantiles.shape[1]), axis=1) == 0
    # A stall in the bulk, or at the tail's first step, is due to an atom and not to rounding.
    has_atoms = stalls[:, : bulk + 1 : 2].any(1)
    tails = xp.where(stalls[:, bulk:], ndtr(-_TAIL_SCORES[:-1])[None, :, None], 0)
    return xp.where(has_atoms, 0, tails.max(1) / 2)


def warn_if_unresolved(first: InputIndex, low: Any, high: Any, whole: Any = False) -> None:
    """Warn if an input's range holds few floats, or whole numbers too large to be exact.

    `low` and `high` bracket most values of each input, counted from `first`.
    """
    info = np.finfo(jnp.result_type(float))
    low, high, whole = np.broadcast_arrays(*np.atleast_1d(low, high, whole))
    size, width = np.maximum(np.abs(low), np.abs(high)), high - low
    step = np.maximum(float(info.eps) * size, float(info.tiny))
    rounded = whole & (size > 2.0 ** (info.nmant + 1))
    coarse = ~whole & (width > 0) & (width < _MIN_DISTINCT_FLOATS * step)
    if not (rounded | coarse).any():
        return
    index = np.argmax(rounded | coarse)
    if rounded[index]:
        cause = f"{info.dtype} rounds whole numbers above {2 ** (info.nmant + 1):,}"
    else:
        cause = f"{info.dtype} has few values there"
    remedy = "Shift or scale the input, and undo that in the model."
    if info.bits < 64:
        remedy = 'Call `jax.config.update("jax_enable_x64", True)` first.'
    warnings.warn(
        f"Input {first + index} runs from about {low[index]:.12g} to {high[index]:.12g}, "
        f"and {cause}. {remedy}",
        stacklevel=2,
    )
