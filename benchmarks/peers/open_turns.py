"""OpenTURNS: a sparse polynomial chaos for a mean, and two samplers for a probability."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs
from sslhs_jax._inputs.base import InScores

from ..problems import Problem
from ..problems.published import Quantiles
from .sampling import net

_BLOCKS = 10  # Each step of a sampler is evaluated in so many blocks.
_MOST_OVERRUN = 4  # A sampler is stopped at this many times its budget.


def _openturns() -> Any:
    """Import it on first use, since that takes as long as some whole measurements."""
    import openturns

    openturns.Log.Show(openturns.Log.NONE)
    return openturns


def sparse_chaos(laws: list[Any], points: np.ndarray, values: np.ndarray) -> Any:
    """Fit by least-angle regression, on a hyperbolic basis of four terms a point, up to 1,000."""
    ot = _openturns()
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.StandardDistributionPolynomialFactory(law) for law in laws],
        ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 0.75),
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    chaos = ot.FunctionalChaosAlgorithm(
        points,
        values[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, min(4 * len(points), 1_000)),
        ot.LeastSquaresStrategy(selection),
    )
    chaos.run()
    return chaos.getResult()


def chaos_mean(problem: Problem, budget: int, seed: int) -> float:
    """Fit one scrambled net. The mean is the constant term."""
    unit = net(problem.dim, budget, seed)
    laws, columns = zip(*map(_variable, problem.inputs, unit.T), strict=True)
    chaos = sparse_chaos([*laws], np.transpose(columns), problem.on_cube(unit))
    return _openturns().FunctionalChaosRandomVector(chaos).getMean()[0]


def _variable(marginal: Any, ranks: np.ndarray) -> tuple[Any, np.ndarray]:
    """A normal or lognormal input gets Hermite's polynomials, and any other those of its law."""
    ot = _openturns()
    if isinstance(marginal, sj.Normal | sj.LogNormal):
        return ot.Normal(), special.ndtri(ranks)
    if not isinstance(marginal, Quantiles):
        return ot.Uniform(0, 1), ranks
    kind, (first, second, *rest) = marginal.marginal.distribution, marginal.marginal.parameters
    if kind == "triangular":
        return ot.Triangular(first, rest[0], second), marginal.ppf(ranks)
    law = ot.Gumbel(second, first) if kind == "trunc-gumbel" else ot.Normal(first, second)
    bounds = ot.Interval(float(rest[0]), float(min(rest[1], first + 9 * second)))
    return ot.TruncatedDistribution(law, bounds), marginal.ppf(ranks)


def subset_sampling(event: Any) -> Any:
    return _openturns().SubsetSampling(event, 2.0, 0.1)


def cross_entropy(event: Any) -> Any:
    return _openturns().StandardSpaceCrossEntropyImportanceSampling(event, 0.25)


def probability(sampler: Callable[[Any], Any], problem: Problem, budget: int, seed: int) -> float:
    """A run that raises, or is stopped, counts as an estimate of 0."""
    return _sample(sampler, problem, budget, _step_size(sampler, problem, budget), seed)[0]


@functools.cache
def _step_size(sampler: Callable[[Any], Any], problem: Problem, budget: int) -> int:
    """Size a sampler's steps by two trial runs, so that it spends about the budget."""
    trial = budget // 4
    spent = np.mean([_sample(sampler, problem, budget, trial, seed)[1] for seed in (1, 2)])
    return int(np.clip(trial * budget / max(spent, 1), 500, budget))


@functools.cache
def in_scores(problem: Problem) -> Callable[[Any], np.ndarray]:
    """Return the limit state as a function of rows of normal scores, within the library's reach."""
    inputs = InScores.of(read_inputs(problem.inputs))
    margins = jax.jit(jax.vmap(lambda scores: problem.model(inputs.quantile(scores))))
    return lambda scores: np.asarray(margins(np.asarray(scores)))


def _sample(
    sampler: Callable[[Any], Any], problem: Problem, budget: int, step: int, seed: int
) -> tuple[float, int]:
    ot, spent = _openturns(), 0

    def margins(scores: Any) -> np.ndarray:
        nonlocal spent
        spent += len(scores)
        if spent > _MOST_OVERRUN * budget:
            raise RuntimeError("It is far over the budget.")
        return in_scores(problem)(scores)[:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(problem.dim, 1, func_sample=margins)
    margin = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(problem.dim)))
    algorithm = sampler(ot.ThresholdEvent(margin, ot.LessOrEqual(), 0))
    algorithm.setMaximumOuterSampling(_BLOCKS)
    algorithm.setBlockSize(step // _BLOCKS)
    algorithm.setMaximumCoefficientOfVariation(-1)
    try:
        algorithm.run()
    except (RuntimeError, TypeError):
        return 0.0, spent
    return algorithm.getResult().getProbabilityEstimate(), spent
