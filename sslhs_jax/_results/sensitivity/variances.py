"""The Sobol variances of surrogates in closed form, for groups of inputs and their pairs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._learners import surrogate as learned
from ..._learners.basis import Basis, legendre
from ..._learners.gaussian_process import Process
from ..._learners.sparse_polynomial import columns_of
from ..._sampling.strata import Strata
from .surrogate import Surrogate

_CACHED_NUMBERS = 2**17  # The covariances of so many pairs of terms and inputs stay in the cache.


class Question(NamedTuple):
    group_of: tuple[int, ...]
    """For each input. Those in no group share the number after the last group's."""
    groups: int
    pairs: bool = False

    @staticmethod
    def by_input(dim: int) -> "Question":
        return Question(tuple(range(dim)), dim)


class Variances(NamedTuple):
    whole: Float[np.ndarray, " outputs"]
    first_order: Float[np.ndarray, "groups outputs"]
    total: Float[np.ndarray, "groups outputs"]
    second_order: Float[np.ndarray, "pairs groups outputs"]
    """The interaction of exactly two groups. It has no rows unless the question asks for pairs."""

    def plus(self, other: "Variances") -> "Variances":
        return Variances(*map(np.add, self, other))


def sobol_variances(surrogate: Surrogate, strata: Strata, question: Question) -> Variances:
    """Add the variances of the steps, those of the polynomial, and twice their covariances."""
    lower, upper, volume = strata.lower.T, strata.upper.T, np.asarray(strata.volume)
    masses = volume[:, None] * (surrogate.constants - volume @ surrogate.constants)
    overlaps = _box_means(strata, surrogate.indices) @ masses
    by_term = surrogate.coefficients * (surrogate.coefficients + 2 * overlaps)

    def covariances(some: slice) -> Float[np.ndarray, "dim some strata"]:
        shared = np.minimum(upper[:, some, None], upper[:, None])
        shared -= np.maximum(lower[:, some, None], lower[:, None])
        return shared.clip(0) / (upper - lower)[:, some, None] / (upper - lower)[:, None] - 1

    polynomial = of_terms(by_term, surrogate.indices > 0, question)
    return polynomial.plus(_of_products(masses, covariances, question))


def of_learned(fit: learned.Surrogate, basis: Basis, question: Question) -> Variances:
    """Read each output's better learner, in units of the output's variance."""
    variances = of_terms(np.zeros((0, len(fit.scale))), np.zeros((0, basis.dim), bool), question)
    for number, learner in enumerate(fit.learners):
        is_best = (fit.blend.argmax(0) == number) & (fit.blend[number] > 0)
        if not is_best.any():
            continue
        coefficients = learner.coefficients.T * is_best
        if isinstance(learner, Process):
            variances = variances.plus(_of_process(learner, coefficients, basis, question))
        else:
            variances = variances.plus(of_terms(coefficients**2, learner.degrees > 0, question))
    return variances


def of_terms(
    by_term: Float[np.ndarray, "terms outputs"],
    involves: Bool[np.ndarray, "terms dim"],
    question: Question,
) -> Variances:
    """For orthogonal terms, given the variance of each."""
    members = np.arange(question.groups + 1)[:, None] == question.group_of
    touches = 1.0 * (1.0 * members @ involves.T > 0)
    count, touches = touches.sum(0), touches[:-1]
    pairs = np.zeros((question.groups * question.pairs, question.groups, by_term.shape[1]))
    for row, one in zip(pairs, touches, strict=False):
        row[:] = touches * (count == 2) * one @ by_term
    return Variances(by_term.sum(0), touches * (count == 1) @ by_term, touches @ by_term, pairs)


def _of_process(
    process: Process,
    weights: Float[np.ndarray, "centres outputs"],
    basis: Basis,
    question: Question,
) -> Variances:
    features = process.kernel.spectrum[..., None] * process.centres
    duals = basis.mixed_gram @ features
    return _of_products(weights, lambda some: features[..., some].mT @ duals, question)


def _of_products(
    weights: Float[np.ndarray, "terms outputs"],
    covariances: Callable[[slice], Float[np.ndarray, "dim some terms"]],
    question: Question,
) -> Variances:
    """For f = Σ_s weights[s] Π_j h[s, j](x_j), where every h has mean 1.

    The variance due to exactly a set of inputs is Σ_st weights[s] weights[t] times the product,
    over that set, of cov(h[s, j], h[t, j]).
    """

    def of_some(some: slice) -> Variances:
        def total(by_pair: np.ndarray) -> Float[np.ndarray, "... outputs"]:
            return (by_pair @ weights * weights[some]).sum(-2)

        excess = np.zeros((question.groups + 1, len(weights[some]), len(weights)))
        for group, own in zip(question.group_of, covariances(some), strict=True):
            excess[group] += own + own * excess[group]
        # These are the products of 1 + excess over the groups before each, and over those after.
        before, after = np.ones((2, *excess.shape))
        for group in range(1, len(excess)):
            before[group] = before[group - 1] * (1 + excess[group - 1])
            after[-1 - group] = after[-group] * (1 + excess[-group])
        own = excess[:-1]
        pairs = np.zeros((len(own) * question.pairs, len(own), weights.shape[1]))
        for row, one in zip(pairs, own, strict=False):
            row[:] = total(own * one)
        whole = total((excess * before).sum(0))
        return Variances(whole, total(own), total((excess * before * after)[:-1]), pairs)

    step = max(1, _CACHED_NUMBERS // (len(question.group_of) * max(weights.shape)))
    parts = (of_some(slice(first, first + step)) for first in range(0, len(weights), step))
    return functools.reduce(Variances.plus, parts)


def _box_means(
    strata: Strata, indices: Int[np.ndarray, "terms dim"]
) -> Float[np.ndarray, "terms strata"]:
    """Average each polynomial over each stratum, by a Gauss rule that is exact for it."""
    nodes, weights = np.polynomial.legendre.leggauss(indices.max() // 2 + 1)
    lower, widths = strata.lower.T, (strata.upper - strata.lower).T
    at_nodes = [legendre(lower + widths * (node + 1) / 2, indices.max()) for node in nodes]
    return columns_of(np.tensordot(weights / 2, at_nodes, 1), indices)
