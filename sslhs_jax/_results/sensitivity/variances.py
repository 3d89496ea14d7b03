"""The Sobol variances of surrogates in closed form, for groups of inputs and their pairs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._learners.basis import Basis
from ..._learners.surrogate import Surrogate as Learned
from ..._numerics.products import matmul
from ..._numerics.scaling import ratio_or_zero
from ..._polynomials.basis import legendre
from ..._sampling.strata import Strata
from ..._workarounds.staging import zeros_from
from .surrogate import Surrogate


class Question(NamedTuple):
    group_of: tuple[int, ...]
    """For each input. Those in no group share the number after the last group's."""
    groups: int
    pairs: bool = False

    @staticmethod
    def by_input(dim: int) -> "Question":
        return Question(tuple(range(dim)), dim)


class Variances(NamedTuple):
    whole: Float[Array, " outputs"]
    first_order: Float[Array, "groups outputs"]
    total: Float[Array, "groups outputs"]
    second_order: Float[Array, "groups groups outputs"] | None
    """The interaction of exactly two groups."""


def sobol_variances(surrogate: Surrogate, strata: Strata, question: Question) -> Variances:
    """Add the variances of the steps, those of the polynomial, and twice their covariances."""
    steps = surrogate.constants - matmul(strata.volume, surrogate.constants)[None]
    masses, widths = strata.volume[:, None] * steps, strata.upper - strata.lower
    overlaps = matmul(_box_means(strata, surrogate.indices).T, masses)
    by_term = surrogate.coefficients * (surrogate.coefficients + 2 * overlaps)
    polynomial = of_terms(by_term, jnp.asarray(surrogate.indices > 0), question)

    def covariances(stratum: Int[Array, ""]) -> Float[Array, "strata dim"]:
        lower, upper = strata.lower[stratum][None], strata.upper[stratum][None]
        shared = jnp.maximum(jnp.minimum(upper, strata.upper) - jnp.maximum(lower, strata.lower), 0)
        return ratio_or_zero(shared / widths[stratum][None], widths) - 1

    in_use = (strata.volume > 0).sum()  # They come first.
    return jax.tree.map(jnp.add, polynomial, _of_products(masses, covariances, in_use, question))


def of_learned(fit: Learned, basis: Basis, question: Question) -> Variances:
    """Read each output's better learner, in units of the output's variance."""
    dim, (process, polynomial) = len(basis.is_unbounded), fit.blend
    coefficients = fit.coefficients.T * ((polynomial > process) & (polynomial > 0))[None]
    variances = of_terms(coefficients**2, fit.terms.involves(dim), question)
    if not len(fit.centres):
        return variances
    weights = fit.kernel_weights.T * ((process >= polynomial) & (process > 0))[None]
    features = (fit.kernel.spectrum[..., None] * basis.mixed_table(fit.centres)).swapaxes(0, 1)
    duals = matmul(basis.mixed_gram, features)

    def covariances(centre: Int[Array, ""]) -> Float[Array, "centres dim"]:
        return (duals * features[..., centre, None]).sum(1).T

    count = len(weights) * weights.any()
    return jax.tree.map(jnp.add, variances, _of_products(weights, covariances, count, question))


def of_terms(
    by_term: Float[Array, "terms outputs"], involves: Bool[Array, "terms dim"], question: Question
) -> Variances:
    """For orthogonal terms, given the variance of each."""
    groups = jnp.asarray(question.group_of)
    touches = jax.ops.segment_sum(involves.T.astype(float), groups, question.groups + 1) > 0
    count, touches = touches.sum(0, keepdims=True), touches[:-1].astype(float)
    pairs = None
    if question.pairs:
        pairs = lax.map(lambda one: matmul(touches * (count == 2) * one[None], by_term), touches)
    first_order = matmul(touches * (count == 1), by_term)
    return Variances(by_term.sum(0), first_order, matmul(touches, by_term), pairs)


def _of_products(
    weights: Float[Array, "terms outputs"],
    covariances: Callable[[Int[Array, ""]], Float[Array, "terms dim"]],
    count: Int[Array, ""],
    question: Question,
) -> Variances:
    """For f = Σ_s weights[s] Π_j h[s, j](x_j), where every h has mean 1.

    The variance due to exactly a set of inputs is Σ_st weights[s] weights[t] times the product,
    over that set, of cov(h[s, j], h[t, j]).
    """
    groups, is_by_input = question.groups, question.group_of == tuple(range(question.groups))

    def of_term(term: Int[Array, ""]) -> Variances:
        excess = covariances(term).T
        if not is_by_input:
            excess = (
                jax.ops.segment_prod(1 + excess, jnp.asarray(question.group_of), groups + 1) - 1
            )
        ones = jnp.ones_like(excess[:1])
        before = jnp.concatenate([ones, lax.cumprod(1 + excess[:-1], 0)])
        after = jnp.concatenate([lax.cumprod(1 + excess[1:], 0, reverse=True), ones])

        def total(by_term: Float[Array, "rows terms"]) -> Float[Array, "rows outputs"]:
            return matmul(by_term, weights) * weights[term][None]

        own, pairs = excess[:groups], None
        if question.pairs:
            pairs = jax.vmap(lambda one: total(own * one[None]))(own)
        whole = total((excess * before).sum(0, keepdims=True))[0]
        return Variances(whole, total(own), total((excess * before * after)[:groups]), pairs)

    zeros = zeros_from(of_term, jnp.int32(0))
    return lax.fori_loop(
        0, count, lambda term, sums: jax.tree.map(jnp.add, sums, of_term(term)), zeros
    )


def _box_means(
    strata: Strata, indices: Int[np.ndarray, "terms dim"]
) -> Float[Array, "strata terms"]:
    """Average each polynomial over each stratum, by a Gauss rule that is exact for it."""
    order = int(indices.max())
    nodes, weights = np.polynomial.legendre.leggauss(order // 2 + 1)
    widths = strata.upper - strata.lower
    points = strata.lower[..., None] + widths[..., None] * jnp.asarray((nodes + 1) / 2)[None, None]
    by_axis = matmul(jnp.asarray(weights / 2), legendre(points, order))
    active_axes = np.argsort(-indices, axis=1)[:, : (indices > 0).sum(1).max()]
    return by_axis[:, active_axes, np.take_along_axis(indices, active_axes, 1)].prod(-1)
