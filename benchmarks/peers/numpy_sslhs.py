"""SS-LHS-gPC in NumPy, vectorised over replications and strata: the speed and accuracy baseline."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander

from ..problems import Problem


def estimate(
    model: Callable, dim: int, levels: int, replications: int, seed: int, n: int = 50
) -> Float[np.ndarray, " replications"]:
    """Return each replication's estimate, with the library's default order and weights."""
    rng = np.random.default_rng(seed)
    order = 2 if dim <= 5 else 1
    choices = (itertools.combinations_with_replacement(range(dim), q) for q in range(order + 1))
    indices = np.array(
        [np.bincount(np.array(axes, int), minlength=dim) for axes in itertools.chain(*choices)]
    )
    lower = np.zeros((replications, levels + 1, dim))
    upper = np.ones_like(lower)
    means = np.zeros((replications, levels))
    rows = np.arange(replications)
    for count in range(1, levels + 1):
        shape = (replications, count, dim, n)
        bins = rng.permuted(np.broadcast_to(np.arange(n), shape), axis=-1)
        unit = (bins + rng.random(shape)).swapaxes(-1, -2) / n
        width = upper[:, :count] - lower[:, :count]
        size = width.prod(-1)
        values = model(lower[:, :count, None] + unit * width[:, :, None])
        means[:, count - 1] = (size * values.mean(-1)).sum(1)

        legendre = legvander(2 * unit - 1, order) * np.sqrt(2 * np.arange(order + 1) + 1)
        design = legendre[..., 0, :][..., indices[:, 0]]
        for axis in range(1, dim):
            design = design * legendre[..., axis, :][..., indices[:, axis]]
        transposed = design.swapaxes(-1, -2)
        coefficients = np.linalg.solve(transposed @ design, transposed @ values[..., None])[..., 0]

        score = size[..., None] ** 2 * (coefficients**2 @ (indices > 0))
        stratum, axis = np.divmod(score.reshape(replications, -1).argmax(1), dim)
        lower[:, count], upper[:, count] = lower[rows, stratum], upper[rows, stratum]
        middle = (lower[rows, stratum, axis] + upper[rows, stratum, axis]) / 2
        upper[rows, stratum, axis] = lower[rows, count, axis] = middle

    weights = np.arange(1.0, levels + 1) ** 3
    return means @ weights / weights.sum()


def one_run(problem: Problem, budget: int, seed: int) -> float:
    levels = (math.isqrt(1 + 8 * budget // 50) - 1) // 2
    return estimate(problem.on_cube, problem.dim, levels, 1, seed)[0]
