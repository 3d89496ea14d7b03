"""Check the intervals of `result.distribution()`, and race its quantile with a Latin hypercube."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy import stats
from scipy.stats import gmean, qmc

import sslhs_jax as sj

from .field import PROBLEMS, SMOOTH
from .field_runs import on_all_cores
from .measuring import kept
from .reporting import FIGURES, figure, publish, table, write_table

BUDGET, RUNS, QUANTILE_RUNS, LEVEL = 2_048, 400, 16, 0.95
METHODS = ("Auto", "Adaptive", "SSLHS", "LatinHypercube", "MonteCarlo")
PAGE, DIMS = "distributions.md", (1, 2, 4, 10)
CURVES, CURVE_BUDGETS = ("Auto", "Sobol", "SSLHS", "MonteCarlo"), (256, 2_048, 8_192)
INDEX_METHODS, INDEX_BUDGET = ("SSLHS", "Adaptive"), 100_800
INPUTS = sj.Normal(np.zeros(4))
OUTPUTS = {
    "normal": (lambda y: y.sum() / 2, stats.norm()),
    "lognormal of scale 1": (lambda y: jnp.exp(y.sum() / 2), stats.lognorm(1)),
    "chi-squared": (lambda y: y[:2] @ y[:2], stats.chi2(2)),
    "binomial": (lambda y: (y > stats.norm.isf(0.3)).sum(), stats.binom(4, 0.3)),
}


def truths(law: Any) -> dict[str, tuple[tuple[float, ...], float]]:
    edge = law.ppf(LEVEL)
    excess = law.expect(lambda x: np.maximum(x - edge, 0), lb=edge)
    return {
        "std": ((), law.std()),
        "cdf": ((law.ppf(0.8),), law.cdf(law.ppf(0.8))),
        "quantile": ((LEVEL,), edge),
        "tail_mean": ((LEVEL,), edge + excess / (1 - LEVEL)),
    }


@kept
def coverage_row(kind: str) -> list[str]:
    cells, method = [f"`sj.{kind}`"], getattr(sj, kind)()
    runs = RUNS // 8 if kind == "Auto" else RUNS
    for model, law in OUTPUTS.values():
        result = sj.estimate(model, INPUTS, key=0, budget=BUDGET, method=method, replications=runs)
        shares = []
        for name, (arguments, exact) in truths(law).items():
            low, high = getattr(result.distribution(), name)(*arguments).interval()
            shares.append(
                f"{100 * np.mean((low <= exact) & (exact <= high) & np.isfinite(high)):.0f}"
            )
        cells.append(", ".join(shares))
    print(cells, flush=True)
    return cells


@kept
def quantile_row(name: str) -> list[Any]:
    problem = PROBLEMS[name]
    dim, rng = len(problem.inputs), np.random.default_rng(0)
    nets = [problem.on_cube(qmc.Sobol(dim, bits=53, rng=rng).random(2**18)) for _ in range(16)]
    exact = np.quantile(np.concatenate(nets), LEVEL)
    cubes = [problem.on_cube(qmc.LatinHypercube(dim, rng=rng).random(BUDGET)) for _ in range(200)]
    options = {"budget": BUDGET, "method": sj.Auto(), "replications": QUANTILE_RUNS}
    result = sj.estimate(problem.model, problem.inputs, key=0, **options)
    ours = result.distribution().quantile(LEVEL)
    low, high = ours.interval()
    theirs = np.mean((np.quantile(cubes, LEVEL, axis=1) - exact) ** 2)
    return [
        name,
        float(theirs / np.mean((ours.value - exact) ** 2)),
        float(np.mean((low <= exact) & (exact <= high))),
    ]


@kept
def default_row(dim: int) -> list[str]:
    """Set the default method's quantile of a lognormal beside that of plain sampling."""
    options: dict[str, Any] = {"key": 0, "budget": 4_096, "replications": RUNS}
    exact, inputs = stats.lognorm(1).ppf(LEVEL), sj.Normal(np.zeros(dim))
    ours, plain = (
        sj.estimate(lambda y: jnp.exp(y.sum() / dim**0.5), inputs, method=method, **options)
        .distribution()
        .quantile(LEVEL)
        for method in (sj.SSLHS(), sj.MonteCarlo())
    )
    error, plain_error = (np.sqrt(np.mean((each.value - exact) ** 2)) for each in (ours, plain))
    low, high = ours.interval()
    ratios = plain_error / error, np.sqrt(np.mean(ours.stderr**2)) / error
    held = np.mean((low <= exact) & (exact <= high))
    return [str(dim), *(f"{each:.2f}" for each in ratios), f"{held:.0%}"]


def ishigami(x: Any) -> Any:
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


@kept
def index_rows(name: str) -> list[list[str]]:
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]]) / (
        first + second + joint
    )
    cases = {
        "Ishigami": (ishigami, [(-np.pi, np.pi)] * 3, exact),
        "sum of 20 inputs": (jnp.sum, 20, 0.05),
        "jump, y₁ + y₂ < 1": (lambda y: y[0] + y[1] < 1, 2, np.array([[1 / 3], [2 / 3]])),
    }
    rows = []
    for label, (model, inputs, indices) in cases.items():
        options = {"budget": INDEX_BUDGET, "replications": 10, "method": getattr(sj, name)()}
        found = sj.estimate(model, inputs, key=0, **options).sensitivity()
        error = abs(np.stack([found.first_order, found.total], axis=1) - indices).max()
        rows.append([label, name, f"{error:.1e}", f"{found.unexplained.mean():.1e}"])
    return rows


@kept
def curve(kind: str) -> list[float]:
    (model, law), errors = OUTPUTS["lognormal of scale 1"], []
    for budget in CURVE_BUDGETS:
        options = {"budget": budget, "method": getattr(sj, kind)(), "replications": QUANTILE_RUNS}
        found = sj.estimate(model, INPUTS, key=0, **options).distribution().quantile(LEVEL).value
        errors.append(float(np.mean((found / law.ppf(LEVEL) - 1) ** 2) ** 0.5))
    return errors


def draw_curves() -> None:
    picture, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    for kind in CURVES:
        ax.loglog(CURVE_BUDGETS, curve(kind), "o-", label=f"sj.{kind}")
    ax.set(xlabel="evaluations", ylabel="relative root mean squared error")
    ax.set_xticks(CURVE_BUDGETS, [f"{budget:,}" for budget in CURVE_BUDGETS])
    ax.set_xticks([], minor=True)
    picture.legend(loc="outside right center")
    picture.savefig(FIGURES / "quantile-errors.png", dpi=100)


def main() -> None:
    names = {coverage_row: METHODS, quantile_row: SMOOTH, curve: CURVES}
    names |= {default_row: DIMS, index_rows: INDEX_METHODS}
    jobs = [[(function, name)] for function, each in names.items() for name in each]
    on_all_cores(operator.call, jobs)
    draw_curves()
    publish(PAGE, "coverage", table(["method", *OUTPUTS], [*map(coverage_row, METHODS)]))
    header = ["inputs", "Monte Carlo's error over ours", "reported / true", "coverage"]
    publish(PAGE, "default", table(header, [*map(default_row, DIMS)]))
    rows = [*map(quantile_row, SMOOTH)]
    lines = [[name, figure(gain), f"{held:.0%}"] for name, gain, held in rows]
    lines.append(["**geometric mean**", f"**{figure(gmean([row[1] for row in rows]))}**", ""])
    publish(PAGE, "quantile", table(["model", "gain", "coverage"], lines))
    lines = [row for name in INDEX_METHODS for row in index_rows(name)]
    write_table("indices-in-strata.csv", ["model", "method", "worst error", "unexplained"], lines)


if __name__ == "__main__":
    main()
