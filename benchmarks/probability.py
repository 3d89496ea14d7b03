"""Measure `sj.probability` beside OpenTURNS' subset sampling and cross-entropy."""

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

from .limit_states import CHALLENGE, KINDS, UNSEEN, Problem
from .measuring import _seed, kept
from .reporting import publish, table, write_data

PAGE = "probability-results.md"
GROUPS = {"challenge": CHALLENGE, "kinds": KINDS, "unseen": UNSEEN}
PROBLEMS = CHALLENGE | KINDS | UNSEEN
SMALL, LARGE = 1_024, 8_192
RUNS, FEWER_RUNS, PEER_RUNS, GRADIENT_RUNS = 100, 32, 12, 20
LIMITS = (2, 3, 4)
PEERS = ("subset sampling", "cross-entropy")


def relative_errors(estimates: Any, problem: Problem) -> np.ndarray:
    """Near 1, the error is relative to the complement."""
    exact = problem.probability
    return (np.asarray(estimates) - exact) / (1 - exact if exact > 0.9 else exact)


@kept
def of_library(name: str, budget: int, max_rounds: int | None, runs: int) -> dict[str, float]:
    problem = PROBLEMS[name]
    result = sj.probability(
        problem.limit_state,
        problem.inputs,
        key=_seed(name, budget),
        budget=budget,
        replications=runs,
        max_rounds=max_rounds,
    )
    errors, (low, high) = relative_errors(result.mean, problem), result.interval()
    holds = (low <= problem.probability) & (problem.probability <= high)
    flagged = result.status != sj.Status.OK
    return {
        "error": float(np.sqrt(np.mean(errors**2))),
        "bias": float(errors.mean() / max(errors.std(ddof=1), 1e-300) * runs**0.5),
        "holds or flagged": float(np.mean(holds | flagged)),
        "flagged": float(np.mean(flagged)),
    }


@kept
def of_peer(peer: str, name: str) -> dict[str, float]:
    """Size the steps by trial runs, so that it spends about the budget. A crash counts as 0."""
    problem, step = PROBLEMS[name], LARGE // 40 * 10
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
            options = {"key": 0, "budget": LARGE, "replications": GRADIENT_RUNS}
            return sj.probability(limit_state(t), inputs(t), **options).mean

        errors = jax.jvp(estimates, (at,), (1.0,))[1] / jax.grad(exact)(at) - 1
        rows.append([name, percent(math.sqrt(np.mean(errors**2))), percent(abs(errors).max())])
    return table(["parameter", "root mean squared error", "worst run"], rows)


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def measure(name: str) -> dict[str, Any]:
    row: dict[str, Any] = {"problem": name, "probability": PROBLEMS[name].probability}
    runs = RUNS if len(PROBLEMS[name].inputs) <= 10 else FEWER_RUNS
    for budget in (SMALL, LARGE):
        figures = of_library(name, budget, None, runs)
        row |= {f"{what}, {budget}": figure for what, figure in figures.items()}
    if name in CHALLENGE:
        for limit in LIMITS if len(PROBLEMS[name].inputs) <= 3 else ():
            row[f"error, {limit} rounds"] = of_library(name, LARGE, limit, FEWER_RUNS)["error"]
        for peer in PEERS:
            row |= {f"{what}, {peer}": figure for what, figure in of_peer(peer, name).items()}
    print(row, flush=True)
    return row


def main() -> None:
    rows, last = {}, 0
    for name in sorted(PROBLEMS, key=lambda name: len(PROBLEMS[name].inputs)):
        if last != (last := len(PROBLEMS[name].inputs)):
            jax.clear_caches()
        rows[name] = measure(name)
    write_data("probability.csv", [rows[name] for name in PROBLEMS])

    def column(names: Any, key: str) -> np.ndarray:
        return np.array([rows[name][key] for name in names])

    def errors(each: np.ndarray, names: Any) -> list[str]:
        return [percent(gmean(each)), f"{percent(each.max())} ({[*names][each.argmax()]})"]

    lines = []
    for group, names in GROUPS.items():
        for budget in (LARGE, SMALL):
            honest = column(names, f"holds or flagged, {budget}")
            flagged = column(names, f"flagged, {budget}")
            cells = errors(column(names, f"error, {budget}"), names)
            cells += [f"{honest.min():.0%} ({[*names][honest.argmin()]})", f"{flagged.mean():.1%}"]
            lines.append([f"{group} ({len(names)})", f"{budget:,}", *cells])
    header = ["problems", "budget", "error", "worst error", "least held or flagged", "flagged"]
    publish(PAGE, "summary", table(header, lines))

    ours = column(CHALLENGE, f"error, {LARGE}")
    theirs = {peer: column(CHALLENGE, f"error, {peer}") for peer in PEERS}
    theirs["the better on each problem"] = np.min([*theirs.values()], axis=0)
    lines = [
        [peer, *errors(each, CHALLENGE), ", ".join(np.array([*CHALLENGE])[each < ours]) or "none"]
        for peer, each in theirs.items()
    ]
    publish(PAGE, "peers", table(["OpenTURNS", "error", "worst error", "wins on"], lines))

    few = [name for name in CHALLENGE if len(PROBLEMS[name].inputs) <= 3]
    keys = {str(limit): f"error, {limit} rounds" for limit in LIMITS} | {
        "none: 7": f"error, {LARGE}"
    }
    lines = [[limit, *errors(column(few, key), few)] for limit, key in keys.items()]
    publish(PAGE, "rounds", table(["`max_rounds`", "error", "worst error"], lines))
    publish(PAGE, "gradients", gradient_table())


if __name__ == "__main__":
    main()
