"""Measure what each round of `sj.Auto` buys, and what a reused design saves."""

import dataclasses
import runpy
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

import sslhs_jax as sj

from .field import PAPER_CASES, PROBLEMS, exact_mean
from .field_runs import coverage, eight_nets, of_method, on_all_cores, squared_error, summarised
from .measuring import kept
from .reporting import MOST_GAIN, figure, publish, table

BUDGET, LEARNED_AT, RUNS, REUSE_RUNS = 2_048, 16_384, 8, 100
LIMITS = {f"{n} rounds": f"Auto, {n} rounds" for n in (2, 4)} | {"no limit: 6": "Auto"}
KINDS = {
    "smooth": ("borehole", "wing weight", "cantilever", "Ishigami"),
    "a kink or jump across many inputs": (
        "Asian call d=16",
        "Asian digital d=16",
        "borehole over 120",
        "wing excess",
    ),
    "features in a few inputs": ("P2 d'=2 d=3", "P2 d'=3 d=3", "P2 d'=2 d=10", "P3 d=10"),
}
EXAMPLES = Path(__file__).parent.parent / "examples"


def rounds_cell(names: tuple[str, ...], limit: str) -> str:
    gains, held = [], []
    for name in names:
        runs, exact = of_method(LIMITS[limit], name, BUDGET, RUNS), exact_mean(name)
        gains.append(eight_nets(name, BUDGET) / squared_error(runs, exact))
        held.append(coverage(runs, exact))
    return f"{figure(gmean(np.minimum(gains, MOST_GAIN)))} ({np.mean(held):.0%})"


@kept
def reused(name: str) -> dict[str, Any]:
    """Each run has a design of its own. All calls share one key."""
    case = sj.problems.paper_cases()[name]
    options = {"key": 0, "method": sj.Adaptive(), "replications": REUSE_RUNS}
    learned = sj.estimate(case, case.dim, budget=LEARNED_AT, **options)

    def figures(model: Any, reuse: sj.Result | None) -> list[float]:
        runs = summarised([sj.estimate(model, case.dim, budget=BUDGET, reuse=reuse, **options)])
        return [squared_error(runs, model.mean), coverage(runs, model.mean)]

    models = {"same": case, "moved": _moved(case)}
    return {
        label: [figures(model, None), figures(model, learned)] for label, model in models.items()
    }


def _moved(case: Any) -> Any:
    field = next(name for name in ("a", "radius", "radii") if hasattr(case, name))
    return dataclasses.replace(
        case, **{field: jax.tree.map(lambda a: 1.05 * a, getattr(case, field))}
    )


def reuse_row(label: str, what: str) -> list[str]:
    fresh, again = np.array([reused(name)[what] for name in PAPER_CASES]).swapaxes(0, 1)
    ratios = again[:, 0] / fresh[:, 0]
    worst = f"{figure(ratios.max())} ({[*PAPER_CASES][ratios.argmax()]})"
    return [label, figure(gmean(ratios)), worst, f"{again[:, 1].min():.0%}"]


@kept
def saving_row(example: str) -> list[str]:
    """At the example's optimum, find the fresh budget that is as accurate as a reused design."""
    found = runpy.run_path(str(EXAMPLES / f"{example}.py"))

    def variance(budget: int, **options: Any) -> float:
        options |= {"key": 1, "budget": budget, "replications": 200, "method": sj.Adaptive()}
        result = sj.estimate(found["cost"], found["INPUTS"], args=found["capacity"], **options)
        return float(result.mean.var(ddof=1))

    goal, budgets = variance(512, reuse=found["learned"]), [512]
    variances = [variance(512)]
    while variances[-1] > goal:
        budgets.append(2 * budgets[-1])
        variances.append(variance(budgets[-1]))
    equal = np.exp(np.interp(np.log(goal), np.log(variances[::-1]), np.log(budgets[::-1])))
    steps = found["STEPS"]
    saving = steps * equal / (steps * 512 + int(found["learned"].evaluations))
    return [f"[{example}.py](../examples/{example}.py)", str(steps), figure(equal), figure(saving)]


def main() -> None:
    kinds = KINDS | {"**all**": tuple(name for names in KINDS.values() for name in names)}
    names = sorted(kinds["**all**"], key=lambda name: len(PROBLEMS[name].inputs))
    on_all_cores(rounds_cell, [[((name,), limit) for name in names] for limit in LIMITS])
    on_all_cores(
        reused, [[(str(name),) for name in half] for half in np.array_split([*PAPER_CASES], 2)]
    )
    rows = [[kind, *(rounds_cell(names, n) for n in LIMITS)] for kind, names in kinds.items()]
    header = ["models", *LIMITS]
    publish("rounds.md", "rounds", table(header, rows))
    jax.clear_caches()

    rows = [reuse_row("the same", "same"), reuse_row("moved by 5%", "moved")]
    header = ["model", "geometric mean", "worst", "least coverage"]
    publish("reuse.md", "reuse", table(header, rows))
    rows = [saving_row("optimise_a_design")]
    header = ["example", "steps", "equal fresh budget", "saving"]
    publish("reuse.md", "saving", table(header, rows))


if __name__ == "__main__":
    main()
