"""Check the intervals of `result.distribution()`, and race its quantile with a Latin hypercube."""

import runpy
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats import gmean, qmc

import sslhs_jax as sj

from .field import PROBLEMS, SMOOTH
from .measuring import kept
from .reporting import DOCS, publish, table

BUDGET, RUNS, QUANTILE_RUNS, LEVEL = 2_048, 400, 16, 0.95
METHODS = ("Auto", "Adaptive", "SSLHS", "LatinHypercube", "MonteCarlo")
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


def draw_the_first_example() -> None:
    found = runpy.run_path(str(DOCS.parent / "examples" / "quickstart.py"))
    result, failure = found["result"], found["failure"]
    ax, percentile = sj.plot.distribution(result), result.distribution().quantile(LEVEL).value
    marks = {
        f"mean\n{result.mean:.1f}": result.mean,
        f"95th percentile\n{percentile:.1f}": percentile,
        f"fails with\nprobability {failure.mean:.1e}": found["STRENGTH"],
    }
    for label, place in marks.items():
        ax.axvline(place, color="grey", linestyle=":")
        ax.annotate(label, (place, 0.12), xytext=(4, 0), textcoords="offset points")
    ax.set(xlabel="stress", ylabel="probability", xlim=(150, 1.25 * found["STRENGTH"]))
    ax.get_legend().remove()
    ax.figure.set_size_inches(7.5, 2.3)
    ax.figure.savefig(DOCS / "figures" / "stress.png", dpi=100)


def main() -> None:
    draw_the_first_example()
    publish(
        "distribution.md", "coverage", table(["method", *OUTPUTS], [*map(coverage_row, METHODS)])
    )
    header = ["inputs", "Monte Carlo's error over ours", "reported / true", "coverage"]
    publish("distribution.md", "default", table(header, [*map(default_row, (1, 2, 4, 10))]))
    rows = [*map(quantile_row, SMOOTH)]
    lines = [[name, f"{gain:.0f}", f"{held:.0%}"] for name, gain, held in rows]
    lines.append(["**geometric mean**", f"**{gmean([row[1] for row in rows]):.0f}**", ""])
    publish("distribution.md", "quantile", table(["model", "gain", "coverage"], lines))


if __name__ == "__main__":
    main()
