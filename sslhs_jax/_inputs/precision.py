"""Where the run's precision cannot tell an input's values apart."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._numerics.arrays import AnyArray, namespace
from .names import Place
from .scores import REACH

# Where the inputs' tails run out of floats, as far as their quantiles show.

_BULK_SCORES = (0.5, 0.502, 1.3, 1.302)
_TAIL_SCORES = np.arange(3.3, REACH + 0.25, 0.1)
STALL_SCORES = np.outer([-1, 1], [*_BULK_SCORES, *_TAIL_SCORES]).ravel()


def rounded_tails(quantiles: Float[AnyArray, "scores dim"]) -> Float[AnyArray, "2 dim"]:
    """Return the probability that rounding may misplace, at each input's lower and upper end.

    `quantiles` are the inputs at the `STALL_SCORES`.
    """
    xp, bulk = namespace(quantiles), len(_BULK_SCORES)
    stalls = xp.diff(quantiles.reshape(2, -1, quantiles.shape[1]), axis=1) == 0
    # An input that stalls so soon has atoms, and rounding is not the cause.
    has_atoms = stalls[:, : bulk + 1 : 2].any(1)
    tails = xp.where(stalls[:, bulk:], ndtr(-_TAIL_SCORES[:-1])[None, :, None], 0)
    return xp.where(has_atoms, 0, tails.max(1) / 2)


# A warning for inputs whose values the run's precision cannot tell apart.

_LEAST_STEPS = 100


def warn_if_unresolved(first: Place, low: Any, high: Any, whole: Any = False) -> None:
    """Most values of the inputs from `first` on lie between `low` and `high`."""
    info = np.finfo(jnp.result_type(float))
    low, high, whole = np.broadcast_arrays(*np.atleast_1d(low, high, whole))
    size, width = np.maximum(np.abs(low), np.abs(high)), high - low
    step = np.maximum(float(info.eps) * size, float(info.tiny))
    rounded = whole & (size > 2.0 ** (info.nmant + 1))
    coarse = ~whole & (width > 0) & (width < _LEAST_STEPS * step)
    if not (rounded | coarse).any():
        return
    place = np.argmax(rounded | coarse)
    if rounded[place]:
        cause = f"{info.dtype} rounds whole numbers above {2 ** (info.nmant + 1):,}"
    else:
        cause = f"{info.dtype} has few values there"
    remedy = "Shift or scale the input, and undo that in the model."
    if info.bits < 64:
        remedy = 'Call `jax.config.update("jax_enable_x64", True)` first.'
    warnings.warn(
        f"Input {first + place} runs from about {low[place]:.12g} to {high[place]:.12g}, "
        f"and {cause}. {remedy}",
        stacklevel=2,
    )
