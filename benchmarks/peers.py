"""Compare the library with other packages at equal evaluations, and check its intervals."""

import functools
from collections.abc import Iterable

import jax
import numpy as np
from matplotlib import pyplot
from scipy.stats import gmean

import sslhs_jax as sj

from .catalogue import CASES, PAPER, check_against_uqtestfuns
from .measuring import RIVALS, of_library, of_rival
from .reporting import DOCS, machine, publish, seconds, table

SMALL, LARGE = 8_192, 131_072
RUNS, LONG_RUNS, SLOW_RIVAL_RUNS = 200, 1_000, 25
COLUMNS = [*RIVALS, "SSLHS", "Adaptive"]
DISC, RIDGE = "P2 d'=2 d=2", "P1 delta=0.01"


def mse(estimator: str, name: str, budget: int) -> float:
    if estimator in RIVALS:
        runs = SLOW_RIVAL_RUNS if estimator == "adaptive-stratification" else RUNS
        return of_rival(estimator, name, budget, runs)["mse"]
    runs = LONG_RUNS if estimator == "Adaptive" and budget in (SMALL, LARGE) else RUNS
    return of_library(estimator, name, budget, runs)["mse"]


def stopped(method: str, name: str) -> dict[str, float]:
    """Ask for the width that the small budget gives, and offer the large one."""
    runs = LONG_RUNS if method == "Adaptive" else RUNS
    atol = float(f"{of_library(method, name, SMALL, runs)['half_width']:.2g}")
    return of_library(method, name, LARGE, LONG_RUNS, atol)


def measure(names: Iterable[str]) -> None:
    for name in names:
        print(name, flush=True)
        for estimator in COLUMNS:
            mse(estimator, name, SMALL)
            mse(estimator, name, LARGE)
        stopped("Adaptive", name)
        stopped("SSLHS", name)


def error_table(budget: int) -> str:
    rows = []
    for name in CASES:
        errors = [mse(estimator, name, budget) for estimator in COLUMNS]
        cells = [f"**{each:.1e}**" if each == min(errors) else f"{each:.1e}" for each in errors]
        rows.append([name, *cells])
    return table(["problem", *COLUMNS], rows)


def summary_table() -> str:
    def gains(rivals: list[str], names: Iterable[str], budget: int) -> list[float]:
        best = (min(mse(rival, name, budget) for rival in rivals) for name in names)
        return [
            each / mse("Adaptive", name, budget) for each, name in zip(best, names, strict=True)
        ]

    others = [name for name in CASES if name not in PAPER]
    with_bars, one_net = ["VEGAS+", "Sobol, 8 nets"], ["Sobol, 1 net"]
    lines = [
        ("The paper's 12, against the better of VEGAS+ and 8 nets", gmean, with_bars, PAPER),
        ("The paper's 12, against one net", gmean, one_net, PAPER),
        (
            f"The other {len(others)}, against the better of VEGAS+ and 8 nets",
            gmean,
            with_bars,
            others,
        ),
        (f"The other {len(others)}, against one net", gmean, one_net, others),
        ("The worst problem, against 8 nets", min, with_bars[1:], CASES),
        ("The worst problem, against VEGAS+", min, with_bars[:1], CASES),
        ("The worst problem, against one net", min, one_net, CASES),
    ]
    rows = [
        [label, *(f"{reduce(gains(rivals, names, budget)):.3g}" for budget in (SMALL, LARGE))]
        for label, reduce, rivals, names in lines
    ]
    return table(["problems", f"{SMALL:,}", f"{LARGE:,}"], rows)


def coverage_table() -> str:
    rows = []
    for name in CASES:
        fixed = [of_library("Adaptive", name, budget, LONG_RUNS) for budget in (SMALL, LARGE)]
        cells = [
            f"{run['coverage']:.1%} ({run['reported']:.1f}, {run['bias']:+.1f})" for run in fixed
        ]
        cells.append("{coverage:.1%} ({evaluations:,.0f})".format(**stopped("Adaptive", name)))
        cells += [f"{of_library('SSLHS', name, n, RUNS)['coverage']:.1%}" for n in (SMALL, LARGE)]
        rows.append([name, *cells, f"{stopped('SSLHS', name)['coverage']:.1%}"])
    columns = [f"{SMALL:,}", f"{LARGE:,}", "stopped"]
    header = [f"{method}, {column}" for method in ("Adaptive", "SSLHS") for column in columns]
    return table(["problem", *header], rows)


def race_table() -> str:
    """Rivals get 8 times the budget too, to show that more time does not close the gap."""
    case, runs = CASES[DISC], 64

    def ours(budget: int) -> np.ndarray:
        options = {"budget": budget, "method": sj.Adaptive(), "replications": runs}
        return np.asarray(sj.estimate(case.model, 2, key=0, **options).mean)

    def theirs(rival: str, budget: int) -> np.ndarray:
        return np.array([RIVALS[rival](case, budget, seed) for seed in range(runs)])

    def row(label: str, budget: int) -> list[str]:
        work, means = ours if label == "Adaptive" else functools.partial(theirs, label), []
        time = seconds(lambda: means.extend(work(budget)))
        error = np.mean((np.array(means) - case.mean) ** 2)
        return [label, f"{budget:,}", f"{time:.2f}", f"{error:.1e}"]

    ours(LARGE)
    rows = [row("Adaptive", LARGE), *(row(r, n) for r in RIVALS for n in (LARGE, 8 * LARGE))]
    return f"{table(['estimator', 'budget', 'seconds', 'MSE'], rows)}\n\n{machine()}"


def draw() -> None:
    budgets = [2_048, SMALL, 32_768, LARGE]
    figure, axes = pyplot.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    for ax, name, title in zip(axes, (DISC, RIDGE), ("A jump", "A sharp ridge"), strict=True):
        for estimator in (each for each in COLUMNS if each != "adaptive-stratification"):
            errors = [mse(estimator, name, budget) ** 0.5 for budget in budgets]
            style, label = ("--", estimator) if estimator in RIVALS else ("o-", f"sj.{estimator}")
            ax.loglog(budgets, errors, style, label=label)
        ax.set(title=f"{title} ({name})", xlabel="evaluations", ylabel="root mean squared error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(DOCS / "figures" / "peers.png", dpi=100)


def main() -> None:
    check_against_uqtestfuns()
    for dim in sorted({case.dim for case in CASES.values()}):
        measure(name for name, case in CASES.items() if case.dim == dim)
        jax.clear_caches()
    publish("peers.md", "summary", summary_table())
    publish("peers.md", "small", error_table(SMALL))
    publish("peers.md", "large", error_table(LARGE))
    publish("peers.md", "coverage", coverage_table())
    draw()
    publish("peers.md", "race", race_table())


if __name__ == "__main__":
    main()
