"""Runs of the library and of its peers on `field.PROBLEMS`. Each is kept on disk."""

from typing import Any

import numpy as np
from scipy.stats import qmc

import sslhs_jax as sj
from sslhs_jax._engine import chunks

from .field import PROBLEMS, Problem
from .measuring import _seed, kept
from .rivals import bounded_net

_EVALUATIONS_A_CALL = 2**21  # Up to here, problems of one dimension share their compiled rounds.
chunks._TINY = 2**23  # Each program runs only a few times here, so few repay optimising.


@kept
def of_method(
    method: str, name: str, budget: int, runs: int, *settings: Any, **options: Any
) -> dict[str, Any]:
    return summarised(results_of(method, name, budget, runs, *settings, **options))


def results_of(
    method: str, name: str, budget: int, runs: int, *settings: Any, **options: Any
) -> list[sj.Result]:
    problem, each = PROBLEMS[name], min(runs, _EVALUATIONS_A_CALL // budget)
    return [
        sj.estimate(
            problem.model,
            problem.inputs,
            key=_seed(name, budget, call),  # The same for each method, so that ratios are sharp.
            budget=budget,
            method=getattr(sj, method)(*settings),
            replications=each,
            **options,
        )
        for call in range(runs // each)
    ]


def summarised(results: list[sj.Result]) -> dict[str, Any]:
    fields = {
        "means": [result.mean for result in results],
        "errors": [result.stderr for result in results],
        "reaches": [result.interval()[1] - result.mean for result in results],
        "evaluations": [result.evaluations for result in results],
    }
    return {key: np.concatenate(parts).tolist() for key, parts in fields.items()}


def squared_error(runs: dict[str, Any], exact: float | None) -> float:
    means = np.array(runs["means"])
    return float(means.var(ddof=1) if exact is None else np.mean((means - exact) ** 2))


def coverage(runs: dict[str, Any], exact: float | None) -> float:
    means = np.array(runs["means"])
    return float(
        np.mean(abs(means - (means.mean() if exact is None else exact)) <= runs["reaches"])
    )


@kept
def of_nets(name: str, nets: int) -> dict[str, Any]:
    """SciPy's scrambled Sobol points: the mean of many nets, and the variance of one, by size."""
    problem, sizes = PROBLEMS[name], (64, 256, 1_024, 8_192)
    rng, means = np.random.default_rng(_seed(name)), []
    for _ in range(nets):
        values = problem.on_cube(qmc.Sobol(len(problem.inputs), bits=53, rng=rng).random(sizes[-1]))
        means.append([values[:size].mean() for size in sizes])
    variances = dict(zip(map(str, sizes), np.var(means, axis=0, ddof=1).tolist(), strict=True))
    mean, error = np.mean(means, axis=0)[-1], (variances["8192"] / nets) ** 0.5
    return {"mean": float(mean), "error": float(error), **variances}


@kept
def of_peer(peer: str, name: str, budget: int, runs: int) -> dict[str, Any]:
    estimate = PEERS[peer]
    pairs = [estimate(PROBLEMS[name], budget, _seed(peer, name, budget, i)) for i in range(runs)]
    means, bounds = np.transpose(pairs).tolist()
    return {"means": means, "reaches": bounds}


def _qmcpy(problem: Problem, budget: int, seed: int) -> tuple[float, float]:
    return bounded_net(problem.on_cube, len(problem.inputs), budget, seed)


def _openturns(problem: Problem, budget: int, seed: int) -> tuple[float, float]:
    """Least-angle regression on a hyperbolic basis, on one net. The mean is the constant term."""
    import openturns as ot

    dim = len(problem.inputs)
    unit = qmc.Sobol(dim, rng=seed).random(budget).clip(1e-12, 1 - 1e-12)
    laws = [ot.Uniform(0, 1) if type(each) is tuple else ot.Normal() for each in problem.inputs]
    points = np.transpose(
        [law.computeQuantile(u).asPoint() for law, u in zip(laws, unit.T, strict=True)]
    )
    families = [ot.StandardDistributionPolynomialFactory(law) for law in laws]
    basis = ot.OrthogonalProductPolynomialFactory(
        families, ot.HyperbolicAnisotropicEnumerateFunction(dim, 0.75)
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    chaos = ot.FunctionalChaosAlgorithm(
        points,
        problem.on_cube(unit)[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, min(2 * budget, 1_000)),
        ot.LeastSquaresStrategy(selection),
    )
    chaos.run()
    return ot.FunctionalChaosRandomVector(chaos.getResult()).getMean()[0], float("nan")


PEERS = {"QMCPy": _qmcpy, "OpenTURNS": _openturns}
