"""The whole time to an answer: a race with other packages, and the wait for each kind of call."""

import dataclasses
import functools
import importlib
import statistics
import subprocess
import sys
import time

import numpy as np
from matplotlib import pyplot

import sslhs_jax as sj

from .. import calls
from ..measuring import in_fresh_process, kept, on_all_cores, peak_bytes, seconds
from ..problems import PROBLEMS, Problem
from ..reporting import FIGURES, figure, machine, publish, table, write_page
from ..runner import METHODS, OURS, PEERS, Trial

PAGE = "race.md"
SLOW, COST = "borehole, 10 ms a point", 0.01
GOALS = {"P2 d'=2 d=2": 1e-4, "P3 d=10": 1e-3, "borehole": 1e-5, SLOW: 1e-4}
"""The relative root mean squared error to reach."""
IMPORTS = {
    **dict.fromkeys(("Auto", "Adaptive", "Sobol"), "sslhs_jax"),
    "OpenTURNS' chaos": "openturns",
    "SciPy's `qmc_quad`": "scipy.stats",
    "QMCPy": "qmcpy",
    "VEGAS+": "vegas",
}
RUNS, LEAST_BUDGET, MOST_BUDGET, MOST_SLOW = 8, 2**5, 2**22, 2**12
MOST_FOR_CHAOS = 2**9  # Its basis is full from here, and a fit takes ever longer.
NEVER_SKIPPED = 512  # A fit to a smooth model gains far faster than a net does.
GROWTH = [
    ("Auto", "borehole", 8_192),
    ("Auto", "Asian call d=16", 8_192),
    ("probability", "RP8", 256),
]


def label_of(estimator: str) -> str:
    return f"`sj.{estimator}`" if estimator in OURS else estimator


def most_budget(estimator: str, course: str) -> int:
    most = MOST_FOR_CHAOS if IMPORTS[estimator] == "openturns" else MOST_BUDGET
    return min(most, MOST_SLOW) if course == SLOW else most


@kept
def least_budget(estimator: str, course: str) -> int | None:
    """Climb the powers of two, and skip those that even an error falling as n^-1.5 rules out."""
    name, needed = "borehole" if course == SLOW else course, 0.0
    budget = LEAST_BUDGET if estimator in ("Auto", "OpenTURNS' chaos") else 8 * LEAST_BUDGET
    while budget <= most_budget(estimator, course):
        if budget >= needed or budget <= NEVER_SKIPPED:
            truth, runs = PROBLEMS[name].truth, Trial(estimator, name, budget, RUNS).runs()
            excess = runs.squared_error(truth) ** 0.5 / truth / GOALS[course]
            if excess <= 1:
                return budget
            needed = budget * excess ** (2 / 3)
        budget *= 2
    return None


def slowly(points: np.ndarray) -> np.ndarray:
    time.sleep(COST * points[..., 0].size)
    return PROBLEMS["borehole"].model(points)


def one_run(estimator: str, problem: Problem, budget: int, seed: int) -> float:
    if estimator in PEERS:
        return PEERS[estimator](problem, budget, seed)
    model = sj.BlackBox(slowly, vectorized=True) if problem.model is slowly else problem.model
    options = {"key": seed, "budget": budget, "method": METHODS[estimator]}
    return float(sj.estimate(model, problem.inputs, **options).mean)


def first_and_warm(estimator: str, course: str, budget: int) -> tuple[float, float | None]:
    importlib.import_module(IMPORTS[estimator])
    if course == SLOW:
        problem = dataclasses.replace(PROBLEMS["borehole"], model=slowly)
        return seconds(lambda: one_run(estimator, problem, budget, 0)), None
    run = functools.partial(one_run, estimator, PROBLEMS[course], budget)
    first, *warm = (seconds(functools.partial(run, seed)) for seed in range(4))
    return first, statistics.median(warm)


@functools.cache
def seconds_to_import(module: str) -> float:
    """Time a whole process that does nothing else. For this library, it imports JAX too."""
    command = [sys.executable, "-c", f"import {module}"]
    return statistics.median(seconds(lambda: subprocess.check_call(command)) for _ in range(3))


def race() -> None:
    on_all_cores([(least_budget, estimator, course) for course in GOALS] for estimator in IMPORTS)
    rows, finishes = [], {}
    for estimator, module in IMPORTS.items():
        rows.append([label_of(estimator)])
        for course in GOALS:
            if not (budget := least_budget(estimator, course)):
                rows[-1].append(f"over {most_budget(estimator, course):,}")
                continue
            first, warm = in_fresh_process(first_and_warm, estimator, course, budget)
            whole = seconds_to_import(module) + first
            finishes[course, estimator] = budget, whole
            again = f", again in {figure(warm)} s" if warm else ""
            rows[-1].append(f"{budget:,}: **{figure(whole)} s**{again}")
    header = ["package", *(f"{course}, to {goal:.0e}" for course, goal in GOALS.items())]
    publish(PAGE, "race", f"{table(header, rows)}\n\n{machine()}")
    draw(finishes)


def draw(finishes: dict[tuple[str, str], tuple[int, float]]) -> None:
    """Add a cost for each evaluation to the whole times that were measured."""
    costs = np.geomspace(1e-7, 1, 50)
    picture, axes = pyplot.subplots(1, 3, figsize=(10, 3.8), layout="constrained", sharey=True)
    lines = {}
    for ax, course in zip(axes, GOALS, strict=False):
        for colour, estimator in enumerate(IMPORTS):
            if (course, estimator) in finishes:
                budget, whole = finishes[course, estimator]
                style = f"C{colour}" + ("-" if estimator in OURS else "--")
                (lines[estimator],) = ax.loglog(costs, whole + budget * costs, style)
        ax.set(title=f"{course}, to {GOALS[course]:.0e}", xlabel="seconds an evaluation")
    axes[0].set_ylabel("seconds to the answer")
    labels = [label_of(estimator).replace("`", "") for estimator in lines]
    picture.legend([*lines.values()], labels, loc="outside lower center", ncols=4)
    picture.savefig(FIGURES / "race.png", dpi=100)


def waiting() -> None:
    rows = [[name, *map(figure, calls.time_call(calls.ROOT, name))] for name in calls.CALLS]
    example = calls.time_example(calls.ROOT, calls.ROOT / "README.md")
    text = table(["seconds", "first", "warm"], [*rows, [calls.README, figure(example), ""]])
    publish(PAGE, "waiting", f"{text}\n\n{machine('float32')}")


def warm_cost(estimator: str, name: str, budget: int) -> tuple[float, int]:
    run = functools.partial(OURS[estimator], PROBLEMS[name], budget=budget)
    _, *warm = (seconds(functools.partial(run, key=key)) for key in range(4))
    return statistics.median(warm), peak_bytes()


def growth() -> None:
    rows = []
    for estimator, name, budget in GROWTH:
        usual, tenfold = (in_fresh_process(warm_cost, estimator, name, k * budget) for k in (1, 10))
        ratios = (f"{ratio:.1f}" for ratio in np.divide(tenfold, usual))
        rows.append([label_of(estimator), name, f"{budget:,}", figure(usual[0]), *ratios])
    header = ["method", "problem", "budget", "seconds", "time, tenfold", "peak memory, tenfold"]
    publish(PAGE, "growth", table(header, rows))


if __name__ == "__main__":
    write_page(race, waiting, growth)
