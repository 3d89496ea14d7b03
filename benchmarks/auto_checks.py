"""Check `sj.Auto`'s bias, tolerances, Sobol indices and growth in cost."""

import jax
import numpy as np
from scipy.stats import qmc

from .field import PROBLEMS, SMOOTH, exact_mean
from .field_runs import coverage, of_method, results_of
from .measuring import kept
from .reporting import in_fresh_process, machine, peak_bytes, publish, seconds, table

PAGE = "auto-results.md"
RUNS, BIAS_RUNS, BIAS_BUDGET = 64, 4_000, 256
UNBIASED = ("cantilever", "Ishigami", "P2 d'=3 d=3", "OTL circuit", "half-space d=6")
STOPPED = ("borehole", "borehole over 120", "wing weight", "wing excess", "P3 d=10")
FIXED, CEILING = (2_048, 8_192), 32_768


def bias_row(name: str) -> list[str]:
    runs, exact = of_method("Auto", name, BIAS_BUDGET, BIAS_RUNS), exact_mean(name)
    errors = np.array(runs["means"]) - exact
    bias = errors.mean() / errors.std(ddof=1) * len(errors) ** 0.5
    return [name, f"{bias:+.1f}", f"{coverage(runs, exact):.1%}"]


def tolerance_row(name: str) -> list[str]:
    cells = [name]
    for budget in FIXED:
        fixed = of_method("Auto", name, budget, RUNS)
        rtol = float(f"{np.median(np.divide(fixed['reaches'], fixed['means'])):.3g}")
        stopped = of_method("Auto", name, CEILING, RUNS, rtol=rtol)
        held = coverage(stopped, exact_mean(name))
        cells.append(f"{np.mean(stopped['evaluations']) / budget:.1f} ({held:.0%})")
    return cells


def true_indices(name: str) -> np.ndarray:
    """Saltelli's and Jansen's formulas, on a net that leaves errors near 1e-4."""
    problem, dim = PROBLEMS[name], len(PROBLEMS[name].inputs)
    first, second = np.hsplit(qmc.Sobol(2 * dim, bits=53, rng=0).random(2**18), 2)
    at_first, at_second = problem.on_cube(first), problem.on_cube(second)
    mixed = [np.where(np.arange(dim) == axis, second, first) for axis in range(dim)]
    changes = np.array([problem.on_cube(points) - at_first for points in mixed])
    variances = (changes * (at_second - at_second.mean())).mean(1), (changes**2).mean(1) / 2
    return np.array(variances) / at_first.var()


@kept
def indices_row(name: str) -> list[str]:
    indices = results_of("Auto", name, 512, 200)[0].sensitivity()
    found = np.stack([indices.first_order, indices.total], 1)
    worst = abs(found - true_indices(name)).max((1, 2))
    return [name, f"{np.median(worst):.4f}", f"{worst.max():.4f}"]


def cost(name: str, budget: int) -> tuple[float, float]:
    times = [seconds(lambda: results_of("Auto", name, budget, 8)) for _ in range(3)]
    return min(times[1:]), peak_bytes()


def growth_row(name: str) -> list[str]:
    usual, tenfold = (in_fresh_process(cost, name, budget) for budget in (8_192, 81_920))
    return [name, f"{usual[0] / 8:.2f}", *(f"{ratio:.1f}" for ratio in np.divide(tenfold, usual))]


def main() -> None:
    publish(PAGE, "bias", table(["problem", "bias", "coverage"], [*map(bias_row, UNBIASED)]))
    header = ["problem", *(f"the width of {budget:,}" for budget in FIXED)]
    publish(PAGE, "tolerance", table(header, [*map(tolerance_row, STOPPED)]))
    jax.clear_caches()
    publish(PAGE, "indices", table(["model", "median", "worst"], [*map(indices_row, SMOOTH)]))
    header = ["problem", "seconds a run", "time, tenfold", "peak memory, tenfold"]
    rows = [*map(growth_row, ("borehole", "Asian call d=16"))]
    publish(PAGE, "growth", f"{table(header, rows)}\n\n{machine()}")


if __name__ == "__main__":
    main()
