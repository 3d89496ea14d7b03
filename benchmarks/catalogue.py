"""Integrands on the unit cube with exact means. Each takes JAX or NumPy points on its last axis."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import integrate, special, stats

import sslhs_jax as sj


class Case(NamedTuple):
    dim: int
    model: Callable[[Any], Any]
    mean: float


def _math(y: Any) -> Any:
    return np if isinstance(y, np.ndarray) else jax.numpy


def _normal(y: Any) -> Any:
    return special.ndtri(y) if isinstance(y, np.ndarray) else jax.scipy.special.ndtri(y)


def _normal_mean(function: Callable[[float], float], reach: float = 12) -> float:
    def weighted(x: float) -> float:
        return function(x) * stats.norm.pdf(x)

    return integrate.quad(weighted, -reach, reach, epsabs=1e-15, epsrel=1e-12, limit=500)[0]


def _ishigami(y: Any) -> Any:
    x, sin = np.pi * (2 * y - 1), _math(y).sin
    return sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * sin(x[..., 1]) ** 2


def _ellipse(y: Any) -> Any:
    a, b = y[..., 0] - 0.56, y[..., 1] - 0.47
    return 1.0 * (((0.8 * a + 0.6 * b) / 0.37) ** 2 + ((0.8 * b - 0.6 * a) / 0.13) ** 2 < 1)


def _turned_cube(y: Any) -> Any:
    rotation = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3
    return 1.0 * (abs((y - np.array([0.45, 0.53, 0.58])) @ rotation) < 0.23).all(-1)


def _diagonals(y: Any) -> tuple[Any, Any]:
    x = _normal(y)
    return (x[..., 0] + x[..., 1]) / 2**0.5, (x[..., 0] - x[..., 1]) / 2**0.5


def _four_branch(y: Any) -> Any:
    along, across = _diagonals(y)
    return 1.0 * ((abs(along) > 3 + 0.2 * across**2) | (abs(across) > 3))


def _convex_domain(y: Any) -> Any:
    along, across = _diagonals(y)
    return 1.0 * (along > 2.5 + 0.2 * across**2)


_G = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
_KINKS = np.array([0.23, 0.61, 0.37, 0.84])

PAPER = {name: Case(p.dim, p, p.mean) for name, p in sj.problems.paper_cases().items()}

TUNING = {
    "Ishigami": Case(3, _ishigami, 3.5),
    "Sobol g d=8": Case(8, lambda y: ((abs(4 * y - 2) + _G) / (1 + _G)).prod(-1), 1.0),
    "wave d=6": Case(
        6,
        lambda y: _math(y).cos(1 + 1.5 * y.sum(-1)),
        (np.exp(1j) * ((np.exp(1.5j) - 1) / 1.5j) ** 6).real,
    ),
    "peak d=4": Case(
        4,
        lambda y: _math(y).exp(-100 * ((y - 0.4) ** 2).sum(-1)),
        (math.sqrt(math.pi) / 20 * (math.erf(6) + math.erf(4))) ** 4,
    ),
    "3-sigma tail d=2": Case(2, lambda y: 1.0 * (_diagonals(y)[0] > 3), special.ndtr(-3)),
    "half-space d=6": Case(6, lambda y: 1.0 * (y.sum(-1) > 3), 0.5),
}

FURTHER = {
    "turned ellipse d=2": Case(2, _ellipse, math.pi * 0.37 * 0.13),
    "turned cube d=3": Case(3, _turned_cube, 0.46**3),
    "disc in inputs 7 and 10": Case(
        10,
        lambda y: 1.0 * ((y[..., 6] - 0.62) ** 2 + (y[..., 9] - 0.41) ** 2 < 0.29**2),
        math.pi * 0.29**2,
    ),
    "singular corner d=2": Case(2, lambda y: y.sum(-1) ** -0.5, 8 / 3 * (2**0.5 - 1)),
    "singular faces d=3": Case(3, lambda y: y.prod(-1) ** -0.2, 0.8**-3),
    "product of kinks d=4": Case(
        4, lambda y: abs(y - _KINKS).prod(-1), np.prod((_KINKS**2 + (1 - _KINKS) ** 2) / 2)
    ),
    "slanted kink d=5": Case(5, lambda y: _math(y).maximum(2 - y.sum(-1), 0), (2**6 - 5) / 720),
}

UQTESTFUNS = {
    "GenzCornerPeak": Case(
        3,
        lambda y: (1 + 5 * y.sum(-1)) ** -4,
        sum((-1) ** sum(v) / (1 + 5 * sum(v)) for v in itertools.product((0, 1), repeat=3)) / 750,
    ),
    "GenzProductPeak": Case(
        5, lambda y: (1 / (0.04 + (y - 0.5) ** 2)).prod(-1), (10 * math.atan(2.5)) ** 5
    ),
    "GenzContinuous": Case(
        4, lambda y: _math(y).exp(-5 * abs(y - 0.5).sum(-1)), (0.4 * -math.expm1(-2.5)) ** 4
    ),
    "BratleyA": Case(6, lambda y: abs(4 * y - 2).prod(-1), 1.0),
    "FourBranch": Case(
        2,
        _four_branch,
        2 * special.ndtr(-3) + _normal_mean(lambda x: 2 * special.ndtr(-3 - 0.2 * x**2), reach=3),
    ),
    "ConvexFailDomain": Case(
        2, _convex_domain, _normal_mean(lambda x: special.ndtr(-2.5 - 0.2 * x**2))
    ),
    "HyperSphere": Case(
        2,
        lambda y: 1.0 * (((0.5 + 0.2 * _normal(y)) ** 3).sum(-1) > 1),
        _normal_mean(lambda x: special.ndtr((0.5 - np.cbrt(1 - (0.5 + 0.2 * x) ** 3)) / 0.2)),
    ),
}
"""Named as in that package. Its functions are in NumPy, so these restate them for JAX."""

CASES = PAPER | TUNING | FURTHER | UQTESTFUNS


def check_against_uqtestfuns() -> None:
    """Compare with the package's own functions. A reliability problem fails below zero."""
    import uqtestfuns

    for name, case in UQTESTFUNS.items():
        unit = np.random.default_rng(0).random((100_000, case.dim))
        is_reliability = case.dim == 2
        function = getattr(uqtestfuns, name)(
            **{} if is_reliability else {"input_dimension": case.dim}
        )
        marginals = zip(function.prob_input.marginals, unit.T, strict=True)
        values = function(np.stack([marginal.icdf(column) for marginal, column in marginals], 1))
        expected = values < 0 if is_reliability else values
        np.testing.assert_allclose(case.model(unit), expected, rtol=1e-9, err_msg=name)
