"""Race other packages to a given error on cheap models, in seconds."""

import time
from collections.abc import Callable

import numpy as np

import sslhs_jax as sj

from .catalogue import CASES, Case
from .measuring import kept
from .reporting import in_fresh_process, machine, publish, table
from .rivals import bounded_net, vegas_plus

GOALS = {"P2 d'=2 d=2": 1e-4, "P3 d=10": 1e-3, "Ishigami": 1e-5}
"""The relative root mean squared error to reach."""
BUDGETS = [2**power for power in range(10, 23)]
RUNS = 8

Runner = Callable[[Case, int, int], float]


def _adaptive(case: Case, budget: int, seed: int) -> float:
    result = sj.estimate(case.model, case.dim, key=seed, budget=budget, method=sj.Adaptive())
    return float(result.mean)


def _scipy(case: Case, budget: int, seed: int) -> float:
    from scipy import integrate, stats

    ends, net = (np.zeros(case.dim), np.ones(case.dim)), stats.qmc.Sobol(case.dim, rng=seed)

    def model(columns: np.ndarray) -> np.ndarray:
        return case.model(columns.T)

    return integrate.qmc_quad(model, *ends, n_points=budget // 8, qrng=net).integral


def _qmcpy(case: Case, budget: int, seed: int) -> float:
    return bounded_net(case.model, case.dim, budget, seed)[0]


RUNNERS: dict[str, Runner] = {
    "`sj.Adaptive`": _adaptive,
    "SciPy's `qmc_quad`": _scipy,
    "vegas": vegas_plus,
    "QMCPy": _qmcpy,
}


@kept
def least_budget(runner: str, name: str) -> int | None:
    """Climb the powers of two, and skip those that even an error falling as n^-1.5 rules out."""
    case, needed = CASES[name], 0.0
    for budget in BUDGETS:
        if budget >= needed:
            means = np.array([RUNNERS[runner](case, budget, seed) for seed in range(RUNS)])
            excess = np.sqrt(np.mean((means / case.mean - 1) ** 2)) / GOALS[name]
            if excess <= 1:
                return budget
            needed = budget * excess ** (2 / 3)
    return None


def cold_and_warm(runner: str, name: str, budget: int) -> tuple[float, float]:
    times = []
    for seed in range(4):
        start = time.perf_counter()
        RUNNERS[runner](CASES[name], budget, seed)
        times.append(time.perf_counter() - start)
    return times[0], float(np.median(times[1:]))


def main() -> None:
    rows = []
    for name, goal in GOALS.items():
        for runner in RUNNERS:
            cells = [f"over {BUDGETS[-1]:,}", "", ""]
            if budget := least_budget(runner, name):
                cold, warm = in_fresh_process(cold_and_warm, runner, name, budget)
                cells = [f"{budget:,}", f"{cold:.2f}", f"{warm:.3f}"]
            rows.append([name, f"{goal:.0e}", runner, *cells])
    header = ["model", "relative error", "package", "evaluations", "cold, s", "warm, s"]
    publish("performance.md", "race", f"{table(header, rows)}\n\n{machine()}")


if __name__ == "__main__":
    main()
