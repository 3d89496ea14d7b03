"""A warning for inputs whose values the run's precision cannot tell apart."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from .names import Place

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
