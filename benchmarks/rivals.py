"""Other packages' estimators. Each makes one estimate, from a budget and a seed."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from .catalogue import Case


def sobol(case: Case, budget: int, seed: int, nets: int = 1) -> float:
    """Independent scrambled nets, as in `scipy.integrate.qmc_quad`. One net has no error bar."""
    rng = np.random.default_rng(seed)
    engines = (qmc.Sobol(case.dim, rng=rng) for _ in range(nets))
    return float(np.mean([case.model(each.random(budget // nets)).mean() for each in engines]))


def latin_hypercube(case: Case, budget: int, seed: int) -> float:
    return float(case.model(qmc.LatinHypercube(case.dim, rng=seed).random(budget)).mean())


def vegas_plus(case: Case, budget: int, seed: int) -> float:
    """A quarter of the budget adapts the grid, and is left out of the estimate, as advised."""
    import vegas

    rng = np.random.default_rng(seed)
    integrator = vegas.Integrator(case.dim * [[0, 1]], ran_array_generator=rng.random)
    integrand = vegas.lbatchintegrand(lambda y: case.model(np.asarray(y)))
    integrator(integrand, nitn=5, neval=budget // 20)
    return float(integrator(integrand, nitn=3, neval=budget // 4).mean)


def adaptive_stratification(case: Case, budget: int, seed: int) -> float:
    """Pettersson and Krumscheid's earlier method, with boxes and its hybrid allocation."""
    with np.errstate():  # The package changes NumPy's error settings when it is imported.
        from adaptive_stratification.stratification import AdaptiveStratification

    solver = AdaptiveStratification(
        case.model,
        case.dim,
        budget,
        N_new_per_stratum=max(30, budget // 256),
        alpha=0.9,
        type_strat="hyperrect",
        rand_gen=np.random.default_rng(seed),
    )
    return float(solver.solve()[0])


def bounded_net(
    model: Callable[[np.ndarray], np.ndarray], dim: int, budget: int, seed: int
) -> tuple[float, float]:
    """QMCPy's one net. Return too the error bound that its Walsh coefficients give."""
    import qmcpy

    integrand = qmcpy.CustomFun(qmcpy.Uniform(qmcpy.DigitalNetB2(dim, seed=seed)), model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It is stopped by the budget, and says so.
        rule = qmcpy.CubQMCNetG(integrand, abs_tol=1e-300, n_init=budget, n_limit=budget)
        mean, data = rule.integrate()
    return float(mean), float(data.comb_bound_high - data.comb_bound_low) / 2
