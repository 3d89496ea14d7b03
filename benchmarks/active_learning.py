"""Measure pystra 2.0's active learning. It needs Python 3.12, and so an environment of its own."""

import time
import warnings
from typing import Any

import jax
import numpy as np

from sslhs_jax._inputs import read_inputs

from .field_runs import on_all_cores
from .limit_states import CHALLENGE
from .measuring import _seed, kept
from .probability import PAGE, of_probability, relative_errors
from .reporting import figure, percent, publish, table

BUDGET, RUNS = 128, 4
PROBLEMS = ("RP8", "RP22", "RP25", "RP38", "RP53", "RP77", "RP107", "RP110", "four-branch")
FINAL_SAMPLES = 100_000  # For each level of subset simulation, so that its own noise is about 1%.


@kept
def of_pystra(name: str, run: int) -> dict[str, float] | None:
    import pystra
    from pystra.active_learning import ActiveLearning, SubsetSimulationEstimator

    problem, spent = CHALLENGE[name], 0
    inputs = read_inputs(problem.inputs)
    evaluate = jax.jit(lambda scores: problem.limit_state(inputs.from_scores(scores)))

    def margins(**scores: Any) -> np.ndarray:
        nonlocal spent
        points = np.column_stack([*scores.values()]).clip(-7.9, 7.9)
        spent += len(points)
        return np.array([evaluate(point) for point in points])

    model = pystra.StochasticModel()
    for axis in range(inputs.dim):
        model.add_variable(pystra.Normal(f"z{axis}", 0, 1))
    first, start = max(30, 5 * inputs.dim), time.perf_counter()
    analysis = ActiveLearning(
        model,
        pystra.LimitState(margins),
        surrogate="pc_kriging",
        estimator=SubsetSimulationEstimator(),
        max_iterations=BUDGET - first,
        rng=_seed(name, run),
    )
    with warnings.catch_warnings(action="ignore"):  # It warns when the budget stops it.
        try:
            analysis.run()
        except RuntimeError:  # Its fit did not converge.
            return None
    seconds = time.perf_counter() - start
    final = SubsetSimulationEstimator(n_samples=FINAL_SAMPLES).estimate(
        lambda points: analysis._predict(analysis.surrogate_model, points),
        dimension=inputs.dim,
        rng=np.random.default_rng(run),
    )
    return {"mean": final.failure_probability, "evaluations": spent, "seconds": seconds}


def row(name: str) -> list[str]:
    runs = [found for run in range(RUNS) if (found := of_pystra(name, run))]
    means, evaluations, seconds = np.array([[*run.values()] for run in runs]).T
    error = np.sqrt(np.mean(relative_errors(means, CHALLENGE[name]) ** 2))
    ours = of_probability(name, BUDGET)["error"]
    costs = f"{evaluations.mean():.0f}", figure(seconds.mean())
    return [name, percent(ours), percent(error), *costs, str(RUNS - len(runs))]


def main() -> None:
    on_all_cores(of_pystra, [[(name, run)] for name in PROBLEMS for run in range(RUNS)])
    header = [
        "problem",
        "`sj.probability`",
        "pystra",
        "its evaluations",
        "its seconds",
        "it raised",
    ]
    publish(PAGE, "pystra", table(header, [*map(row, PROBLEMS)]))


if __name__ == "__main__":
    main()
