"""Matérn's kernel of smoothness 5/2, with a length scale for each input.

It follows local bumps, which polynomials do not. The mean of its fit has no closed form.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import AnyArray, matmul, namespace
from .basis import Basis, Variables
from .gaussian_process import LEAST_NUGGET, Position, Values, likelihood_by_entry, rprop

Table = Float[AnyArray, "dim samples"]

_STEPS = 14  # Steps of Rprop: enough to reach a rate 10,000 times under the usual one.
_USUAL_DISTANCE = 1.1  # With the usual rates, two random points then have a correlation of 0.7.
_SHARED_WIDTH, _OWN_WIDTH, _NUGGET_WIDTH, _USUAL_LOG_NUGGET = 0.7, 1.5, 6, -9
"""The prior's standard deviations for the log rates and the log nugget, and the latter's mean."""


class Matern(NamedTuple):
    rates: Float[np.ndarray, " dim"]
    """The inverse length scales, for inputs of variance 1."""
    nugget: float

    def table(self, basis: Basis, variables: Variables) -> Table:
        return self.rates[:, None] * basis.table(variables, 1)[0]

    def between(self, left: Table, right: Table) -> Float[AnyArray, "left right"]:
        distance = _distances(left, right)
        return (1 + distance * (1 + distance / 3)) * namespace(distance).exp(-distance)


def learn_matern(basis: Basis, variables: Variables, values: Values) -> Matern:
    """Find one kernel for all the `values`, each of which has its own mean and scale."""
    standardised = basis.table(variables, 1)[0]

    def kernel_at(position: Position) -> Matern:
        (shared, noise), own = position[:2], position[2:]
        rates = _USUAL_DISTANCE * np.exp(_SHARED_WIDTH * shared + _OWN_WIDTH * own)
        nugget = np.exp(min(_USUAL_LOG_NUGGET + _NUGGET_WIDTH * noise, 2))
        return Matern(rates / basis.dim**0.5, LEAST_NUGGET + nugget)

    def gradient(position: Position) -> Position:
        kernel = kernel_at(position)
        by_rate, by_nugget = likelihood_gradient(kernel, standardised, values)
        shared = _SHARED_WIDTH * by_rate.sum(), _NUGGET_WIDTH * by_nugget
        return np.concatenate([shared, _OWN_WIDTH * by_rate])

    return kernel_at(rprop(gradient, np.zeros(2 + basis.dim), _STEPS))


def likelihood_gradient(
    kernel: Matern, standardised: Table, values: Values
) -> tuple[Float[np.ndarray, " dim"], float]:
    """Differentiate the log-likelihood in the logarithms of the rates and of the nugget."""
    table = kernel.rates[:, None] * standardised
    distance = _distances(table, table)
    decay = np.exp(-distance) / 3
    gram = (3 + distance * (3 + distance)) * decay
    by_entry, by_nugget = likelihood_by_entry(gram, kernel.nugget, values)
    by_entry *= (1 + distance) * decay
    by_rate = 2 * (np.vecdot(table @ by_entry, table) - table**2 @ by_entry.sum(1))
    return by_rate, kernel.nugget * by_nugget


def _distances(left: Table, right: Table) -> Float[AnyArray, "left right"]:
    xp = namespace(left, right)
    squares = matmul(-2 * left.T, right) + (left**2).sum(0)[:, None] + (right**2).sum(0)[None]
    # The floor keeps the root's derivative finite at a centre.
    return xp.sqrt(xp.maximum(squares, 1e-30))
