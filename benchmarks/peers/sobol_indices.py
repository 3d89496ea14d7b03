"""Sobol indices by sampling: SALib's at a budget, and a reference from large nets."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..problems import Problem
from .sampling import net

Indices = Float[np.ndarray, "2 dim"]
"""The first-order indices, and the total ones."""


def salib(problem: Problem, budget: int, seed: int) -> Indices:
    """Its Sobol method, with the largest base sample that the budget pays for."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    dim, options = problem.dim, {"calc_second_order": False, "seed": seed}
    cube = {"num_vars": dim, "names": [*map(str, range(dim))], "bounds": [[0, 1]] * dim}
    with warnings.catch_warnings(action="ignore"):  # It asks for a power of two.
        values = problem.on_cube(sampling.sample(cube, budget // (dim + 2), **options))
        found = analysis.analyze(cube, values, num_resamples=2, **options)
    return np.array([found["S1"], found["ST"]])


def on_a_net(problem: Problem, size: int, rng: Any) -> Indices:
    """Apply Saltelli's and Jansen's formulas."""
    first, second = np.hsplit(net(2 * problem.dim, size, rng), 2)
    at_first, at_second = problem.on_cube(first), problem.on_cube(second)
    mixed = (np.where(own, second, first) for own in np.eye(problem.dim))
    changes = np.array([problem.on_cube(points) - at_first for points in mixed])
    variances = (changes * (at_second - at_second.mean())).mean(1), (changes**2).mean(1) / 2
    return np.array(variances) / at_first.var()
