"""`sj.Adaptive` and `sj.SSLHS` beside other samplers, at equal evaluations."""

import dataclasses
import itertools

import jax
import numpy as np
from matplotlib import pyplot

import sslhs_jax as sj

from ..measuring import kept, on_all_cores
from ..problems import PROBLEMS
from ..problems.published import check_restated
from ..problems.unit_cube import PAPER, RESTATED, SHAPES
from ..reporting import (
    FIGURES,
    SUMMARY,
    publish,
    summary,
    table,
    whole_percent,
    worst,
    write_data,
    write_page,
)
from ..runner import Runs, Trial, run_all

PAGE = "jumps.md"
SMALL, LARGE = 8_192, 131_072
OURS, WITH_ERROR_BARS = ("Adaptive", "SSLHS"), ("VEGAS+", "SciPy's `qmc_quad`")
RUNS = dict.fromkeys(OURS, 400) | {"adaptive-stratification": 12}
RUNS |= dict.fromkeys((*WITH_ERROR_BARS, "one Sobol net", "SciPy's LHS"), 100)
SETS = {"the paper's": PAPER, "others": SHAPES | RESTATED}
NAMES = [*itertools.chain(*SETS.values())]
CURVES = {"A jump": "P2 d'=2 d=2", "A sharp ridge": "P1 delta=0.01"}
CURVE_BUDGETS = (2_048, SMALL, 32_768, LARGE)
LEARNING_BUDGET, REUSE_BUDGET, REUSE_RUNS = 16_384, 2_048, 100


def trial(estimator: str, name: str, budget: int) -> Trial:
    return Trial(estimator, name, budget, RUNS[estimator])


def squared_error(estimator: str, name: str, budget: int) -> float:
    return trial(estimator, name, budget).runs().squared_error(PROBLEMS[name].truth)


def stopped(method: str, name: str) -> Trial:
    """Ask for the width that the small budget gives, and offer the large one."""
    atol = float(f"{trial(method, name, SMALL).runs().half_width:.2g}")
    return trial(method, name, LARGE)._replace(atol=atol)


def figures(trial_: Trial) -> dict[str, float]:
    runs, truth = trial_.runs(), PROBLEMS[trial_.problem].truth
    if trial_.estimator not in OURS:
        return {"mse": runs.squared_error(truth)}
    return {
        "mse": runs.squared_error(truth),
        "bias": runs.bias(truth),
        "held": float(runs.held(truth).mean()),
        "reported over true": runs.reported_over_true(truth),
        "half-width": runs.half_width,
        "evaluations": float(runs.evaluations.mean()),
    }


def errors() -> None:
    check_restated()
    run_all(fixed := [*itertools.starmap(trial, itertools.product(RUNS, NAMES, (SMALL, LARGE)))])
    run_all(early := [stopped(method, name) for method in OURS for name in NAMES])
    write_data("jumps.csv", [each._asdict() | figures(each) for each in fixed + early])

    against = {"the better of VEGAS+ and `qmc_quad`": WITH_ERROR_BARS, "one net": ["one Sobol net"]}
    rows = []
    for (group, names), rival, budget in itertools.product(SETS.items(), against, (SMALL, LARGE)):
        gains = {
            name: min(squared_error(peer, name, budget) for peer in against[rival])
            / squared_error("Adaptive", name, budget)
            for name in names
        }
        rows.append([f"{group} ({len(names)})", rival, f"{budget:,}", *summary(gains, min)])
    publish(PAGE, "summary", table(["problems", "against", "budget", *SUMMARY], rows))

    rows = []
    for method in OURS:
        cases = {f"{n:,}": [trial(method, name, n) for name in NAMES] for n in (SMALL, LARGE)}
        cases["stopped"] = [stopped(method, name) for name in NAMES]
        for label, trials in cases.items():
            held = {each.problem: figures(each)["held"] for each in trials}
            reported = np.median([figures(each)["reported over true"] for each in trials])
            cells = whole_percent(np.median([*held.values()])), worst(held, min, whole_percent)
            rows.append([f"`sj.{method}`", label, *cells, f"{reported:.1f}"])
    header = ["method", "budget", "held: median", "worst", "reported / true"]
    publish(PAGE, "coverage", table(header, rows))


def picture() -> None:
    shown = [estimator for estimator in RUNS if estimator != "adaptive-stratification"]
    run_all(itertools.starmap(trial, itertools.product(shown, CURVES.values(), CURVE_BUDGETS)))
    drawing, axes = pyplot.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    for ax, (title, name) in zip(axes, CURVES.items(), strict=True):
        for estimator in shown:
            found = [squared_error(estimator, name, budget) ** 0.5 for budget in CURVE_BUDGETS]
            style, label = ("o-", f"sj.{estimator}") if estimator in OURS else ("--", estimator)
            ax.loglog(CURVE_BUDGETS, found, style, label=label.replace("`", ""))
        ax.set(title=f"{title} ({name})", xlabel="evaluations", ylabel="root mean squared error")
    drawing.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    drawing.savefig(FIGURES / "peers.png", dpi=100)


@kept
def reused(name: str, factor: float) -> tuple[float, float]:
    """Return the squared error over a fresh run's, and the coverage, once the feature has moved."""
    case = PAPER[name].model
    field = next(each for each in ("a", "radius", "radii") if hasattr(case, each))
    size = jax.tree.map(lambda each: factor * each, getattr(case, field))
    moved = dataclasses.replace(case, **{field: size})

    options = {"key": 0, "method": sj.Adaptive(), "replications": REUSE_RUNS}
    learned = sj.estimate(case, case.dim, budget=LEARNING_BUDGET, **options)
    fresh, again = (
        Runs.of(sj.estimate(moved, case.dim, budget=REUSE_BUDGET, reuse=design, **options))
        for design in (None, learned)
    )
    ratio = again.squared_error(moved.mean) / fresh.squared_error(moved.mean)
    return ratio, float(again.held(moved.mean).mean())


def reuse() -> None:
    factors, rows = {"the same": 1.0, "moved by 5%": 1.05}, []
    by_dim = itertools.groupby(sorted(PAPER, key=lambda a: PAPER[a].dim), lambda a: PAPER[a].dim)
    on_all_cores([(reused, a, b) for a in names for b in factors.values()] for _, names in by_dim)
    for label, factor in factors.items():
        ratios, held = ({name: reused(name, factor)[i] for name in PAPER} for i in range(2))
        rows.append([label, *summary(ratios, max), worst(held, min, whole_percent)])
    publish(PAGE, "reuse", table(["model", *SUMMARY, "least held"], rows))


if __name__ == "__main__":
    write_page(errors, picture, reuse)
