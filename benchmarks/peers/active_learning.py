"""pystra's active learning. It needs Python 3.12, and so an environment of its own."""

import time
import warnings
from typing import Any

import numpy as np

from ..problems import Problem
from .open_turns import in_scores

_FINAL_SAMPLES = 100_000  # For each level of subset simulation, so that its own noise is about 1%.


def pystra_run(problem: Problem, budget: int, seed: int) -> dict[str, float] | None:
    """Return the estimate with its cost, or `None` if the fit did not converge."""
    import pystra
    from pystra.active_learning import ActiveLearning, SubsetSimulationEstimator

    spent = 0

    def margins(**scores: Any) -> np.ndarray:
        nonlocal spent
        points = np.column_stack([*scores.values()])
        spent += len(points)
        return in_scores(problem)(points)

    model = pystra.StochasticModel()
    for axis in range(problem.dim):
        model.add_variable(pystra.Normal(f"z{axis}", 0, 1))
    first, start = max(30, 5 * problem.dim), time.perf_counter()
    analysis = ActiveLearning(
        model,
        pystra.LimitState(margins),
        surrogate="pc_kriging",
        estimator=SubsetSimulationEstimator(),
        max_iterations=budget - first,
        rng=seed,
    )
    with warnings.catch_warnings(action="ignore"):  # It warns when the budget stops it.
        try:
            analysis.run()
        except RuntimeError:
            return None
    seconds = time.perf_counter() - start
    final = SubsetSimulationEstimator(n_samples=_FINAL_SAMPLES).estimate(
        lambda points: analysis._predict(analysis.surrogate_model, points),
        dimension=problem.dim,
        rng=np.random.default_rng(seed),
    )
    return {"estimate": final.failure_probability, "evaluations": spent, "seconds": seconds}
