"""Other packages' means of the field's problems. Each fits all the points of one scrambled net."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, special

import sslhs_jax as sj

from .field import Problem
from .field_runs import net, problem_of
from .measuring import _seed, kept


@kept
def of_peer(peer: str, name: str, budget: int, runs: int) -> dict[str, Any]:
    problem = problem_of(name)
    nets = (net(len(problem.inputs), budget, _seed(peer, name, budget, i)) for i in range(runs))
    return {"means": [float(PEERS[peer](problem, unit)) for unit in nets]}


def _is_normal(problem: Problem) -> np.ndarray:
    return np.array([isinstance(each, sj.Normal | sj.LogNormal) for each in problem.inputs])


def _openturns(problem: Problem, unit: np.ndarray) -> float:
    """Least-angle regression on a hyperbolic basis. The mean is the constant term.

    Normal and lognormal inputs get Hermite's polynomials, and the others those of their own law.
    """
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    laws, columns = [], []
    for marginal, is_normal, ranks in zip(problem.inputs, _is_normal(problem), unit.T, strict=True):
        if hasattr(marginal, "in_openturns"):
            laws.append(marginal.in_openturns())
            columns.append(marginal.ppf(ranks))
        else:
            laws.append(ot.Normal() if is_normal else ot.Uniform(0, 1))
            columns.append(special.ndtri(ranks) if is_normal else ranks)
    chaos = sparse_chaos(laws, np.transpose(columns), problem.on_cube(unit))
    return ot.FunctionalChaosRandomVector(chaos).getMean()[0]


def sparse_chaos(laws: list[Any], points: np.ndarray, values: np.ndarray) -> Any:
    import openturns as ot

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


def _bayesian_quadrature(problem: Problem, unit: np.ndarray) -> float:
    """The posterior mean of the integral under a Gaussian kernel, with a scale for each input.

    The scales and a nugget maximise scikit-learn's likelihood. The kernel's mean is exact.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    is_normal, edge, dim = _is_normal(problem), 3**0.5, unit.shape[1]
    points, values = (
        np.where(is_normal, special.ndtri(unit), edge * (2 * unit - 1)),
        problem.on_cube(unit),
    )
    smooth = kernels.ConstantKernel(1, (1e-2, 1e5)) * kernels.RBF(
        np.full(dim, 2 * dim**0.5), (0.1, 1e4)
    )

    def maximise(loss: Any, start: np.ndarray, bounds: Any) -> tuple[np.ndarray, float]:
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxfun": 40})
        return found.x, found.fun

    kernel = smooth + kernels.WhiteKernel(1e-4, (1e-10, 1))
    with warnings.catch_warnings(action="ignore"):
        fit = GaussianProcessRegressor(kernel, optimizer=maximise, normalize_y=True).fit(
            points, values
        )
    scale, size = fit.kernel_.k1.k2.length_scale, fit.kernel_.k1.k1.constant_value
    flat = special.ndtr((edge - points) / scale) - special.ndtr(-(edge + points) / scale)
    flat *= scale * (2 * np.pi) ** 0.5 / (2 * edge)
    normal = np.exp(-(points**2) / (2 + 2 * scale**2)) * scale / np.sqrt(1 + scale**2)
    return (
        values.mean() + values.std() * size * np.where(is_normal, normal, flat).prod(1) @ fit.alpha_
    )


PEERS = {"OpenTURNS": _openturns, "Bayesian quadrature": _bayesian_quadrature}
