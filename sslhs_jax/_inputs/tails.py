"""Where the inputs' tails run out of floats, as far as their quantiles show."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from .._numerics.arrays import AnyArray, namespace
from .scores import REACH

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
