"""Shapley effects of a surrogate, for inputs whose normal scores may be correlated.

An input's effect is what it adds to Var E[f | the inputs before it], averaged over all their
orders. Each chain takes one order, and fixes one input after another at those of a first point.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..._learners.basis import Variables
from ..._learners.jackknife import Jackknife, spread_of
from ..._numerics.arrays import ratio_or_zero
from ..._sampling.nets import Nets

MAX_DIM = 100  # Each chain factors a correlation matrix, and has a point for each input.

Scores = Float[np.ndarray, "points dim"]
Effects = Float[np.ndarray, "outputs dim"]

_BATCHES = 16  # Independent nets of chains, whose spread gives the sampling error.
_POINTS, _MOST_CHAINS = 2**18, 2**15  # Limits for all batches together.
_REPLICATED_BATCHES = 4  # The replicates use the same chains, so their spread needs fewer of them.
_PLANE_POINTS = (
    2_048  # Any plane is unbiased as a control. More points only fit it a little better.
)
_JITTER = 1e-10  # Added to the diagonal, so that a singular correlation has a Cholesky factor.


def shapley_effects(
    fit: Jackknife,
    nets: Nets,
    factor: Float[np.ndarray, "dim dim"],
    to_variables: Callable[[Scores], Variables],
) -> tuple[Effects, Effects]:
    """Return the effects and their errors. `factor` times independent normals gives the scores."""
    dim = len(factor)
    chains = min(1 << int(np.log2(_POINTS / (dim + 1))), _MOST_CHAINS) // _BATCHES
    # A plane's effects are known for each order, so it serves as a control variate.
    scores = ndtri(nets(_BATCHES, dim, _PLANE_POINTS)) @ factor.T
    fitted = fit.at(to_variables(scores))
    centre = fitted.mean(1)[:, None]
    gradient = np.linalg.lstsq(scores, (fitted - centre).T)[0]

    batches, replicates = [], []
    for batch in range(_BATCHES):
        unit = nets(batch, 3 * dim, chains).reshape(chains, dim, 3)
        scores, by_step, order = _chains(unit, factor @ factor.T + _JITTER * np.eye(dim))
        variables, plane = to_variables(scores), (scores @ gradient).T
        exact_for_plane = _by_input(((by_step @ gradient) ** 2).transpose(2, 0, 1), order)
        correction = exact_for_plane - _gains(plane, order)
        batches.append(correction + _gains(fit.at(variables) - centre, order))
        if batch < _REPLICATED_BATCHES:
            parts = (part.replicates_at(variables) for part in fit.parts(len(variables)))
            centred = np.concatenate([*parts], axis=1) - centre
            replicates.append(correction + _gains(centred, order))

    variance = np.mean(batches, 0).sum(-1, keepdims=True)
    effects = np.mean(batches, 0) / variance
    # The effects are ratios, so their sampling error comes from the delta method.
    deviations = (batches - effects * np.sum(batches, -1, keepdims=True)) / variance
    by_group = np.mean(replicates, 0)
    of_fit = spread_of(ratio_or_zero(by_group, by_group.sum(-1, keepdims=True)))
    return effects, np.hypot(of_fit, deviations.std(0, ddof=1) / _BATCHES**0.5)


def _chains(
    unit: Float[np.ndarray, "chains dim 3"], correlation: Float[np.ndarray, "dim dim"]
) -> tuple[Scores, Float[np.ndarray, "chains steps dim"], np.ndarray]:
    """Return each chain's d + 1 points, how each step's innovation moves the scores, and the order.

    The last point is the first one drawn. Point k shares with it the first k inputs of the order,
    and draws the others anew, given those.
    """
    first, second, order = ndtri(unit[..., 0]), ndtri(unit[..., 1]), unit[..., 2].argsort(1)
    roots = np.linalg.cholesky(correlation[order[:, :, None], order[:, None]])
    by_step = np.take_along_axis(roots, order.argsort(1)[:, :, None], axis=1).mT
    first, second = (np.take_along_axis(a, order, 1)[..., None] for a in (first, second))
    start = (second * by_step).sum(1, keepdims=True)
    points = np.concatenate([start, (first - second) * by_step], axis=1).cumsum(1)
    return points.reshape(-1, len(correlation)), by_step, order


def _gains(values: Float[np.ndarray, "... points"], order: np.ndarray) -> np.ndarray:
    """Estimate the variance that each input explains at its step, averaged over the chains.

    (f_last - f_k)² / 2 has the mean E Var[f | first k inputs], and a gain is its drop in one step.
    """
    values = values.reshape(*values.shape[:-1], len(order), order.shape[1] + 1)
    return _by_input(-np.diff((values[..., -1:] - values) ** 2 / 2), order)


def _by_input(by_step: Float[np.ndarray, "... chains steps"], order: np.ndarray) -> np.ndarray:
    """Reorder each chain's steps by the input that they fix, and average over the chains."""
    return by_step[..., np.arange(len(order))[:, None], order.argsort(1)].mean(-2)
