"""Notice outputs that single precision cannot hold. Studies keep them in double precision."""

import warnings

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

REMEDY = (
    'Start again after `jax.config.update("jax_enable_x64", True)`, or shift and scale the output '
    "to be of order 1."
)

_SINGLE = np.finfo(np.float32)
_HARMLESS_ROUNDING = 0.01
"""Rounding by up to this fraction of an output's range draws no warning."""
_NOISE = 1e-12
"""A relative range below this is the rounding of a constant in double precision."""


def overflows(rows: Float[np.ndarray, "count outputs"]) -> Bool[np.ndarray, " count"]:
    """Tell which rows are finite, but not in the precision of the run."""
    largest = np.finfo(jax.dtypes.canonicalize_dtype(float)).max
    return np.isfinite(rows).all(1) & (np.abs(rows) > largest).any(1)


def warn_of_overflow(rows: Float[np.ndarray, "count outputs"]) -> None:
    """Warn before a substitute replaces values that are finite, but too large for float32."""
    if overflows(rows).any():
        _warn("Finite outputs count as failed runs, since they are infinite")


def warn_of_loss(values: PyTree, mean: PyTree, stderr: PyTree) -> bool:
    """Say what float32 did to the estimate of any output. Return whether it did harm."""
    estimates = zip(jax.tree.leaves(mean), jax.tree.leaves(stderr), strict=True)
    for (path, told), estimate in zip(jax.tree.leaves_with_path(values), estimates, strict=True):
        told = told.reshape(len(told), -1)
        means, errors = (np.abs(each).reshape(-1, told.shape[1]).min(0) for each in estimate)
        size, spread = np.abs(told).max(0), np.abs(told - told[0]).max(0)
        varies = spread > _NOISE * size
        # XLA takes every number below `tiny` for 0.
        vanished = (means < _SINGLE.tiny) | (varies & (errors < _SINGLE.tiny))
        is_too_small = (size > 0) & (size < _SINGLE.tiny / _SINGLE.eps) & vanished
        rounding = np.abs(told - told.astype(np.complex64)).max(0)
        is_blurred = varies & (rounding > _HARMLESS_ROUNDING * spread)
        if (is_too_small | is_blurred).any():
            first = (is_too_small | is_blurred).argmax()
            name = f"output{jax.tree_util.keystr(path)}" + f".flat[{first}]" * (told.shape[1] > 1)
            if is_too_small[first]:
                _warn(f"The {name} is at most {size[first]:.2g}, so its mean or error became 0")
            else:
                _warn(
                    f"The {name} varies by only {spread[first]:.2g} around {size[first]:.2g}, so "
                    "rounding hides its spread"
                )
            return True
    return False


def _warn(loss: str) -> None:
    warnings.warn(f"{loss} in float32. {REMEDY}", RuntimeWarning, stacklevel=4)
