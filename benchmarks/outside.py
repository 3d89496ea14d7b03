"""Models that nobody here wrote, from the `uqtestfuns` package, with their published inputs."""

import functools
from typing import Any

import numpy as np

import sslhs_jax as sj
from sslhs_jax._workarounds.deadlocks import map_rows_on_host

from .field import Problem

OUTSIDE = (
    *("Franke1", "DetteCurved", "DetteExp", "UndampedOscillator", "DampedOscillator", "Borehole"),
    *("Flood", "RobotArm", "Dette8D", "Sulfur", "Friedman10D", "Welch20D", "Piston20D"),
    "Alemazkoor20D",
)


class Quantiles:
    """A marginal that the library has no class for."""

    def __init__(self, marginal: Any) -> None:
        self.marginal = marginal

    def ppf(self, ranks: Any) -> np.ndarray:
        return self.marginal.icdf(np.ravel(ranks)).reshape(np.shape(ranks))

    def in_openturns(self) -> Any:
        import openturns as ot

        first, second, *rest = self.marginal.parameters.tolist()
        if self.marginal.distribution == "triangular":
            return ot.Triangular(first, rest[0], second)
        is_gumbel = self.marginal.distribution == "trunc-gumbel"
        law = ot.Gumbel(second, first) if is_gumbel else ot.Normal(first, second)
        bounds = ot.Interval(float(rest[0]), float(min(rest[1], first + 9 * second)))
        return ot.TruncatedDistribution(law, bounds)


@functools.cache
def load(name: str) -> Problem:
    import uqtestfuns

    function = getattr(uqtestfuns, name)()

    def in_numpy(points: Any) -> np.ndarray:
        points = np.asarray(points)
        return function(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    def model(points: Any) -> Any:
        if isinstance(points, np.ndarray):
            return in_numpy(points)
        # A plain callback would hang in a process that has one core.
        return map_rows_on_host(lambda rows: in_numpy(rows)[..., None] + 0 * rows, points[None])[
            0, 0
        ]

    return Problem([*map(_as_input, function.prob_input.marginals)], model)


def _as_input(marginal: Any) -> Any:
    kinds = {"uniform": lambda *ends: ends, "normal": sj.Normal, "lognormal": sj.LogNormal}
    kind = kinds.get(marginal.distribution)
    return Quantiles(marginal) if kind is None else kind(*marginal.parameters.tolist())
