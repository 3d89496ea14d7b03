"""Integrands on the unit cube with exact means: the paper's cases, and shapes of many kinds."""

import itertools
import math
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import sslhs_jax as sj

from .problem import Problem, cube, expectation, namespace


def _scores(y: Any) -> Any:
    return special.ndtri(y) if isinstance(y, np.ndarray) else jax.scipy.special.ndtri(y)


def _ishigami(y: Any) -> Any:
    x, sin = np.pi * (2 * y - 1), namespace(y).sin
    return sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * sin(x[..., 1]) ** 2


def _ellipse(y: Any) -> Any:
    a, b = y[..., 0] - 0.56, y[..., 1] - 0.47
    return 1.0 * (((0.8 * a + 0.6 * b) / 0.37) ** 2 + ((0.8 * b - 0.6 * a) / 0.13) ** 2 < 1)


def _turned_cube(y: Any) -> Any:
    rotation = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3
    return 1.0 * (abs((y - np.array([0.45, 0.53, 0.58])) @ rotation) < 0.23).all(-1)


def _diagonals(y: Any) -> tuple[Any, Any]:
    x = _scores(y)
    return (x[..., 0] + x[..., 1]) / 2**0.5, (x[..., 0] - x[..., 1]) / 2**0.5


def _four_branch(y: Any) -> Any:
    along, across = _diagonals(y)
    return 1.0 * ((abs(along) > 3 + 0.2 * across**2) | (abs(across) > 3))


def _four_branch_mean() -> float:
    curved = stats.norm.expect(lambda x: special.ndtr(-3 - 0.2 * x**2), lb=-3, ub=3, epsabs=1e-15)
    return 2 * (special.ndtr(-3) + curved)


def _convex_domain(y: Any) -> Any:
    along, across = _diagonals(y)
    return 1.0 * (along > 2.5 + 0.2 * across**2)


def _tail(sigmas: float, dim: int, active: int) -> Problem:
    def model(y: Any) -> Any:
        return 1.0 * (_scores(y[..., :active]).sum(-1) > sigmas * active**0.5)

    return Problem(cube(dim), model, special.ndtr(-sigmas))


def _peak(sharpness: float, centre: float, dim: int) -> Problem:
    root = sharpness**0.5
    line = math.sqrt(math.pi) / 2 / root * (math.erf(root * centre) + math.erf(root * (1 - centre)))
    return Problem(
        cube(dim), lambda y: namespace(y).exp(-sharpness * ((y - centre) ** 2).sum(-1)), line**dim
    )


def _disc(radius: float, dim: int) -> Problem:
    centre = np.array([0.52, 0.27])
    return Problem(
        cube(dim),
        lambda y: 1.0 * (((y[..., :2] - centre) ** 2).sum(-1) < radius**2),
        math.pi * radius**2,
    )


_G = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
_KINKS = np.array([0.23, 0.61, 0.37, 0.84])

PAPER = {name: Problem(cube(p.dim), p, p.mean) for name, p in sj.problems.paper_cases().items()}

SHAPES = {
    "Ishigami": Problem(cube(3), _ishigami, 3.5),
    "Sobol g d=8": Problem(cube(8), lambda y: ((abs(4 * y - 2) + _G) / (1 + _G)).prod(-1), 1.0),
    "wave d=6": Problem(
        cube(6),
        lambda y: namespace(y).cos(1 + 1.5 * y.sum(-1)),
        (np.exp(1j) * ((np.exp(1.5j) - 1) / 1.5j) ** 6).real,
    ),
    "peak d=4": Problem(
        cube(4),
        lambda y: namespace(y).exp(-100 * ((y - 0.4) ** 2).sum(-1)),
        (math.sqrt(math.pi) / 20 * (math.erf(6) + math.erf(4))) ** 4,
    ),
    "3-sigma tail d=2": Problem(cube(2), lambda y: 1.0 * (_diagonals(y)[0] > 3), special.ndtr(-3)),
    "half-space d=6": Problem(cube(6), lambda y: 1.0 * (y.sum(-1) > 3), 0.5),
    "turned ellipse d=2": Problem(cube(2), _ellipse, math.pi * 0.37 * 0.13),
    "turned cube d=3": Problem(cube(3), _turned_cube, 0.46**3),
    "disc in inputs 7 and 10": Problem(
        cube(10),
        lambda y: 1.0 * ((y[..., 6] - 0.62) ** 2 + (y[..., 9] - 0.41) ** 2 < 0.29**2),
        math.pi * 0.29**2,
    ),
    "singular corner d=2": Problem(cube(2), lambda y: y.sum(-1) ** -0.5, 8 / 3 * (2**0.5 - 1)),
    "singular faces d=3": Problem(cube(3), lambda y: y.prod(-1) ** -0.2, 0.8**-3),
    "product of kinks d=4": Problem(
        cube(4), lambda y: abs(y - _KINKS).prod(-1), np.prod((_KINKS**2 + (1 - _KINKS) ** 2) / 2)
    ),
    "slanted kink d=5": Problem(
        cube(5), lambda y: namespace(y).maximum(2 - y.sum(-1), 0), (2**6 - 5) / 720
    ),
}

RESTATED = {
    "GenzCornerPeak": Problem(
        cube(3),
        lambda y: (1 + 5 * y.sum(-1)) ** -4,
        sum((-1) ** sum(v) / (1 + 5 * sum(v)) for v in itertools.product((0, 1), repeat=3)) / 750,
    ),
    "GenzProductPeak": Problem(
        cube(5), lambda y: (1 / (0.04 + (y - 0.5) ** 2)).prod(-1), (10 * math.atan(2.5)) ** 5
    ),
    "GenzContinuous": Problem(
        cube(4),
        lambda y: namespace(y).exp(-5 * abs(y - 0.5).sum(-1)),
        (0.4 * -math.expm1(-2.5)) ** 4,
    ),
    "BratleyA": Problem(cube(6), lambda y: abs(4 * y - 2).prod(-1), 1.0),
    "FourBranch": Problem(
        cube(2),
        _four_branch,
        _four_branch_mean,
    ),
    "ConvexFailDomain": Problem(
        cube(2),
        _convex_domain,
        lambda: expectation(stats.norm, lambda x: special.ndtr(-2.5 - 0.2 * x**2)),
    ),
    "HyperSphere": Problem(
        cube(2),
        lambda y: 1.0 * (((0.5 + 0.2 * _scores(y)) ** 3).sum(-1) > 1),
        lambda: expectation(
            stats.norm, lambda x: special.ndtr((0.5 - np.cbrt(1 - (0.5 + 0.2 * x) ** 3)) / 0.2)
        ),
    ),
}
"""Named as in the `uqtestfuns` package. Its functions are in NumPy, and these in JAX too."""


RARE = {
    **{name: SHAPES[name] for name in ("3-sigma tail d=2", "peak d=4")},
    **{name: RESTATED[name] for name in ("FourBranch", "ConvexFailDomain")},
    "2-sigma tail d=2": _tail(2, 2, 2),
    "2.5-sigma tail d=2": _tail(2.5, 2, 2),
    "3.5-sigma tail d=2": _tail(3.5, 2, 2),
    "3-sigma tail d=4": _tail(3, 4, 4),
    "3-sigma tail of one input": _tail(3, 2, 1),
    "corner d=2": Problem(cube(2), lambda y: 1.0 * (y.sum(-1) > 1.94), 0.06**2 / 2),
    "small disc d=2": _disc(0.03, 2),
    "trend and rare loss d=2": Problem(
        cube(2), lambda y: y[..., 0] + 100 * (y[..., 0] > 0.96) * (y[..., 1] > 0.95), 0.7
    ),
    "3-sigma excess d=2": Problem(
        cube(2),
        lambda y: namespace(y).maximum(_scores(y).sum(-1) / 2**0.5 - 3, 0),
        stats.norm.pdf(3) - 3 * special.ndtr(-3),
    ),
    "needle d=2": _peak(3_000, 0.48, 2),
    "needle d=4": _peak(300, 0.7, 4),
}
"""Rare events and narrow peaks. These and the next two sets try the error bars."""

HEAVY_TAILS = {
    "Pareto 1.2": Problem(cube(2), lambda y: (1 - y[..., 0]) ** (-1 / 1.2), 6.0),
    "Pareto 1.5": Problem(cube(2), lambda y: (1 - y[..., 0]) ** (-1 / 1.5), 3.0),
    "Pareto 1.2, as a loss beside a trend": Problem(
        cube(4), lambda y: 100 + 5 * y[..., 0] - y[..., 2] ** (-1 / 1.2) * 2 * y[..., 1], 96.5
    ),
    "four of Pareto 1.2": Problem(cube(4), lambda y: ((1 - y) ** (-1 / 1.2)).sum(-1), 24.0),
    "Pareto 1.2 across inputs": Problem(
        cube(4),
        lambda y: namespace(y).minimum(1e-300 + abs(y[..., 0] - y[..., 1]), 1) ** (-1 / 1.2),
        72 / 7,
    ),
}

LOGNORMAL = {
    "lognormal": Problem(cube(2), lambda y: namespace(y).exp(_scores(y[..., 0])), math.exp(0.5)),
    "lognormal across inputs": Problem(
        cube(4), lambda y: namespace(y).exp(_scores(y).sum(-1) / 2), math.exp(0.5)
    ),
}

UNIT_CUBE = PAPER | SHAPES | RESTATED | RARE | HEAVY_TAILS | LOGNORMAL
