"""The one form in which every other library's distribution is vetted and repaired."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import namespace

Rows = Float[np.ndarray | Array, "count dim"]
Function = Callable[[Any], Rows]
"""A map of `Rows`, which are NumPy arrays on the host and JAX arrays in a traced program."""

LIBRARY_LOCK = threading.RLock()
"""Held while another library computes, since libraries keep caches and callbacks run in threads."""


class Unusable(ValueError):
    """A distribution can be neither trusted nor repaired. The message is the cause."""


@contextlib.contextmanager
def naming(name: str, remedy: str) -> Iterator[None]:
    """Turn `Unusable` into a `ValueError` that names the input and gives a remedy."""
    try:
        yield
    except Unusable as cause:
        raise ValueError(f"{name} cannot be sampled: {cause}. {remedy}") from None


def quietly() -> np.errstate:
    """Silence NumPy's floating-point warnings, since vetting goes where formulas overflow.

    NumPy's setting belongs to one thread. Python's warning filters do not, so they are left alone.
    """
    return np.errstate(all="ignore")


@dataclasses.dataclass(frozen=True)
class View:
    """The functions and bounds that a distribution offers. Any may be missing or wrong.

    Each function maps every column on its own, unless the inputs are dependent.
    """

    dim: int
    quantile: Function = lambda ranks: ranks * np.nan
    cdf: Function | None = None
    density: Function | None = None
    """The density, or the probability mass function if the values are whole numbers."""
    mean: Callable[[], Any] = lambda: np.nan
    low: Any = -np.inf
    high: Any = np.inf
    whole: Any = False
    """Whether the values are whole numbers, for all inputs or for each."""
    grain: float = 0.0
    """The greatest distance between a discrete value and the step that `cdf` takes for it."""
    atoms: bool = False
    """Whether single values have a mass that `density` leaves out."""
    inverts_cdf: bool = False
    """Whether `quantile` is made from `cdf`, so that their agreement proves little."""
    independent: bool = True
    """If not, `quantile` and `cdf` are conditional on the other inputs (Rosenblatt's map)."""

    def rank(self, points: Rows) -> Rows:
        """Evaluate `cdf`, but give 0 or 1 outside the support, where many formulas are wrong."""
        assert self.cdf is not None
        xp = namespace(points)
        low, high = as_row(self.low), as_row(self.high)
        inside = xp.clip(self.cdf(xp.clip(points, low, high)), 0, 1)
        return xp.where(points < low, 0, xp.where(points >= high, 1, inside))

    def column(self, index: int) -> "View":
        """Return the view of one independent input, to build a table from."""

        def pick(values: Any) -> Any:
            return np.broadcast_to(values, self.dim)[index]

        def narrow(function: Function | None) -> Function | None:
            if function is None:
                return None
            return lambda points: function(np.repeat(points, self.dim, 1))[:, [index]]

        return View(
            1,
            cdf=narrow(self.cdf),
            density=narrow(self.density),
            mean=lambda: pick(self.mean()),
            low=pick(self.low),
            high=pick(self.high),
            whole=pick(self.whole),
            grain=self.grain,
            atoms=self.atoms,
        )

    def stated_mean(self) -> Float[np.ndarray, " dim"]:
        """Return the mean, or NaN if there is none to be had."""
        try:
            return np.broadcast_to(self.mean(), self.dim) * 1.0
        except Exception:  # Each library raises its own error for a missing mean.
            return np.full(self.dim, np.nan)


def as_row(values: Any) -> Rows:
    return namespace(values).reshape(values, (1, -1))
