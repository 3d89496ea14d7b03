"""Models of the `uqtestfuns` package, with their published inputs. They guided the design."""

from typing import Any

import numpy as np
import uqtestfuns

import sslhs_jax as sj
from sslhs_jax._workarounds.deadlocks import map_rows_on_host

from .problem import Problem
from .unit_cube import RESTATED

_NAMES = (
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


def _as_input(marginal: Any) -> Any:
    kinds = {"uniform": lambda *ends: ends, "normal": sj.Normal, "lognormal": sj.LogNormal}
    kind = kinds.get(marginal.distribution)
    return Quantiles(marginal) if kind is None else kind(*marginal.parameters.tolist())


def _load(name: str) -> Problem:
    function = getattr(uqtestfuns, name)()

    def in_numpy(points: np.ndarray) -> np.ndarray:
        return function(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    def in_each_column(rows: np.ndarray) -> np.ndarray:
        return in_numpy(np.asarray(rows))[..., None] + 0 * rows

    def model(points: Any) -> Any:
        if isinstance(points, np.ndarray):
            return in_numpy(points)
        # A plain callback would hang in a process that has one core.
        return map_rows_on_host(in_each_column, points[None])[0, 0]

    return Problem([*map(_as_input, function.prob_input.marginals)], model)


PUBLISHED = {name: _load(name) for name in _NAMES}


def check_restated() -> None:
    """Compare our JAX versions with the package's own. A reliability problem fails below 0."""
    for name, problem in RESTATED.items():
        unit = np.random.default_rng(0).random((100_000, problem.dim))
        is_reliability = problem.dim == 2
        options = {} if is_reliability else {"input_dimension": problem.dim}
        function = getattr(uqtestfuns, name)(**options)
        marginals = zip(function.prob_input.marginals, unit.T, strict=True)
        values = function(np.stack([marginal.icdf(column) for marginal, column in marginals], 1))
        expected = values < 0 if is_reliability else values
        np.testing.assert_allclose(problem.model(unit), expected, rtol=1e-9, err_msg=name)
