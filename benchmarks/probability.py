"""Measure `sj.probability` beside OpenTURNS' subset sampling and cross-entropy."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.stats import gmean

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs

from .field_runs import on_all_cores
from .limit_states import CHALLENGE, FRESH, KINDS, SYSTEMS, UNSEEN, Problem
from .measuring import _seed, kept
from .reporting import (
    DOCS,
    in_fresh_process,
    machine,
    peak_bytes,
    publish,
    seconds,
    table,
    write_data,
)

PAGE = "probability-results.md"
FEW_INPUTS = 20
EVERY = CHALLENGE | KINDS | UNSEEN | SYSTEMS | FRESH
GROUPS = {
    "challenge": [name for name in CHALLENGE if len(EVERY[name].inputs) <= FEW_INPUTS],
    "kinds": list(KINDS),
    "unseen": list(UNSEEN),
    "many inputs": [name for name in CHALLENGE | KINDS if len(EVERY[name].inputs) >= 50],
    "systems": list(SYSTEMS),
    "fresh": list(FRESH),
}
LARGE = 8_192
RUNS = {128: 20, 256: 20, 1_024: 6, LARGE: 4}
RUNS_WITHOUT_A_SURROGATE, PEER_RUNS, GRADIENT_RUNS, GRADIENT_BUDGET = 200, 12, 8, 256
ROWS = [
    *(("challenge", budget) for budget in (128, 256, LARGE)),
    ("kinds", 1_024),
    ("unseen", 1_024),
    ("many inputs", 1_024),
    ("many inputs", LARGE),
    ("systems", 256),
    ("fresh", 256),
]
PEERS = ("subset sampling", "cross-entropy")


def relative_errors(estimates: Any, problem: Problem) -> np.ndarray:
    """Near 1, the error is relative to the complement."""
    exact = problem.probability
    return (np.asarray(estimates) - exact) / (1 - exact if exact > 0.9 else exact)


@kept
def of_probability(name: str, budget: int) -> dict[str, float]:
    problem = EVERY[name]
    runs = RUNS_WITHOUT_A_SURROGATE if name in GROUPS["many inputs"] else RUNS[budget]
    options = {"key": _seed(name, budget), "budget": budget, "replications": runs}
    result = sj.probability(problem.limit_state, problem.inputs, **options)
    errors, (low, high) = relative_errors(result.mean, problem), result.interval()
    holds = (low <= problem.probability) & (problem.probability <= high)
    flagged, misses = result.status != sj.Status.OK, result.mean - problem.probability
    return {
        "runs": runs,
        "error": float(np.sqrt(np.mean(errors**2))),
        "median error": float(np.median(abs(errors))),
        "held or flagged": float(np.mean(holds | flagged)),
        "flagged": float(np.mean(flagged)),
        "reported over true": float(np.sqrt(np.mean(result.stderr**2) / np.mean(misses**2))),
    }


@kept
def of_peer(peer: str, name: str) -> dict[str, float]:
    """Size the steps by trial runs, so that it spends about the budget. A crash counts as 0."""
    problem, step = EVERY[name], LARGE // 40 * 10
    inputs = read_inputs(problem.inputs)
    evaluate = jax.jit(jax.vmap(lambda scores: problem.limit_state(inputs.from_scores(scores))))
    trials = [_openturns(peer, evaluate, inputs.dim, step, seed)[1] for seed in (-1, -2)]
    step = int(np.clip(step * LARGE / max(np.mean(trials), 1), 500, LARGE)) // 10 * 10
    runs = np.array([_openturns(peer, evaluate, inputs.dim, step, i) for i in range(PEER_RUNS)])
    error = np.sqrt(np.mean(relative_errors(runs[:, 0], problem) ** 2))
    return {"error": float(error), "evaluations": float(runs[:, 1].mean())}


def _openturns(
    peer: str, evaluate: Callable[[Any], Any], dim: int, step: int, seed: int
) -> tuple[float, int]:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed + 10)
    spent = 0

    def margins(scores: Any) -> np.ndarray:
        nonlocal spent
        spent += len(scores)
        if spent > 4 * LARGE:
            raise RuntimeError("It is far over the budget.")
        return np.asarray(evaluate(np.clip(np.asarray(scores), -7.9, 7.9)))[:, None]

    function = ot.PythonFunction(dim, 1, func_sample=margins)
    margin = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
    event = ot.ThresholdEvent(margin, ot.LessOrEqual(), 0)
    if peer == "subset sampling":
        algorithm = ot.SubsetSampling(event, 2.0, 0.1)
    else:
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(step // 10)
    algorithm.setMaximumCoefficientOfVariation(-1)
    try:
        algorithm.run()
    except (RuntimeError, TypeError):
        return 0.0, spent
    return algorithm.getResult().getProbabilityEstimate(), spent


@kept
def gradient_table() -> str:
    def plane(t: Any) -> Any:
        return lambda y: t - y.sum() / len(y) ** 0.5

    def branches(t: Any) -> Any:
        return lambda y: jnp.minimum(1e3 * (4.2 - y[0]), 1e-2 * (t - y[1]))

    def step(t: Any) -> Any:
        return lambda y: jnp.where(y[0] > 4, -1.0, 1.0)

    normal = sj.Normal()
    cases = {
        "a plane's distance, d=2": (plane, lambda t: [normal] * 2, 6.0, norm.sf),
        "the same, d=50": (plane, lambda t: [normal] * 50, 4.0, norm.sf),
        "one of two branches": (branches, lambda t: [normal] * 2, 4.4, norm.sf),
        "one of two that must both fail": (
            lambda t: lambda y: jnp.maximum(1e3 * (3 - y[0]), 1e-2 * (t - y[1])),
            lambda t: [normal] * 2,
            2.5,
            lambda t: norm.sf(3) * norm.sf(t),
        ),
        "a ball's squared radius, d=2": (
            lambda t: lambda y: t - y @ y,
            lambda t: [normal] * 2,
            25.0,
            lambda t: jnp.exp(-t / 2),
        ),
        "a thin band's half-width": (
            lambda t: lambda y: abs(y[0] - 3) - t,
            lambda t: [normal] * 2,
            0.1,
            lambda t: norm.sf(3 - t) - norm.sf(3 + t),
        ),
        "a lognormal's scale": (
            lambda t: lambda y: y[0] - y[1],
            lambda t: [sj.LogNormal(2, 0.3), sj.LogNormal(0, t)],
            0.3,
            lambda t: norm.sf(2 / jnp.hypot(0.3, t)),
        ),
        "a uniform's bound": (
            lambda t: lambda y: 1.99 - y.sum(),
            lambda t: [(0, t), (0, 1)],
            1.0,
            lambda t: (t - 0.99) ** 2 / (2 * t),
        ),
        "a normal's mean, at a jump": (
            step,
            lambda t: [sj.Normal(t), normal],
            0.0,
            lambda t: norm.sf(4 - t),
        ),
    }
    rows = []
    for name, (limit_state, inputs, at, exact) in cases.items():

        def estimates(t: Any, limit_state: Any = limit_state, inputs: Any = inputs) -> jax.Array:
            options = {"key": 0, "budget": GRADIENT_BUDGET, "replications": GRADIENT_RUNS}
            return sj.probability(limit_state(t), inputs(t), **options).mean

        errors = jax.jvp(estimates, (at,), (1.0,))[1] / jax.grad(exact)(at) - 1
        rows.append([name, percent(math.sqrt(np.mean(errors**2))), percent(abs(errors).max())])
    return table(["parameter", "root mean squared error", "worst run"], rows)


def cost(name: str, budget: int) -> tuple[float, float]:
    problem = EVERY[name]

    def run(key: int) -> sj.Result:
        return sj.probability(problem.limit_state, problem.inputs, key=key, budget=budget)

    return np.median([seconds(lambda key=key: run(key)) for key in range(4)][1:]), peak_bytes()


@kept
def growth_row(name: str) -> list[str]:
    usual, tenfold = (in_fresh_process(cost, name, budget) for budget in (256, 2_560))
    return [name, f"{usual[0]:.2f}", *(f"{ratio:.1f}" for ratio in np.divide(tenfold, usual))]


def draw_the_first_example() -> None:
    page = (DOCS / "probability.md").read_text(encoding="utf-8")
    found: dict[str, Any] = {}
    exec(page.split("```python")[1].split("```")[0], found)
    picture = sj.plot.boundary(found["result"]).figure
    picture.savefig(DOCS / "figures" / "boundary.png", dpi=90, bbox_inches="tight")


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def errors_of(errors: list[float], names: list[str]) -> list[str]:
    return [percent(gmean(errors)), f"{percent(max(errors))} ({names[np.argmax(errors)]})"]


def summary(group: str, budget: int) -> list[str]:
    names = GROUPS[group]
    rows = [of_probability(name, budget) for name in names]
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    honest = columns["held or flagged"]
    return [
        f"{group} ({len(names)})",
        f"{budget:,}",
        *errors_of(columns["error"], names),
        f"{np.mean(honest):.0%}",
        f"{min(honest):.0%} ({names[np.argmin(honest)]})",
        f"{np.mean(columns['flagged']):.0%}",
        f"{gmean(columns['reported over true']):.1f}",
    ]


def jobs() -> list[list[tuple[str, int]]]:
    """Problems of one dimension share their compiled rounds."""

    def shapes(job: tuple[str, int]) -> tuple[int, int]:
        return job[1], len(EVERY[job[0]].inputs)

    every = sorted({(name, budget) for group, budget in ROWS for name in GROUPS[group]})
    return [list(each) for _, each in itertools.groupby(sorted(every, key=shapes), shapes)]


def main() -> None:
    on_all_cores(of_probability, jobs())
    header = ["problems", "budget", "error", "worst error", "held or flagged", "least of that"]
    header += ["flagged", "reported / true"]
    publish(PAGE, "summary", table(header, [summary(*row) for row in ROWS]))
    rows = [
        {"problem": name, "budget": budget} | of_probability(name, budget)
        for name, budget in itertools.chain(*jobs())
    ]
    write_data("probability.csv", rows)

    names = GROUPS["challenge"]
    ours = np.array([of_probability(name, LARGE)["error"] for name in names])
    theirs = {peer: [of_peer(peer, name)["error"] for name in names] for peer in PEERS}
    theirs["the better on each problem"] = np.min([*theirs.values()], axis=0).tolist()
    lines = [
        [peer, *errors_of(each, names), ", ".join(np.array(names)[each < ours]) or "none"]
        for peer, each in theirs.items()
    ]
    publish(PAGE, "peers", table(["OpenTURNS", "error", "worst error", "wins on"], lines))
    publish(PAGE, "gradients", gradient_table())
    header = ["problem", "seconds a run", "time, tenfold", "peak memory, tenfold"]
    lines = [*map(growth_row, ("RP8", "stress or sag, d=6"))]
    publish(PAGE, "growth", f"{table(header, lines)}\n\n{machine()}")
    draw_the_first_example()


if __name__ == "__main__":
    main()
