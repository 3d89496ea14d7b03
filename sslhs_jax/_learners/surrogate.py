"""A blend of a Gaussian process and a sparse polynomial, by their errors on unseen points.

Once the kernel and the terms are chosen it is linear in the values, so all outputs share the work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.sample import Sample
from .._workarounds.batching import only_if
from .basis import Basis, mixed_rows
from .gaussian_process import Kernel, learn_kernel
from .sparse_polynomial import FACTORS, Terms, select_terms, term_capacity

MAX_SAMPLES = 4_096

Values = Float[Array, "outputs samples"]
ByOutput = Float[Array, " outputs"]

# The process wins on few points, and its cost grows as their cube, and with each input.
_MAX_CENTRES, _MAX_PROCESS_DIM = 1_024, 128
_MAX_TUNING_POINTS = 256
_LEAST_POLYNOMIAL_POINTS = 96


class Surrogate(NamedTuple):
    """It approximates the model by `constant + scale * shape`, where `shape` has mean 0."""

    kernel: Kernel
    centres: Float[Array, "centres dim"]
    kernel_weights: Float[Array, "outputs centres"]
    terms: Terms
    coefficients: Float[Array, "outputs terms"]
    blend: Float[Array, "2 outputs"]
    """The shares of the process and the polynomial. A poor fit has less than 1 in all."""
    constant: ByOutput
    scale: ByOutput
    """The model's standard deviation."""
    unexplained: ByOutput
    """The share of the variance that it leaves, on points that it has not seen."""
    worst_miss: ByOutput
    """Its largest error on such a point, in units of `scale`."""

    @staticmethod
    def blank(basis: Basis, outputs: int, capacities: tuple[int, ...]) -> "Surrogate":
        """Return 0, with room for a fit to a sample of any of these capacities."""
        dim = len(basis.is_unbounded)
        centres = max((size for size in capacities if _has_process(size, dim)), default=0)
        terms = max((term_capacity(n) for n in capacities if _has_polynomial(n, dim)), default=0)
        return Surrogate(
            Kernel(jnp.zeros((mixed_rows(dim)[0], dim)), jnp.zeros(())),
            jnp.full((centres, dim), 0.5, float),
            jnp.zeros((outputs, centres)),
            Terms(jnp.zeros((terms, FACTORS), jnp.int32)),
            jnp.zeros((outputs, terms)),
            jnp.zeros((2, outputs)),
            *jnp.zeros((4, outputs)),
        )

    def for_outputs(self, chosen: Int[Array, " outputs"]) -> "Surrogate":
        by_output = (
            "kernel_weights",
            "coefficients",
            "constant",
            "scale",
            "unexplained",
            "worst_miss",
        )
        fields = {name: getattr(self, name)[chosen] for name in by_output}
        return self._replace(blend=self.blend[:, chosen], **fields)

    def shape(self, basis: Basis, points: Float[Array, "samples dim"]) -> Values:
        total = jnp.zeros((len(self.scale), len(points)))
        for learner, weights in enumerate((self.kernel_weights, self.coefficients)):

            def part(points: Array, learner: int = learner, weights: Array = weights) -> Values:
                features = self.features(basis, points, learner)
                return self.blend[learner][:, None] * matmul(weights, features)

            if weights.size:
                total += only_if(self.blend[learner].any(), part, points, jnp.zeros_like(total))
        return total

    def features(
        self, basis: Basis, points: Float[Array, "samples dim"], learner: int
    ) -> Float[Array, "features samples"]:
        if learner == 0:
            return self.kernel.between(basis.mixed_table(self.centres), basis.mixed_table(points))
        return self.terms.at(basis.table(points))

    def training_weights(
        self, basis: Basis, sample: Sample, learner: int, functional: Float[Array, " features"]
    ) -> Float[Array, " samples"]:
        """Write a sum over one learner's features as a weighted sum of its training values."""
        solver, size = (self.terms, len(sample.mask)) if learner else (self.kernel, len(functional))
        table = (basis.table if learner else basis.mixed_table)(sample.points[:size])
        use = (sample.weights if learner else sample.mask)[:size]

        def total(values: Float[Array, " samples"]) -> Float[Array, ""]:
            return matmul(solver.solve(table, use, values[None, :size])[0][0], functional)

        return jax.grad(total)(jnp.zeros_like(sample.weights))


def fit_for_variances(basis: Basis, sample: Sample) -> Surrogate:
    """Fit one whose variance, and the parts of that, can be read off."""
    return fit_with_residuals(basis, sample, Kernel.solve_for_squares)[0]


def fit_with_residuals(
    basis: Basis, sample: Sample, solve: Callable[..., tuple[Values, Values]] = Kernel.solve
) -> tuple[Surrogate, Values]:
    """Fit a sample whose padding comes last, and whose first points cover the cube.

    A residual is that of the better learner when the point is left out, in units of `scale`.
    """
    capacity, dim = sample.points.shape
    sample, mean, scale = sample.standardised()
    mask, sketch = sample.mask, sample.sketch().values
    fit = Surrogate.blank(basis, len(scale), (capacity,))
    few, tuning = sample.first(_MAX_TUNING_POINTS), slice(_MAX_TUNING_POINTS)
    residuals, levels = [jnp.full_like(sample.values, jnp.nan)] * 2, [jnp.zeros_like(scale)] * 2

    if _has_process(capacity, dim):
        table = basis.mixed_table(sample.points)
        kernel = learn_kernel(
            table[..., tuning], mask[tuning], sketch[:, tuning], basis.is_unbounded
        )
        weights, residuals[0] = solve(kernel, table, mask, sample.values)
        fit = fit._replace(kernel=kernel, centres=sample.points, kernel_weights=_finite(weights))
        features = kernel.between(table, table[..., tuning])
        levels[0] = few.mean_of(matmul(fit.kernel_weights, features))

    if _has_polynomial(capacity, dim):
        table = basis.table(sample.points)
        weights = shares(sample.weights, 0) * mask.sum(dtype=float)
        terms, honest_errors = select_terms(table, weights, sketch)
        coefficients, both = terms.solve(table, weights, jnp.concatenate([sketch, sample.values]))
        # A point that is left out has still helped to choose the terms.
        optimism = ratio_or_zero(honest_errors, sample.mean_of(both[: len(sketch)] ** 2))
        optimism = jnp.maximum(optimism, 1)[jnp.arange(len(scale)) % len(sketch)]
        residuals[1] = both[len(sketch) :] * jnp.sqrt(optimism)[:, None]
        fit = fit._replace(terms=terms, coefficients=_finite(coefficients[len(sketch) :]))
        levels[1] = few.mean_of(matmul(fit.coefficients, terms.at(table[..., tuning])))

    errors = jnp.stack([sample.mean_of(each**2) for each in residuals])
    errors = jnp.where(jnp.isfinite(errors), errors + jnp.finfo(errors.dtype).eps ** 2, jnp.inf)
    unexplained = jnp.minimum(errors.min(0), 1)
    # Shrinking toward 0 keeps a poor fit from adding noise to what the nets do well alone.
    blend = shares((unexplained[None] / errors) ** 2, 0) * ((1 - unexplained) * (scale > 0))[None]
    blend = jnp.where(blend > 0.01, shares(blend * (blend > 0.01), 0) * blend.sum(0)[None], 0)
    best = jnp.where((errors[0] <= errors[1])[:, None], residuals[0], residuals[1])
    crowding = jnp.minimum(shares(sample.weights, 0) * mask.sum(), 1)
    worst_miss = _finite(jnp.abs(best) * crowding[None]).max(1)
    fit = fit._replace(blend=blend, scale=scale, unexplained=unexplained, worst_miss=worst_miss)
    shift = few.mean_of(few.values) - (blend * _finite(jnp.stack(levels))).sum(0)
    return fit._replace(constant=mean + scale * shift), _finite(best)


def _has_process(capacity: int, dim: int) -> bool:
    return capacity <= _MAX_CENTRES and dim <= _MAX_PROCESS_DIM


def _has_polynomial(capacity: int, dim: int) -> bool:
    return capacity >= _LEAST_POLYNOMIAL_POINTS or dim > _MAX_PROCESS_DIM


def _finite(numbers: Array) -> Array:
    return jnp.where(jnp.isfinite(numbers), numbers, 0)
