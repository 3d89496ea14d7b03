"""Measure what each round of `sj.Auto` buys, and what a reused design saves."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

import sslhs_jax as sj

from .field import PAPER_CASES, PROBLEMS, exact_mean
from .field_runs import (
    coverage,
    eight_nets,
    mean_gain,
    of_method,
    on_all_cores,
    squared_error,
    summarised,
)
from .measuring import kept
from .reporting import figure, publish, table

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


def rounds_cell(names: tuple[str, ...], limit: str) -> str:
    gains, held = [], []
    for name in names:
        runs, exact = of_method(LIMITS[limit], name, BUDGET, RUNS), exact_mean(name)
        gains.append(eight_nets(name, BUDGET) / squared_error(runs, exact))
        held.append(coverage(runs, exact))
    return f"{mean_gain(gains)} ({np.mean(held):.0%})"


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


def main() -> None:
    kinds = KINDS | {"**all**": tuple(name for names in KINDS.values() for name in names)}
    names = sorted(kinds["**all**"], key=lambda name: len(PROBLEMS[name].inputs))
    on_all_cores(rounds_cell, [[((name,), limit) for name in names] for limit in LIMITS])
    on_all_cores(
        reused, [[(str(name),) for name in half] for half in np.array_split([*PAPER_CASES], 2)]
    )
    rows = [[kind, *(rounds_cell(names, n) for n in LIMITS)] for kind, names in kinds.items()]
    header = ["models", *LIMITS]
    publish("means.md", "rounds", table(header, rows))
    jax.clear_caches()

    rows = [reuse_row("the same", "same"), reuse_row("moved by 5%", "moved")]
    header = ["model", "geometric mean", "worst", "least coverage"]
    publish("jumps.md", "reuse", table(header, rows))


if __name__ == "__main__":
    main()
