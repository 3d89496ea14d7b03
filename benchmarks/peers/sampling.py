"""Means by sampling: SciPy, QMCPy, vegas and adaptive-stratification."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import integrate
from scipy.stats import qmc

from ..problems import Problem

QMC_QUAD_NETS = 8
"""SciPy's default. It takes its error bar from the spread between them."""


def net(dim: int, size: int, rng: Any) -> Float[np.ndarray, "size dim"]:
    """Draw scrambled Sobol points, with all the digits of a float, and none on a face."""
    return qmc.Sobol(dim, bits=53, rng=rng).random(size).clip(1e-15, 1 - 1e-15)


def one_net(problem: Problem, budget: int, seed: int) -> float:
    return problem.on_cube(net(problem.dim, budget, seed)).mean()


def qmc_quad(problem: Problem, budget: int, seed: int) -> float:
    ends, points = (np.zeros(problem.dim), np.ones(problem.dim)), qmc.Sobol(problem.dim, rng=seed)
    options = {"n_estimates": QMC_QUAD_NETS, "n_points": budget // QMC_QUAD_NETS, "qrng": points}
    return integrate.qmc_quad(lambda columns: problem.on_cube(columns.T), *ends, **options).integral


def latin_hypercube(problem: Problem, budget: int, seed: int) -> float:
    return problem.on_cube(qmc.LatinHypercube(problem.dim, rng=seed).random(budget)).mean()


def qmcpy_net(problem: Problem, budget: int, seed: int) -> float:
    """One net, with the error bound that its Walsh coefficients give."""
    import qmcpy

    uniform = qmcpy.Uniform(qmcpy.DigitalNetB2(problem.dim, seed=seed))
    integrand = qmcpy.CustomFun(uniform, problem.on_cube)
    with warnings.catch_warnings(action="ignore"):  # It is stopped by the budget, and says so.
        rule = qmcpy.CubQMCNetG(integrand, abs_tol=1e-300, n_init=budget, n_limit=budget)
        return rule.integrate()[0]


def vegas_plus(problem: Problem, budget: int, seed: int) -> float:
    """A quarter of the budget adapts the grid, and is left out of the estimate, as advised."""
    import vegas

    rng = np.random.default_rng(seed)
    integrator = vegas.Integrator(problem.dim * [[0, 1]], ran_array_generator=rng.random)
    integrand = vegas.lbatchintegrand(lambda y: problem.on_cube(np.asarray(y)))
    integrator(integrand, nitn=5, neval=budget // 20)
    return integrator(integrand, nitn=3, neval=budget // 4).mean


def adaptive_stratification(problem: Problem, budget: int, seed: int) -> float:
    """Pettersson and Krumscheid's earlier method, with boxes and its hybrid allocation."""
    with np.errstate():  # The package changes NumPy's error settings when it is imported.
        from adaptive_stratification.stratification import AdaptiveStratification

    solver = AdaptiveStratification(
        problem.on_cube,
        problem.dim,
        budget,
        N_new_per_stratum=max(30, budget // 256),
        alpha=0.9,
        type_strat="hyperrect",
        rand_gen=np.random.default_rng(seed),
    )
    return solver.solve()[0]
