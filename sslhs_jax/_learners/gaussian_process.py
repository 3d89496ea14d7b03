"""A Gaussian process whose kernel is a product over the inputs, in their polynomials of mean 0:

    k(x, z) = Π_j (1 + Σ_m λ[j, m] p[j, m](x) p[j, m](z)) - 1.

Every k(·, z) has mean 0, so the fit's mean is its constant. Small λ favour sums of terms in few
inputs. The spectrum λ is learned by maximising the posterior under a hierarchical prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero
from .basis import Table, mixed_rows

Spectrum = Float[Array, "degree dim"]
Values = Float[Array, "outputs samples"]
Mask = Bool[Array, " samples"]

_STEPS = 20  # Of Rprop. Its step grows fast enough to cross the whole prior in half of them.
_FIRST_STEP, _LONGEST_STEP, _SPEED_UP, _SLOW_DOWN = 0.25, 0.8, 1.3, 0.5
_DAMPING = 10  # A tenth as much of Legendre's polynomials halves each further degree of Hermite's.
_NUGGET_EXPONENT = 0.7  # The least nugget is this power of the floats' precision.
_NUGGET_FACTORS = (1.0, 30.0, 1e3, 3e4)
_ROUNDING_STEPS = 4  # The most that a sum over pairs of weights was seen to lose, in floats.
_RETRIES = 3  # Of a factorisation that fails, each with a nugget 100 times as large.


class Kernel(NamedTuple):
    spectrum: Spectrum
    nugget: Float[Array, ""]
    """The variance of the noise, as a share of the kernel's."""

    def between(self, left: Table, right: Table) -> Float[Array, "left right"]:
        def times_input(product: Array, of_input: tuple[Array, ...]) -> tuple[Array, None]:
            factor = _factor(*of_input)
            return product + factor + product * factor, None  # Without the 1, small λ keep digits.

        start = jnp.zeros((left.shape[2], right.shape[2]))
        return lax.scan(times_input, start, self.by_input(left, right))[0]

    def by_input(self, *tables: Table) -> tuple[Array, ...]:
        return self.spectrum.T, *(each.swapaxes(0, 1) for each in tables)

    def solve(self, table: Table, mask: Mask, values: Values) -> tuple[Values, Values]:
        """Return the weight of each point's kernel, and its residual when it is left out."""
        root = _precision_root(self.between(table, table), self.nugget, mask)
        weights = matmul(matmul(values, root.T), root)
        return weights, ratio_or_zero(weights, (root**2).sum(0)[None])

    def solve_for_squares(self, table: Table, mask: Mask, values: Values) -> tuple[Values, Values]:
        """The same, for weights that will be multiplied in pairs, as in a variance.

        Those of a close fit are huge, and then rounding spoils that sum. It counts as a residual,
        and each output gets the nugget with the least of both.
        """
        size = _size(self.between(table, table), mask)

        def with_nugget(factor: Float[Array, ""]) -> tuple[Values, Values]:
            weights, misses = self._replace(nugget=factor * self.nugget).solve(table, mask, values)
            rounding = jnp.finfo(size.dtype).eps * ((size * weights) ** 2).sum(1, keepdims=True)
            return weights, jnp.sqrt(misses**2 + _ROUNDING_STEPS * rounding) * mask[None]

        weights, residuals = lax.map(with_nugget, jnp.array(_NUGGET_FACTORS))
        best = jnp.nan_to_num((residuals**2).sum(2), nan=jnp.inf).argmin(0), jnp.arange(len(values))
        return weights[best], residuals[best]


class _Hyperparameters(NamedTuple):
    """Each is standard normal under the prior."""

    level: Float[Array, ""]
    decay: Float[Array, ""]
    power: Float[Array, ""]
    nugget: Float[Array, ""]
    saturation: Float[Array, ""]
    level_of_input: Float[Array, " dim"]
    saturation_of_input: Float[Array, " dim"]
    decay_of_input: Float[Array, " dim"]
    deviation: Spectrum

    def kernel(self, is_unbounded: Bool[Array, " dim"]) -> Kernel:
        """The prior. Its widths hardly matter from 100 points, and keep 16 from being overfitted.

        A λ is about 0.08 / dim at degree 1, which expects weak interactions. It falls with the
        degree both geometrically, as for an analytic model, and as a power, as at a kink. The
        saturation shifts an unbounded input's share from Hermite's polynomials to Legendre's.
        """
        dim = len(is_unbounded)
        rows, hermite = mixed_rows(dim)
        row = jnp.arange(rows, dtype=float)[:, None]
        is_hermite = is_unbounded[None] & (row < hermite)
        above_first = row - jnp.where(is_unbounded[None] & ~is_hermite, hermite, 0)
        level = jnp.log(0.08 / dim) + 1.2 * self.level + 1.7 * self.level_of_input
        decay = 1.5 * jnp.exp(0.5 * self.decay + 0.35 * self.decay_of_input)[None]
        # Hermite's polynomials grow where no point checks them, so their λ fall as those of exp do.
        by_power, by_factorial = (1 + self.power) * jnp.log1p(above_first), lax.lgamma(row + 2)
        fall = decay * above_first + jnp.where(is_hermite, by_factorial, by_power)
        log_odds = (5 * self.saturation + 4 * self.saturation_of_input - 3)[None]
        fall += is_unbounded[None] * jax.nn.softplus(jnp.where(is_hermite, log_odds, -log_odds))
        spectrum = jnp.exp(jnp.minimum(level[None] - fall + self.deviation, 3))
        return Kernel(spectrum, least_nugget() + jnp.exp(jnp.minimum(8 * self.nugget - 6, 5)))


def learn_kernel(
    table: Table, mask: Mask, values: Values, is_unbounded: Bool[Array, " dim"]
) -> Kernel:
    """Find one kernel for all the `values`, each of which has its own mean and scale."""
    shapes = [()] * 5 + [len(is_unbounded)] * 3 + [table.shape[:2]]
    start, unflatten = ravel_pytree(_Hyperparameters(*map(jnp.zeros, shapes)))

    def kernel_at(position: Array) -> Kernel:
        return unflatten(position).kernel(is_unbounded)

    def likelihood_slope(position: Array) -> Array:
        kernel, pull_back = jax.vjp(kernel_at, position)
        return pull_back(_likelihood_slope(kernel, table, mask, values))[0]

    return _tamed(kernel_at(rprop(likelihood_slope, start, _STEPS)), is_unbounded)


def _tamed(kernel: Kernel, is_unbounded: Bool[Array, " dim"]) -> Kernel:
    """Damp Hermite's higher degrees where Legendre's are needed too.

    Such a model is rough, so they would only fit its outermost points, and swing beyond them.
    """
    rows, hermite = mixed_rows(len(is_unbounded))
    growing, level = kernel.spectrum[:hermite].sum(0), kernel.spectrum[hermite:].sum(0)
    damping = 1 + _DAMPING * is_unbounded * ratio_or_zero(level, growing)
    powers = jnp.arange(rows, dtype=float) * (jnp.arange(rows) < hermite)
    return kernel._replace(spectrum=kernel.spectrum * damping[None] ** -powers[:, None])


def rprop(
    likelihood_slope: Callable[[Array], Array], start: Float[Array, " parameters"], steps: int
) -> Float[Array, " parameters"]:
    """Climb the posterior of parameters that are standard normal under their prior.

    Rprop needs no line search, so a batch of runs takes its steps together.
    """

    def climb(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position, step, last_sign = state
        sign = jnp.sign(jnp.nan_to_num(likelihood_slope(position) - position))
        turn = sign * last_sign
        step *= jnp.where(turn > 0, _SPEED_UP, jnp.where(turn < 0, _SLOW_DOWN, 1))
        step, sign = jnp.minimum(step, _LONGEST_STEP), jnp.where(turn < 0, 0, sign)
        return position + sign * step, step, sign

    state = (start, jnp.full_like(start, _FIRST_STEP), jnp.zeros_like(start))
    return lax.fori_loop(0, steps, climb, state)[0]


def least_nugget() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** _NUGGET_EXPONENT


def inverse_root(
    gram: Float[Array, "samples samples"], noise: Float[Array, "#samples"], mask: Mask
) -> Float[Array, "samples samples"]:
    """Return R, such that RᵀR is the inverse of the covariance, and 0 on padding."""
    gram = jnp.where(mask[:, None] & mask[None], gram, 0)

    def factorise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, _ = state
        diagonal = jnp.where(mask, noise * 100.0 ** tries.astype(float), 1)
        return tries + 1, lax.linalg.cholesky(gram + jnp.diag(diagonal), symmetrize_input=False)

    def must_retry(state: tuple[Array, Array]) -> Bool[Array, ""]:
        return (state[0] <= _RETRIES) & jnp.isnan(state[1][-1, -1])

    factor = lax.while_loop(must_retry, factorise, (jnp.int32(0), gram * jnp.nan))[1]
    return solve_triangular(factor, jnp.diag(mask.astype(float)), lower=True)


def _likelihood_slope(kernel: Kernel, table: Table, mask: Mask, values: Values) -> Kernel:
    """Differentiate the restricted likelihood by hand: JAX would store a matrix for each input."""
    gram, count = kernel.between(table, table), mask.sum(dtype=float)
    root = _precision_root(gram, kernel.nugget, mask)
    whitened = matmul(values, root.T)
    misfit = (whitened**2).sum(1, keepdims=True)
    weights = matmul(whitened * jnp.sqrt(ratio_or_zero(count - 1, misfit)), root)
    by_entry = ratio_or_zero(matmul(weights.T, weights), (misfit > 0).sum(dtype=float))
    by_entry = (by_entry - matmul(root.T, root)) / 2
    by_noise = jnp.trace(by_entry)
    by_entry = (by_entry + jnp.diag(mask * kernel.nugget * by_noise / count)) * (1 + gram)

    def of_input(arrays: tuple[Array, Array]) -> Float[Array, " degree"]:
        spectrum, polynomials = arrays
        factor = 1 + _factor(spectrum, polynomials, polynomials)
        by_factor = by_entry / jnp.where(factor == 0, 1, factor)
        return (matmul(polynomials, by_factor) * polynomials).sum(1)

    return Kernel(lax.map(of_input, kernel.by_input(table)).T, by_noise * _size(gram, mask))


def _precision_root(
    gram: Float[Array, "samples samples"], nugget: Float[Array, ""], mask: Mask
) -> Float[Array, "samples samples"]:
    """Return R, such that RᵀR is the inverse covariance, with an unknown constant projected out."""
    root = inverse_root(gram, _size(gram, mask) * nugget, mask)
    constant = matmul(root, mask.astype(float))
    return root - jnp.outer(constant, ratio_or_zero(matmul(constant, root), (constant**2).sum()))


def _size(gram: Float[Array, "samples samples"], mask: Mask) -> Float[Array, ""]:
    return jnp.diag(gram).sum(where=mask) / mask.sum(dtype=float)


def _factor(
    spectrum: Float[Array, " degree"],
    left: Float[Array, "degree left"],
    right: Float[Array, "degree right"],
) -> Float[Array, "left right"]:
    return matmul((spectrum[:, None] * left).T, right)
