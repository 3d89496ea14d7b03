"""The quantile maps behind the built-in distributions, and the seeds behind `sj.Noise()`."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag

from .._numerics.arrays import matmul
from .base import REACH, Inputs, Product, Vector, refuse_score, strictly_inside

_ndtri = jax.jit(ndtri)  # Under `jit` its ninety operations are traced once for all calls.

_BOUNDS = "the bounds of a uniform input, since they move its support"

# The fraction of all seeds that a run may use without a warning. The mean over a finite set of
# seeds has an error of its own, which at this fraction is √(1/8), or a third, of the run's error.
_SAFE_SEED_FRACTION = 1 / 8


class Box(Inputs):
    """Independent uniform inputs."""

    low: Vector
    high: Vector

    def quantile(self, unit: Vector) -> Vector:
        width = self.high - self.low
        return jnp.where(width >= 0, self.low + width * unit, jnp.nan)

    def from_scores(self, scores: Vector) -> Vector:
        width = self.high - self.low
        inset = width * ndtr(-jnp.abs(scores))
        point = jnp.where(scores > 0, self.high - inset, self.low + inset)
        return jnp.where(width >= 0, point, jnp.nan)

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return refuse_score(self, _BOUNDS)

    def marginal_cdf(self, point: Vector) -> Vector:
        return jnp.zeros(self.dim) + refuse_score(self, _BOUNDS)


class Normals(Inputs):
    """Independent normal inputs, or their exponentials."""

    loc: Vector
    scale: Vector
    exponential: bool = eqx.field(static=True)

    def quantile(self, unit: Vector) -> Vector:
        return self.from_scores(_ndtri(unit))

    def from_scores(self, scores: Vector) -> Vector:
        normal = jnp.where(self.scale >= 0, self.loc + self.scale * scores, jnp.nan)
        return jnp.exp(normal) if self.exponential else normal

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return norm.logpdf(self._normal(point), self.loc, self.scale).sum()

    def marginal_cdf(self, point: Vector) -> Vector:
        return norm.cdf(self._normal(point), self.loc, self.scale)

    def _normal(self, point: Vector) -> Vector:
        return jnp.log(point) if self.exponential else point


class Correlated(Inputs):
    """Inputs that are made from correlated normals."""

    factor: Float[Array, "dim dim"]
    """The lower Cholesky factor of the normals' covariance."""
    known_blocks: tuple[int, ...] = eqx.field(static=True)
    """The value of `blocks`. The zeros of a traced factor are unknown, so it gives one block."""

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.known_blocks


class CorrelatedNormals(Correlated):
    mean: Vector

    def quantile(self, unit: Vector) -> Vector:
        return self.from_scores(ndtri(unit))

    def from_scores(self, scores: Vector) -> Vector:
        return self.mean + matmul(self.factor, scores)

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return _log_density(point - self.mean, self.factor)


class Copula(Correlated):
    marginals: Product

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return self.marginals.is_discrete

    def quantile(self, unit: Vector) -> Vector:
        normal = matmul(self.factor, ndtri(unit))
        # A discrete marginal would hide the NaN of an invalid correlation.
        return jnp.where(jnp.isnan(normal), jnp.nan, self.marginals.quantile(ndtr(normal)))

    def from_scores(self, scores: Vector) -> Vector:
        normal = jnp.clip(matmul(self.factor, scores), -REACH, REACH)
        return jnp.where(jnp.isnan(normal), jnp.nan, self.marginals.from_scores(normal))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        normal = matmul(lax.stop_gradient(self.factor), ndtri(unit))
        ranks = strictly_inside(ndtr(normal))
        # The marginals' parameters move the normal scores Φ⁻¹(F(point)). In float32 a rank loses
        # the upper tail, so keep the value of `normal`, and take only derivatives through ranks.
        moved = ndtri(ranks + self.marginals.rank_shift(point))
        normal += moved - lax.stop_gradient(moved)
        dependence = _log_density(normal, self.factor) - norm.logpdf(normal).sum()
        return dependence + self.marginals.log_density(ranks, point)


def uncorrelated(inputs: Inputs) -> Inputs:
    """Return the same marginals, without the correlations between normals."""

    def decorrelate(node: Any) -> Any:
        if not isinstance(node, Correlated):
            return node
        factor: Any = np.diag(np.linalg.norm(np.asarray(node.factor), axis=1))
        return dataclasses.replace(node, factor=factor, known_blocks=tuple(range(node.dim)))

    return jax.tree.map(decorrelate, inputs, is_leaf=lambda node: isinstance(node, Correlated))


def latent_factor(inputs: Inputs) -> Float[np.ndarray, "dim dim"]:
    """Return the Cholesky factor of the correlations between the inputs' normal scores."""
    if isinstance(inputs, Product):
        return block_diag(*map(latent_factor, inputs.groups))
    if not isinstance(inputs, Correlated):
        return np.eye(inputs.dim)
    factor = np.asarray(inputs.factor, float)
    # A constant input has a row of zeros. Give it an independent score, so that rows have norm 1.
    factor = factor + np.diag(~factor.any(1))
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)


def _log_density(centred: Vector, factor: Float[Array, "dim dim"]) -> Float[Array, ""]:
    """Return the log density of N(0, L Lᵀ) with L = `factor`, up to a constant."""
    white = solve_triangular(factor, centred, lower=True)
    return -(white**2).sum() / 2 - jnp.log(jnp.diag(factor)).sum()


class Seed(Inputs):
    """A uniform whole number below `seed_count()`, exact in the run's floats and in an int32."""

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return (True,)

    def quantile(self, unit: Vector) -> Vector:
        count = float(seed_count())
        return jnp.minimum(jnp.floor(count * unit), count - 1)


def seed_count() -> int:
    return 2**31 if jnp.result_type(float) == jnp.float64 else 2**23


def key_of(seed: Float[Array, ""]) -> PRNGKeyArray:
    """Make a JAX key from the bits of a seed.

    `_tracing/continuity.py` lists this function by its file and name, so that gradients do not take
    its bit operations for jumps.
    """
    words = lax.bitcast_convert_type(seed, jnp.uint32).ravel()
    return jax.random.wrap_key_data(jnp.pad(words, (0, 2 - len(words))), impl="threefry2x32")


def has_noise(inputs: Inputs) -> bool:
    return inputs.names is not None and inputs.names.has_noise


def warn_if_seeds_repeat(inputs: Inputs, evaluations: int) -> None:
    has_one_seed = inputs.names is not None and len(inputs.names.seeds) == 1
    if has_one_seed and evaluations > _SAFE_SEED_FRACTION * seed_count():
        remedy = "Use several `sj.Noise()` inputs, and fold their keys together"
        if jnp.result_type(float) == jnp.float32:
            remedy = 'Call `jax.config.update("jax_enable_x64", True)` first'
        warnings.warn(
            f"`sj.Noise()` has {seed_count():,} keys, too few for {evaluations:,} evaluations. "
            f"The error bar leaves out that they repeat. {remedy}.",
            stacklevel=5,
        )
