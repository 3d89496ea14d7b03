"""A kernel that is a product over the inputs, in their polynomials of mean 0:

    k(x, z) = Π_j (1 + Σ_m λ[j, m] p[j, m](x) p[j, m](z)) - 1.

Every k(·, z) has mean 0, so the fit's mean is its constant. Small λ favour sums of terms in few
inputs. The spectrum λ is learned by maximising the posterior under a hierarchical prior.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._numerics.arrays import AnyArray, matmul, ratio_or_zero
from .basis import Basis, Variables, mixed_rows
from .gaussian_process import LEAST_NUGGET, Position, Values, likelihood_by_entry, rprop

Spectrum = Float[np.ndarray, "dim degree"]
Table = Float[AnyArray, "dim degree samples"]

# Steps of Rprop, whose step grows fast enough to cross the whole prior in half of them.
_STEPS = 20
# If an input's λ of Legendre's polynomials sum to a tenth of those of Hermite's, each further
# degree of Hermite's is damped by another half.
_DAMPING = 10
_ORDER_OF_LEVELS = 0.3  # Levels may be categories, so their λ fall more slowly with the degree.
_CACHED_NUMBERS = 16_000  # Larger arrays are mapped afresh by the system each time, which is slow.


class ProductKernel(NamedTuple):
    spectrum: Spectrum
    nugget: float

    def table(self, basis: Basis, variables: Variables) -> Table:
        return basis.mixed_table(variables).swapaxes(0, 1)

    def factors(self, left: Table, right: Table) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few inputs at a time, with their factors of the kernel between two tables."""
        at_once = max(1, _CACHED_NUMBERS // (left.shape[2] * right.shape[2]))
        for first in range(0, len(left), at_once):
            some = slice(first, first + at_once)
            factors = matmul((self.spectrum[some, :, None] * left[some]).mT, right[some])
            factors += 1
            yield some, factors

    def between(self, left: Table, right: Table) -> Float[np.ndarray, "left right"]:
        product = np.ones((left.shape[2], right.shape[2]))
        for _, factors in self.factors(left, right):
            product *= factors[0] if len(factors) == 1 else factors.prod(0)
        return product - 1


def learn_product_kernel(basis: Basis, variables: Variables, values: Values) -> ProductKernel:
    """Find one kernel for all the `values`, each of which has its own mean and scale."""
    prior = KernelPrior(basis.is_unbounded, basis.levels > 0)
    table = np.ascontiguousarray(basis.mixed_table(variables).swapaxes(0, 1))

    def gradient(position: Position) -> Position:
        kernel, pull_back = prior.kernel_at(position)
        return pull_back(*likelihood_gradient(kernel, table, values))

    kernel, _ = prior.kernel_at(rprop(gradient, np.zeros(prior.size), _STEPS))
    return _damp_hermite(kernel, basis.is_unbounded)


class KernelPrior:
    """Maps standard normal hyperparameters to a kernel.

    A λ is about 0.08 / dim at degree 1, which expects weak interactions. It falls with the degree
    both geometrically, as for an analytic model, and as a power, as at a kink. The saturation
    shifts an unbounded input's λ from Hermite's polynomials to Legendre's. The constants below are
    the prior's standard deviations. They hardly matter from 100 points, and keep a fit to 16 points
    from overfitting.
    """

    LEVEL, DECAY, NUGGET, SATURATION = 1.2, 0.5, 8, 5
    LEVEL_OF_INPUT, DECAY_OF_INPUT, SATURATION_OF_INPUT = 1.7, 0.35, 4
    SHARED = 5  # The level, decay, power, nugget and saturation come first.

    def __init__(
        self, is_unbounded: Bool[np.ndarray, " dim"], has_levels: Bool[np.ndarray, " dim"]
    ) -> None:
        self.dim, (rows, hermite) = len(is_unbounded), mixed_rows(len(is_unbounded))
        row, is_unbounded = np.arange(rows), is_unbounded[:, None]
        is_hermite = is_unbounded & (row < hermite)
        self.size = self.SHARED + self.dim * (3 + rows)
        self.side = np.where(is_hermite, 1, -1) * is_unbounded
        """1 for Hermite's polynomials, -1 for an unbounded input's others, and 0 for the rest."""
        self.degree = row - hermite * (is_unbounded & ~is_hermite)
        self.degree = self.degree * np.where(has_levels[:, None], _ORDER_OF_LEVELS, 1)
        self.log_degree = np.log1p(self.degree) * ~is_hermite
        # Hermite's polynomials grow where no point checks them. So their λ fall as 1 / degree!, as
        # the squared coefficients of the exponential do.
        self.centre = np.log(0.08 / self.dim) - is_hermite * special.gammaln(row + 2)

    def kernel_at(
        self, position: Position
    ) -> tuple[ProductKernel, Callable[[Spectrum, float], Position]]:
        """Return the kernel, and a map from derivatives in its fields to those in `position`."""
        (level, decay, power, nugget, saturation), rest = position[:5], position[self.SHARED :]
        levels, decays, saturations = rest[: 3 * self.dim].reshape(3, self.dim, 1)
        deviations = rest[3 * self.dim :].reshape(self.dim, -1)

        fall = 1.5 * np.exp(self.DECAY * decay + self.DECAY_OF_INPUT * decays) * self.degree
        odds = self.SATURATION * saturation + self.SATURATION_OF_INPUT * saturations - 3
        log_spectrum = self.centre + self.LEVEL * level + self.LEVEL_OF_INPUT * levels + deviations
        log_spectrum -= fall + (1 + power) * self.log_degree
        log_spectrum -= abs(self.side) * np.logaddexp(0, self.side * odds)
        log_noise = self.NUGGET * nugget - 6
        spectrum, noise = np.exp(np.minimum(log_spectrum, 3)), np.exp(min(log_noise, 5))

        def pull_back(by_spectrum: Spectrum, by_nugget: float) -> Position:
            by_log = by_spectrum * spectrum * (log_spectrum < 3)
            by_level, by_decay = by_log.sum(1), -(by_log * fall).sum(1)
            by_odds = -(by_log * self.side * special.expit(self.side * odds)).sum(1)
            shared = [
                self.LEVEL * by_level.sum(),
                self.DECAY * by_decay.sum(),
                -(by_log * self.log_degree).sum(),
                self.NUGGET * by_nugget * noise * (log_noise < 5),
                self.SATURATION * by_odds.sum(),
            ]
            by_input = [
                self.LEVEL_OF_INPUT * by_level,
                self.DECAY_OF_INPUT * by_decay,
                self.SATURATION_OF_INPUT * by_odds,
            ]
            return np.concatenate([shared, *by_input, by_log.ravel()])

        return ProductKernel(spectrum, LEAST_NUGGET + noise), pull_back


def likelihood_gradient(
    kernel: ProductKernel, table: Table, values: Values
) -> tuple[Spectrum, float]:
    """Differentiate the log-likelihood in the spectrum and in the nugget."""
    count = table.shape[2]
    factors, product = [*kernel.factors(table, table)], np.ones((count, count))
    for _, some in factors:
        product *= some[0] if len(some) == 1 else some.prod(0)
    by_entry, by_nugget = likelihood_by_entry(product - 1, kernel.nugget, values)
    by_entry *= product
    by_spectrum = np.empty_like(kernel.spectrum)
    for inputs, some in factors:
        by_factor = np.divide(by_entry, some, out=some)
        by_spectrum[inputs] = np.vecdot(table[inputs] @ by_factor, table[inputs])
    return by_spectrum, by_nugget


def _damp_hermite(kernel: ProductKernel, is_unbounded: Bool[np.ndarray, " dim"]) -> ProductKernel:
    """Damp Hermite's higher degrees where Legendre's are needed too.

    Such a model is rough, so they would only fit its outermost points, and swing beyond them.
    """
    rows, hermite = mixed_rows(len(is_unbounded))
    of_hermite = kernel.spectrum[:, :hermite].sum(1)
    of_legendre = kernel.spectrum[:, hermite:].sum(1)
    damping = 1 + _DAMPING * is_unbounded * ratio_or_zero(of_legendre, of_hermite)
    powers = np.arange(rows) * (np.arange(rows) < hermite)
    return kernel._replace(spectrum=kernel.spectrum / damping[:, None] ** powers)
