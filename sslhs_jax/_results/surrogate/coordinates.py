"""From the inputs' own units to the variables of a basis, by formulas that JAX can differentiate.

Each input is mapped alone, whatever it is correlated with. The maps go on beyond the inputs' range,
so the same fit serves other distributions.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..._inputs import Inputs
from ..._inputs.base import dependent
from ..._inputs.built_in import uncorrelated
from ..._inputs.mapping import MAX_LEVELS, in_units, levels_of, with_steps
from ..._learners.basis import RANKS, Basis, Variables, basis_for
from ..._numerics.arrays import AnyArray, namespace, ratio_or_zero
from ..._sampling.nets import Nets

ByInput = Float[np.ndarray, "1 dim"]

_LINEAR, _LOGARITHMIC = 1e8, 1e-12
"""At these widths, relative to an input's spread, asinh is a line or a logarithm in float64."""
_HEAVY_WIDTHS = 1, 0.2  # At these widths, asinh is linear near the median and tames both tails.
_MOMENT_POINTS = 1_024  # Sampled moments only centre and scale a variable, so they may be rough.


class Coordinates(NamedTuple):
    """Maps an input y to `offset + slope * asinh((y - centre) / width)`.

    That gives exactly the normal score of a normal or lognormal input, and is linear in a bounded
    one. A discrete input with few levels maps to the index of its level instead.
    """

    centre: ByInput
    width: ByInput
    offset: ByInput
    slope: ByInput
    levels: Float[np.ndarray, "levels dim"]
    """A discrete input's sorted values, padded with the last one. Other inputs have zeros."""

    def variables(self, points: Float[AnyArray, "samples dim"]) -> Variables:
        xp = namespace(points)
        variables = self.offset + self.slope * xp.arcsinh((points - self.centre) / self.width)
        # Interpolate the index between levels, and extrapolate it beyond the first and the last.
        # A value that is no level then gets an index of its own.
        is_last = self.levels == self.levels[-1]
        for step in np.flatnonzero(~is_last.all(1)):
            low, high = self.levels[step, None], self.levels[step + 1, None]
            fraction = (points - low) * ratio_or_zero(high > low, high - low)
            ends = 0 if step else -np.inf, np.where(is_last[step + 1, None], np.inf, 1)
            variables += xp.clip(fraction, *ends)
        return variables


def coordinates_for(inputs: Inputs, nets: Nets) -> tuple[Coordinates, Basis]:
    """Fit each map to the variable that `sj.Auto` would use if that input were independent."""
    marginals = uncorrelated(inputs)
    summary = np.array(with_steps(marginals, RANKS))
    # An input with no marginal of its own is taken as normal, with its sampled mean and deviation.
    if (is_joint := np.array(dependent(marginals.blocks))).any():
        points = in_units(inputs, nets(0, inputs.dim, _MOMENT_POINTS))[:, is_joint]
        summary[: len(RANKS), is_joint] = points.mean(0) + ndtri(RANKS)[:, None] * points.std(0)
    table = summary[: len(RANKS)].astype(float)
    is_seed = np.isin(range(inputs.dim), inputs.names.seeds if inputs.names else ())
    table[:, is_seed] = 0  # The seed of `sj.Noise()` predicts nothing, so treat it as constant.

    levels = levels_of(table)
    has_levels = np.isinf(levels[MAX_LEVELS])
    # `steps` are the probabilities at which a discrete input moves to its next level. Here they
    # only weight the levels, so the nearest of the table's ranks is accurate enough.
    steps = np.where(table[None] >= levels[1:MAX_LEVELS, None], RANKS[:, None], 1).min(1)
    summary[len(RANKS) :] = steps * has_levels
    basis = basis_for(summary, (False,) * inputs.dim)

    target = basis.variables(np.repeat(RANKS[:, None], inputs.dim, axis=1))
    centre, width, offset, slope = np.array([*map(_best_map, table.T, target.T)]).T[:, None]
    levels = np.where(has_levels, np.minimum(levels[:MAX_LEVELS], table.max(0)), 0)
    is_constant = (np.ptp(table, axis=0) == 0) & ~is_seed
    # Give a constant input a second level, so that any other value maps to a different index.
    levels[1:] += is_constant * (abs(table[0]) + (table[0] == 0))
    return Coordinates(centre, width, offset * ~has_levels, slope * ~has_levels, levels), basis


def _best_map(values: np.ndarray, target: np.ndarray) -> tuple[float, float, float, float]:
    """Return the centre, width, offset and slope that best map the `values` to the `target`.

    The candidates are a line, a logarithm, a shifted logarithm, and two widths for heavy tails.
    """
    order = np.argsort(RANKS)
    low, median, high = np.interp([-2, 0, 2], ndtri(RANKS[order]), values[order])
    below, above, spread = median - low, high - median, (high - low or np.ptp(values) or 1) / 4
    # The origin of the shifted lognormal that has these three quantiles.
    shift = median - below * above / (above - below) if above != below else median
    shapes = [(median, _LINEAR), (0, _LOGARITHMIC), (shift, _LOGARITHMIC)]
    shapes += [(median, width) for width in _HEAVY_WIDTHS]

    def matched(centre: float, width: float) -> tuple[float, tuple[float, float, float, float]]:
        mapped = np.arcsinh((values - centre) / (width * spread))
        slope = ratio_or_zero(np.cov(mapped, target, ddof=0)[0, 1], mapped.var())
        offset = target.mean() - slope * mapped.mean()
        return np.var(target - slope * mapped), (centre, width * spread, offset, slope)

    return min(matched(*shape) for shape in shapes)[1]
