"""The quantiles and Sobol indices of a result: their errors, and whether their intervals hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy import stats
from scipy.stats import qmc

import sslhs_jax as sj

from ..measuring import kept, map_on_all_cores
from ..peers import sobol_indices
from ..peers.sampling import net
from ..problems import PROBLEMS
from ..problems.smooth import ENGINEERING
from ..reporting import (
    FIGURES,
    SUMMARY,
    figure,
    publish,
    summary,
    table,
    whole_percent,
    write_data,
    write_page,
)
from ..runner import Trial

PAGE = "distributions.md"
MODELS = (*ENGINEERING, "Ishigami")
BUDGET, RUNS, QUANTILE_RUNS, LEVEL = 2_048, 400, 16, 0.95
METHODS = ("Auto", "Adaptive", "SSLHS", "LatinHypercube", "MonteCarlo")
DIMS = (1, 2, 4, 10)
CURVES, CURVE_BUDGETS = ("Auto", "Sobol", "SSLHS", "MonteCarlo"), (256, 2_048, 8_192)
INDEX_RUNS, REFERENCE_NETS = {128: 50, 512: 32}, 8
STRATIFIED_METHODS, STRATIFIED_BUDGET = ("SSLHS", "Adaptive"), 100_800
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
        output, held = result.distribution(), []
        for name, (arguments, exact) in truths(law).items():
            low, high = getattr(output, name)(*arguments).interval()
            held.append(np.mean((low <= exact) & (exact <= high) & np.isfinite(high)))
        cells.append(", ".join(f"{100 * each:.0f}" for each in held))
    return cells


def coverage() -> None:
    rows = [*map_on_all_cores(coverage_row, METHODS).values()]
    publish(PAGE, "coverage", table(["method", *OUTPUTS], rows))


@kept
def against_a_hypercube(name: str) -> tuple[float, float]:
    """Return a Latin hypercube's squared error over ours, and our coverage."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    exact = np.quantile([problem.on_cube(net(problem.dim, 2**18, rng)) for _ in range(16)], LEVEL)
    cubes = (qmc.LatinHypercube(problem.dim, rng=rng).random(BUDGET) for _ in range(200))
    theirs = np.quantile([*map(problem.on_cube, cubes)], LEVEL, axis=1)
    ours = Trial("Auto", name, BUDGET, QUANTILE_RUNS).result().distribution().quantile(LEVEL)
    low, high = ours.interval()
    gain = np.mean((theirs - exact) ** 2) / np.mean((ours.value - exact) ** 2)
    return float(gain), float(np.mean((low <= exact) & (exact <= high)))


def quantiles() -> None:
    found = map_on_all_cores(against_a_hypercube, MODELS)
    rows = [[name, figure(gain), whole_percent(held)] for name, (gain, held) in found.items()]
    overall = table(SUMMARY, [summary({name: gain for name, (gain, _) in found.items()}, min)])
    publish(PAGE, "quantile", f"{table(['model', 'gain', 'coverage'], rows)}\n\n{overall}")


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


def default_method() -> None:
    header = ["inputs", "Monte Carlo's error over ours", "reported / true", "coverage"]
    publish(PAGE, "default", table(header, [*map_on_all_cores(default_row, DIMS).values()]))


@kept
def index_row(case: tuple[str, int]) -> list[str]:
    (name, budget), runs = case, INDEX_RUNS[case[1]]
    by_net = [sobol_indices.on_a_net(PROBLEMS[name], 2**16, seed) for seed in range(REFERENCE_NETS)]
    exact, noise = np.mean(by_net, axis=0), np.std(by_net, axis=0, ddof=1) / REFERENCE_NETS**0.5

    ours = Trial("Auto", name, budget, runs).result().sensitivity()
    worst = abs(np.stack([ours.first_order, ours.total], 1) - exact).max((1, 2))
    low, high = np.stack([ours.interval(kind) for kind in ("first_order", "total")], 2)
    held = ((low <= exact + 3 * noise) & (exact - 3 * noise <= high)).mean(0).min()
    errors = np.median(worst), worst.max(), np.median((high - low).max((1, 2))) / 2
    theirs = [sobol_indices.salib(PROBLEMS[name], budget, seed + 1) for seed in range(runs)]
    their_error = np.median(abs(theirs - exact).max((1, 2)))
    cells = *(f"{each:.4f}" for each in errors), whole_percent(held), f"{their_error:.2f}"
    return [name, str(budget), *cells]


@kept
def indices_in_strata(name: str) -> list[dict[str, Any]]:
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]]) / (
        first + second + joint
    )
    cases = {
        "Ishigami": (PROBLEMS["Ishigami"].model, 3, exact),
        "sum of 20 inputs": (jnp.sum, 20, 0.05),
        "jump, y₁ + y₂ < 1": (lambda y: y[0] + y[1] < 1, 2, np.array([[1 / 3], [2 / 3]])),
    }
    rows = []
    for label, (model, inputs, indices) in cases.items():
        options = {"budget": STRATIFIED_BUDGET, "replications": 10, "method": getattr(sj, name)()}
        found = sj.estimate(model, inputs, key=0, **options).sensitivity()
        error = abs(np.stack([found.first_order, found.total], axis=1) - indices).max()
        figures = {"worst error": float(error), "unexplained": float(found.unexplained.mean())}
        rows.append({"model": label, "method": name} | figures)
    return rows


def indices() -> None:
    rows = map_on_all_cores(index_row, ((name, n) for n in INDEX_RUNS for name in MODELS))
    header = ["model", "budget", "median error", "worst error", "half-width", "least coverage"]
    publish(PAGE, "indices", table([*header, "SALib's median error"], [*rows.values()]))
    by_method = map_on_all_cores(indices_in_strata, STRATIFIED_METHODS)
    write_data("indices-in-strata.csv", [row for rows in by_method.values() for row in rows])


@kept
def curve(kind: str) -> list[float]:
    (model, law), errors = OUTPUTS["lognormal of scale 1"], []
    for budget in CURVE_BUDGETS:
        options = {"budget": budget, "method": getattr(sj, kind)(), "replications": QUANTILE_RUNS}
        found = sj.estimate(model, INPUTS, key=0, **options).distribution().quantile(LEVEL).value
        errors.append(float(np.mean((found / law.ppf(LEVEL) - 1) ** 2) ** 0.5))
    return errors


def draw() -> None:
    picture, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    for kind, errors in map_on_all_cores(curve, CURVES).items():
        ax.loglog(CURVE_BUDGETS, errors, "o-", label=f"sj.{kind}")
    ax.set(xlabel="evaluations", ylabel="relative root mean squared error")
    ax.set_xticks(CURVE_BUDGETS, [f"{budget:,}" for budget in CURVE_BUDGETS])
    ax.set_xticks([], minor=True)
    picture.legend(loc="outside right center")
    picture.savefig(FIGURES / "quantile-errors.png", dpi=100)


if __name__ == "__main__":
    write_page(quantiles, draw, coverage, default_method, indices)
