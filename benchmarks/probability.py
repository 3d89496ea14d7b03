"""Measure `sj.probability` beside OpenTURNS' subset sampling and cross-entropy."""

import csv
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from scipy.stats import gmean

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs

from .field_runs import on_all_cores
from .limit_states import CHALLENGE, FRESH, KINDS, SYSTEMS, UNSEEN, Problem
from .measuring import _seed, kept
from .reporting import (
    DATA,
    FIGURES,
    in_fresh_process,
    machine,
    peak_bytes,
    percent,
    publish,
    seconds,
    table,
    write_data,
)

PAGE = "probabilities.md"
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
RUNS_WITHOUT_A_SURROGATE, PEER_RUNS = 200, 12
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
def of_probability(name: str, budget: int, runs: int | None = None) -> dict[str, float]:
    problem = EVERY[name]
    runs = runs or (RUNS_WITHOUT_A_SURROGATE if name in GROUPS["many inputs"] else RUNS[budget])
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


def cost(name: str, budget: int) -> tuple[float, float]:
    problem = EVERY[name]

    def run(key: int) -> sj.Result:
        return sj.probability(problem.limit_state, problem.inputs, key=key, budget=budget)

    return np.median([seconds(lambda key=key: run(key)) for key in range(4)][1:]), peak_bytes()


@kept
def growth_row(name: str) -> list[str]:
    usual, tenfold = (in_fresh_process(cost, name, budget) for budget in (256, 2_560))
    return [name, f"{usual[0]:.2f}", *(f"{ratio:.1f}" for ratio in np.divide(tenfold, usual))]


def draw_errors() -> None:
    """Read the data file, so that the picture shows just what it holds."""
    with (DATA / "probabilities.csv").open(encoding="utf-8") as file:
        found = {(row["problem"], int(row["budget"])): row["error"] for row in csv.DictReader(file)}
    budgets = [budget for group, budget in ROWS if group == "challenge"]
    errors = np.array([[found[name, n] for name in GROUPS["challenge"]] for n in budgets], float)
    picture, ax = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    ax.loglog(budgets, errors, color="0.8", linewidth=0.8)[0].set_label("each problem")
    ax.loglog(budgets, gmean(errors, axis=1), "o-", label="geometric mean")
    ax.set(xlabel="evaluations", ylabel="relative root mean squared error")
    ax.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
    picture.legend(loc="outside right center")
    picture.savefig(FIGURES / "probabilities.png", dpi=100)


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
    write_data("probabilities.csv", rows)

    names = GROUPS["challenge"]
    ours = np.array([of_probability(name, LARGE)["error"] for name in names])
    theirs = {peer: [of_peer(peer, name)["error"] for name in names] for peer in PEERS}
    theirs["the better on each problem"] = np.min([*theirs.values()], axis=0).tolist()
    lines = [
        [peer, *errors_of(each, names), ", ".join(np.array(names)[each < ours]) or "none"]
        for peer, each in theirs.items()
    ]
    publish(PAGE, "peers", table(["OpenTURNS", "error", "worst error", "wins on"], lines))
    header = ["problem", "seconds a run", "time, tenfold", "peak memory, tenfold"]
    lines = [*map(growth_row, ("RP8", "stress or sag, d=6"))]
    publish(PAGE, "growth", f"{table(header, lines)}\n\n{machine()}")
    draw_errors()


if __name__ == "__main__":
    main()
