"""Check `sj.Auto`'s bias, tolerances, extensions, Sobol indices and cost."""

import operator
import warnings

import numpy as np

import sslhs_jax as sj

from .field import PROBLEMS, SMOOTH, exact_mean
from .field_runs import coverage, holds, net, of_method, on_all_cores, results_of, squared_error
from .means import PAGE, runs_of
from .measuring import _seed, kept
from .reporting import (
    figure,
    in_fresh_process,
    machine,
    peak_bytes,
    publish,
    seconds,
    table,
)

BIAS_RUNS, BIAS_BUDGET = 4_000, 32
UNBIASED = ("cantilever", "Ishigami", "P2 d'=3 d=3", "OTL circuit", "half-space d=6")
STOPPED = ("borehole", "borehole over 120", "wing weight", "wing excess", "P3 d=10")
STOPPED_RUNS, CEILING = {128: 32, 512: 16, 2_048: 8}, 8_192
EXTENDED = ("piston", "Ishigami", "P2 d'=3 d=3")
EXTENSIONS = {(64, 128): 64, (100, 512): 24, (1_024, 2_048): 16}
INDEX_RUNS = {128: 50, 512: 32}


def bias_row(name: str) -> list[str]:
    runs, exact = of_method("Auto", name, BIAS_BUDGET, BIAS_RUNS), exact_mean(name)
    errors = np.array(runs["means"]) - exact
    bias = errors.mean() / errors.std(ddof=1) * len(errors) ** 0.5
    held = holds(runs, exact) | runs["flagged"]
    return [name, f"{bias:+.1f}", f"{held.mean():.1%}", f"{np.mean(runs['flagged']):.0%}"]


def tolerance_row(name: str) -> list[str]:
    cells = [name]
    for budget, runs in STOPPED_RUNS.items():
        fixed = runs_of("Auto", name, budget)
        rtol = float(f"{np.median(np.divide(fixed['reaches'], fixed['means'])):.3g}")
        stopped = [
            of_method("Auto", name, CEILING, 8, rtol=rtol, first=i) for i in range(runs // 8)
        ]
        stopped = {key: np.concatenate([each[key] for each in stopped]) for key in fixed}
        held = coverage(
            stopped, exact_mean(name) or np.mean(runs_of("Auto", name, CEILING)["means"])
        )
        cells.append(f"{np.mean(stopped['evaluations']) / budget:.1f} ({held:.0%})")
    return cells


@kept
def extended(name: str, first: int, total: int, runs: int) -> float:
    """Return the squared error after an extension, over that of one study of the whole budget."""
    problem = PROBLEMS[name]

    def mean(key: int, *budgets: int) -> float:
        study = sj.Study(problem.inputs, key=key, budget=budgets[0], method=sj.Auto())
        for budget in budgets:
            study.extend(budget)
            while not study.done:
                study.tell(problem.model(study.ask()))
        return float(study.result().mean)

    keys = [_seed(name, total, run) for run in range(runs)]
    both = ({"means": [mean(key, *each) for key in keys]} for each in ((first, total), (total,)))
    return float(np.divide(*(squared_error(each, exact_mean(name)) for each in both)))


def extension_row(name: str) -> list[str]:
    return [name, *(figure(extended(name, *sizes, runs)) for sizes, runs in EXTENSIONS.items())]


def true_indices(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Saltelli's and Jansen's formulas on 8 large nets. Return their standard errors too."""
    problem, dim, found = PROBLEMS[name], len(PROBLEMS[name].inputs), []
    for seed in range(8):
        first, second = np.hsplit(net(2 * dim, 2**16, seed), 2)
        at_first, at_second = problem.on_cube(first), problem.on_cube(second)
        mixed = [np.where(np.arange(dim) == axis, second, first) for axis in range(dim)]
        changes = np.array([problem.on_cube(points) - at_first for points in mixed])
        variances = (changes * (at_second - at_second.mean())).mean(1), (changes**2).mean(1) / 2
        found.append(np.array(variances) / at_first.var())
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / 8**0.5


def salib_indices(name: str, budget: int, seed: int) -> np.ndarray:
    """Its Sobol method, with the largest base sample that the budget pays for."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    dim = len(PROBLEMS[name].inputs)
    cube = {"num_vars": dim, "names": [*map(str, range(dim))], "bounds": [[0, 1]] * dim}
    with warnings.catch_warnings(action="ignore"):
        points = sampling.sample(cube, budget // (dim + 2), calc_second_order=False, seed=seed)
        values = PROBLEMS[name].on_cube(points)
        found = analysis.analyze(cube, values, calc_second_order=False, num_resamples=2, seed=seed)
    return np.array([found["S1"], found["ST"]])


@kept
def indices_row(name: str, budget: int) -> list[str]:
    runs, (exact, noise) = INDEX_RUNS[budget], true_indices(name)
    indices = results_of("Auto", name, budget, runs)[0].sensitivity()
    worst = abs(np.stack([indices.first_order, indices.total], 1) - exact).max((1, 2))
    low, high = np.stack([indices.interval(kind) for kind in ("first_order", "total")], 2)
    held = ((low <= exact + 3 * noise) & (exact - 3 * noise <= high)).mean(0).min()
    theirs = [abs(salib_indices(name, budget, seed + 1) - exact).max() for seed in range(runs)]
    errors = (np.median(worst), worst.max(), np.median((high - low).max((1, 2))) / 2)
    ours = [f"{each:.4f}" for each in errors]
    return [name, str(budget), *ours, f"{held:.0%}", f"{np.median(theirs):.2f}"]


def cost(name: str, budget: int) -> tuple[float, float]:
    times = [seconds(lambda: results_of("Auto", name, budget, 2)) for _ in range(2)]
    return times[1] / 2, peak_bytes()


@kept
def growth_row(name: str) -> list[str]:
    usual, tenfold = (in_fresh_process(cost, name, budget) for budget in (8_192, 81_920))
    return [name, f"{usual[0]:.1f}", *(f"{ratio:.1f}" for ratio in np.divide(tenfold, usual))]


def main() -> None:
    batches = [[(tolerance_row, name) for name in names] for names in (STOPPED[:2], STOPPED[2:])]
    batches += [[(extension_row, name) for name in names] for names in (EXTENDED[:1], EXTENDED[1:])]
    batches += [[(indices_row, name, budget) for name in SMOOTH] for budget in INDEX_RUNS]
    on_all_cores(operator.call, [*batches, [(bias_row, name) for name in UNBIASED]])

    publish(
        PAGE,
        "bias",
        table(["problem", "bias", "held or flagged", "flagged"], [*map(bias_row, UNBIASED)]),
    )
    header = ["problem", *(f"the width of {budget:,}" for budget in STOPPED_RUNS)]
    publish(PAGE, "tolerance", table(header, [*map(tolerance_row, STOPPED)]))
    header = ["problem", *(f"{first:,} to {total:,}" for first, total in EXTENSIONS)]
    publish(PAGE, "extension", table(header, [*map(extension_row, EXTENDED)]))
    header = ["model", "budget", "median error", "worst error", "half-width", "least coverage"]
    rows = [indices_row(name, budget) for budget in INDEX_RUNS for name in SMOOTH]
    publish("distributions.md", "indices", table([*header, "SALib's median error"], rows))
    header = ["problem", "seconds a run", "time, tenfold", "peak memory, tenfold"]
    rows = [*map(growth_row, ("borehole", "Asian call d=16"))]
    publish(PAGE, "growth", f"{table(header, rows)}\n\n{machine()}")


if __name__ == "__main__":
    main()
