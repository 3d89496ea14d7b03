"""A Gaussian process whose kernel is a product over the inputs, in their polynomials of mean 0:

    k(x, z) = Π_j (1 + Σ_m λ[j, m] p[j, m](x) p[j, m](z)) - 1.

Every k(·, z) has mean 0, so the fit's mean is its constant. Small λ favour sums of terms in few
inputs. The spectrum λ is learned by maximising the posterior under a hierarchical prior.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._numerics.scaling import ratio_or_zero
from .._sampling.sample import Sample
from .basis import Basis, Points, mixed_rows
from .posterior import LEAST_NUGGET, Matrix, Position, inverse_root, rprop

Spectrum = Float[np.ndarray, "dim degree"]
Table = Float[np.ndarray, "dim degree samples"]
Values = Float[np.ndarray, "outputs samples"]

MAX_TUNING_POINTS = 256
"""The kernel is learned on so many. More would cost far more time than they gain."""

_STEPS = 20  # Of Rprop. Its step grows fast enough to cross the whole prior in half of them.
_DAMPING = 10  # A tenth as much of Legendre's polynomials halves each further degree of Hermite's.
_NUGGET_FACTORS = (1.0, 30.0, 1e3, 3e4)
_ROUNDING_STEPS = 4  # The most that a sum over pairs of weights was seen to lose, in floats.
_CACHED_NUMBERS = 16_000  # Larger arrays are mapped afresh by the system each time, which is slow.


class Kernel(NamedTuple):
    spectrum: Spectrum
    nugget: float
    """The variance of the noise, as a share of the kernel's."""

    def factors(self, left: Table, right: Table) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few inputs at a time, with their factors of the kernel between two tables."""
        at_once = max(1, _CACHED_NUMBERS // (left.shape[2] * right.shape[2]))
        for first in range(0, len(left), at_once):
            some = slice(first, first + at_once)
            factors = (self.spectrum[some, :, None] * left[some]).mT @ right[some]
            factors += 1
            yield some, factors

    def between(self, left: Table, right: Table) -> Float[np.ndarray, "left right"]:
        product = np.ones((left.shape[2], right.shape[2]))
        for _, factors in self.factors(left, right):
            for factor in factors:
                product *= factor
        return product - 1

    def precision_root(self, gram: Matrix) -> Matrix:
        """Return R, such that RᵀR is the inverse covariance, less an unknown constant."""
        root = inverse_root(gram, self.nugget * gram.trace() / len(gram))
        constant = root.sum(1)
        return root - np.outer(constant, constant @ root / (constant @ constant))


class Process(NamedTuple):
    kernel: Kernel
    centres: Table
    coefficients: Float[np.ndarray, "outputs centres"]

    def features(self, basis: Basis, points: Points) -> Float[np.ndarray, "centres samples"]:
        return self.kernel.between(self.centres, table_of(basis, points))

    def training_weights(
        self, basis: Basis, sample: Sample, functional: Float[np.ndarray, " centres"]
    ) -> Float[np.ndarray, " samples"]:
        """Write `coefficients @ functional` as a weighted sum of the training values."""
        root = self.kernel.precision_root(self.kernel.between(self.centres, self.centres))
        return root @ functional @ root


def table_of(basis: Basis, points: Points) -> Table:
    return basis.mixed_table(points).swapaxes(0, 1)


def fit_process(
    basis: Basis, sample: Sample, sketch: Values, for_variances: bool
) -> tuple[Process, Values]:
    """Return too each point's residual when it is left out. The `sketch` chooses the kernel.

    A variance multiplies the coefficients in pairs. Those of a close fit are huge, and then
    rounding spoils that sum. So a fit `for_variances` counts it as a residual, and gives each
    output the nugget with the least of both.
    """
    table, few = table_of(basis, sample.points), slice(MAX_TUNING_POINTS)
    kernel = learn_kernel(table[..., few], sketch[:, few], basis.is_unbounded)
    gram = kernel.between(table, table)

    def solve(nugget_factor: float) -> tuple[Values, Values]:
        root = kernel._replace(nugget=nugget_factor * kernel.nugget).precision_root(gram)
        coefficients = sample.values @ root.T @ root
        return coefficients, ratio_or_zero(coefficients, (root**2).sum(0))

    if not for_variances:
        coefficients, residuals = solve(1.0)
        return Process(kernel, table, coefficients), residuals
    coefficients, residuals = map(np.stack, zip(*map(solve, _NUGGET_FACTORS), strict=True))
    sizes = ((gram.trace() / len(gram) * coefficients) ** 2).sum(2, keepdims=True)
    residuals = np.sqrt(residuals**2 + _ROUNDING_STEPS * np.finfo(float).eps * sizes)
    errors = np.nan_to_num((residuals**2).sum(2), nan=np.inf)
    best = errors.argmin(0), np.arange(len(sample.values))
    return Process(kernel, table, coefficients[best]), residuals[best]


def learn_kernel(table: Table, values: Values, is_unbounded: Bool[np.ndarray, " dim"]) -> Kernel:
    """Find one kernel for all the `values`, each of which has its own mean and scale."""
    prior, table = Prior(is_unbounded), np.ascontiguousarray(table)

    def slope(position: Position) -> Position:
        kernel, pull_back = prior.kernel_at(position)
        return pull_back(*likelihood_slope(kernel, table, values))

    kernel, _ = prior.kernel_at(rprop(slope, np.zeros(prior.size), _STEPS))
    return _tamed(kernel, is_unbounded)


class Prior:
    """Maps standard normal numbers to a kernel.

    A λ is about 0.08 / dim at degree 1, which expects weak interactions. It falls with the degree
    both geometrically, as for an analytic model, and as a power, as at a kink. The saturation
    shifts an unbounded input's share from Hermite's polynomials to Legendre's. The widths below
    hardly matter from 100 points, and keep 16 from being overfitted.
    """

    LEVEL, DECAY, NUGGET, SATURATION = 1.2, 0.5, 8, 5
    LEVEL_OF_INPUT, DECAY_OF_INPUT, SATURATION_OF_INPUT = 1.7, 0.35, 4
    SHARED = 5  # The level, decay, power, nugget and saturation come first.

    def __init__(self, is_unbounded: Bool[np.ndarray, " dim"]) -> None:
        self.dim, (rows, hermite) = len(is_unbounded), mixed_rows(len(is_unbounded))
        row, is_unbounded = np.arange(rows), is_unbounded[:, None]
        is_hermite = is_unbounded & (row < hermite)
        self.size = self.SHARED + self.dim * (3 + rows)
        self.side = np.where(is_hermite, 1, -1) * is_unbounded
        self.degree = row - hermite * (is_unbounded & ~is_hermite)
        self.log_degree = np.log1p(self.degree) * ~is_hermite
        # Hermite's polynomials grow where no point checks them, so their λ fall as those of exp do.
        self.centre = np.log(0.08 / self.dim) - is_hermite * special.gammaln(row + 2)

    def kernel_at(self, position: Position) -> tuple[Kernel, Callable[[Spectrum, float], Position]]:
        """Return too the map from slopes in the kernel's two fields to those in `position`."""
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

        return Kernel(spectrum, LEAST_NUGGET + noise), pull_back


def likelihood_slope(kernel: Kernel, table: Table, values: Values) -> tuple[Spectrum, float]:
    """Differentiate the restricted log-likelihood, averaged over the outputs that vary."""
    count = table.shape[2]
    factors, product = [*kernel.factors(table, table)], np.ones((count, count))
    for _, some in factors:
        product *= some[0] if len(some) == 1 else some.prod(0)
    gram = product - 1
    root = kernel.precision_root(gram)
    whitened = values @ root.T
    misfit = (whitened**2).sum(1, keepdims=True)
    weights = whitened * np.sqrt(ratio_or_zero(count - 1, misfit * (misfit > 0).sum())) @ root

    by_entry = (weights.T @ weights - root.T @ root) / 2
    by_noise = by_entry.trace()
    by_entry.flat[:: count + 1] += kernel.nugget * by_noise / count
    by_entry *= product
    by_spectrum = np.empty_like(kernel.spectrum)
    for inputs, some in factors:
        by_factor = np.divide(by_entry, some, out=some)
        by_spectrum[inputs] = np.vecdot(table[inputs] @ by_factor, table[inputs])
    return by_spectrum, by_noise * gram.trace() / count


def _tamed(kernel: Kernel, is_unbounded: Bool[np.ndarray, " dim"]) -> Kernel:
    """Damp Hermite's higher degrees where Legendre's are needed too.

    Such a model is rough, so they would only fit its outermost points, and swing beyond them.
    """
    rows, hermite = mixed_rows(len(is_unbounded))
    growing, level = kernel.spectrum[:, :hermite].sum(1), kernel.spectrum[:, hermite:].sum(1)
    damping = 1 + _DAMPING * is_unbounded * ratio_or_zero(level, growing)
    powers = np.arange(rows) * (np.arange(rows) < hermite)
    return kernel._replace(spectrum=kernel.spectrum / damping[:, None] ** powers)
