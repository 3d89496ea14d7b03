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
"""Widths, in spreads of the input, at which asinh is a line or a logarithm to float64's digits."""
_MOMENT_POINTS = 1_024


class Coordinates(NamedTuple):
    """A variable is `offset + slope * asinh((y - centre) / width)`, or the number of a level.

    That is exactly the score of a normal or lognormal input, and a bounded input's own value.
    """

    centre: ByInput
    width: ByInput
    offset: ByInput
    slope: ByInput
    levels: Float[np.ndarray, "levels dim"]
    """Those of an input with a few. The last is repeated, and other inputs have only zeros."""

    def variables(self, points: Float[AnyArray, "samples dim"]) -> Variables:
        xp = namespace(points)
        variables = self.offset + self.slope * xp.arcsinh((points - self.centre) / self.width)
        # The first and the last step between levels go on, so that a new level is seen to be new.
        is_last = self.levels == self.levels[-1]
        for step in np.flatnonzero(~is_last.all(1)):
            low, high = self.levels[step, None], self.levels[step + 1, None]
            fraction = (points - low) * ratio_or_zero(high > low, high - low)
            ends = 0 if step else -np.inf, np.where(is_last[step + 1, None], np.inf, 1)
            variables += xp.clip(fraction, *ends)
        return variables


def coordinates_for(inputs: Inputs, nets: Nets) -> tuple[Coordinates, Basis]:
    """Match the variables that `sj.Auto` would give each input, if it were independent."""
    marginals = uncorrelated(inputs)
    summary = np.array(with_steps(marginals, RANKS))
    if (is_joint := np.array(dependent(marginals.blocks))).any():
        points = in_units(inputs, nets(0, inputs.dim, _MOMENT_POINTS))[:, is_joint]
        summary[: len(RANKS), is_joint] = points.mean(0) + ndtri(RANKS)[:, None] * points.std(0)
    table = summary[: len(RANKS)].astype(float)
    is_seed = np.isin(range(inputs.dim), inputs.names.seeds if inputs.names else ())
    table[:, is_seed] = 0  # No fit can follow a seed.

    levels = levels_of(table)
    has_levels = np.isinf(levels[MAX_LEVELS])
    # Here the steps only weight the levels, so the table's own ranks place them well enough.
    steps = np.where(table[None] >= levels[1:MAX_LEVELS, None], RANKS[:, None], 1).min(1)
    summary[len(RANKS) :] = steps * has_levels
    basis = basis_for(summary, (False,) * inputs.dim)

    wanted = basis.variables(np.repeat(RANKS[:, None], inputs.dim, axis=1))
    centre, width, offset, slope = np.array([*map(_best_map, table.T, wanted.T)]).T[:, None]
    levels = np.where(has_levels, np.minimum(levels[:MAX_LEVELS], table.max(0)), 0)
    is_constant = (np.ptp(table, axis=0) == 0) & ~is_seed
    levels[1:] += is_constant * (abs(table[0]) + (table[0] == 0))  # So it has one step too.
    return Coordinates(centre, width, offset * ~has_levels, slope * ~has_levels, levels), basis


def _best_map(values: np.ndarray, wanted: np.ndarray) -> tuple[float, float, float, float]:
    """Try a line, a logarithm, a shifted logarithm, and a map for two heavy tails."""
    order = np.argsort(RANKS)
    low, median, high = np.interp([-2, 0, 2], ndtri(RANKS[order]), values[order])
    below, above, spread = median - low, high - median, (high - low or np.ptp(values) or 1) / 4
    shift = median - below * above / (above - below) if above != below else median
    shapes = [
        (median, _LINEAR),
        (0, _LOGARITHMIC),
        (shift, _LOGARITHMIC),
        (median, 1),
        (median, 0.2),
    ]

    def matched(centre: float, width: float) -> tuple[float, tuple[float, float, float, float]]:
        mapped = np.arcsinh((values - centre) / (width * spread))
        slope = ratio_or_zero(np.cov(mapped, wanted, ddof=0)[0, 1], mapped.var())
        offset = wanted.mean() - slope * mapped.mean()
        return np.var(wanted - slope * mapped), (centre, width * spread, offset, slope)

    return min(matched(*shape) for shape in shapes)[1]
