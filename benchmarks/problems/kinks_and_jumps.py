"""Models with kinks, caps and jumps, in 3 to 100 inputs. They guided `sj.Auto`'s design."""

import math
from typing import Any

import numpy as np

import sslhs_jax as sj

from .problem import Problem, columns, cube, namespace, normals, positive_part
from .smooth import WELL, WING, borehole, wing_weight


def _path(z: Any) -> Any:
    """A share worth 100, with volatility 0.4 and interest 0.1, at even dates in a year."""
    dates = z.shape[-1]
    return 100 * namespace(z).exp((0.02 / dates + 0.4 * z / dates**0.5).cumsum(-1))


def _basket(z: Any) -> Any:
    """Shares of unlike volatility, with a common factor."""
    volatility = np.linspace(0.15, 0.45, z.shape[-1] - 1)
    moves = volatility * (0.6 * z[..., :1] + 0.8 * z[..., 1:]) - volatility**2 / 2
    return 100 * namespace(z).exp(moves).mean(-1)


def _weights(count: int) -> np.ndarray:
    weights = np.cos(np.arange(count) * 1.7) + 0.3
    return weights / np.linalg.norm(weights)


def _pipe_friction(x: Any) -> Any:
    """Darcy's factor, which jumps where the flow turns turbulent."""
    speed, diameter, roughness = columns(x)
    reynolds, xp = 1e5 * speed * diameter, namespace(x)
    turbulent = 0.25 / xp.log10(roughness / (3.7 * diameter) + 5.74 / reynolds**0.9) ** 2
    return xp.where(reynolds < 2_300, 64 / reynolds, turbulent)


def _turbine(x: Any) -> Any:
    """The power of a wind turbine, which is capped at its rating."""
    wind, density, radius, efficiency, shear, losses = columns(x)
    power = density * radius**2 * efficiency * (wind * 8**shear) ** 3 * math.pi / 2e6
    return namespace(x).minimum(power, 3) * (1 - losses)


def _project(x: Any) -> Any:
    """The longest of three paths through a network of tasks."""
    maximum = namespace(x).maximum
    branches = maximum(x[..., 1:4].sum(-1), x[..., 4:7].sum(-1))
    return x[..., 0] + maximum(branches + x[..., 7], 2 * x[..., 8:].sum(-1))


def _tariff(x: Any) -> Any:
    """A bill of ten meters, each charged by started blocks."""
    return (namespace(x).ceil(x * np.linspace(1.3, 3.7, 10)) * np.linspace(1, 0.4, 10)).sum(-1)


def _reservoir(z: Any) -> Any:
    """Whether a season's inflow, with memory from week to week, overtops a dam."""
    memory = 0.7 ** abs(np.subtract.outer(np.arange(16), np.arange(16)))
    return 1.0 * (namespace(z).exp(0.3 * z @ np.linalg.cholesky(memory).T).sum(-1) > 20)


def _cover(z: Any) -> Any:
    """The payment of a layer of insurance on 99 risks with a common factor."""
    losses = namespace(z).exp(0.3 * z[..., :1] + 0.5 * z[..., 1:]).mean(-1)
    return positive_part(losses - 1.2) - positive_part(losses - 1.8)


def _drug(x: Any) -> Any:
    """The concentration after an oral dose, above the level at which it acts."""
    share, uptake, clearance, volume, hours, threshold = columns(x)
    decay, exp = clearance / volume, namespace(x).exp
    rise = uptake / (uptake - decay) * (exp(-decay * hours) - exp(-uptake * hours))
    return positive_part(100 * share / volume * rise - threshold)


def _battery(x: Any) -> Any:
    """The charge that is left after ten hours of sun and use, between empty and full."""
    charge = 0.5
    for hour in range(10):
        charge = namespace(x).clip(charge + 0.2 * x[..., hour], 0, 1)
    return charge


_ROTOR = [
    sj.LogNormal(1.8, 0.3),
    sj.Normal(1.22, 0.03),
    (48, 52),
    (0.38, 0.46),
    (0.1, 0.2),
    (0, 0.1),
]
_BODY = [(0.6, 0.9), (1, 2), sj.LogNormal(1.2, 0.25), sj.LogNormal(3.7, 0.15), (2, 8), (0.8, 1.2)]

KINKS_AND_JUMPS = {
    "Asian call d=16": Problem(normals(16), lambda z: positive_part(_path(z).mean(-1) - 100)),
    "Asian call d=64": Problem(normals(64), lambda z: positive_part(_path(z).mean(-1) - 100)),
    "far Asian call d=32": Problem(normals(32), lambda z: positive_part(_path(z).mean(-1) - 160)),
    "Asian digital d=16": Problem(normals(16), lambda z: 1.0 * (_path(z).mean(-1) > 100)),
    "barrier d=16": Problem(
        normals(16), lambda z: positive_part(_path(z)[..., -1] - 100) * (_path(z).min(-1) > 85)
    ),
    "lookback d=16": Problem(normals(16), lambda z: _path(z).max(-1) - _path(z)[..., -1]),
    "borehole over 120": Problem(WELL, lambda x: 1.0 * (borehole(x) > 120)),
    "wing excess": Problem(WING, lambda x: positive_part(wing_weight(x) - 300)),
    "basket put d=21": Problem(normals(21), lambda z: positive_part(95 - _basket(z))),
    "excess loss d=12": Problem(
        [sj.LogNormal(0.0, 0.35)] * 12, lambda x: positive_part(x.sum(-1) - 14)
    ),
    "bent threshold d=40": Problem(
        normals(40), lambda z: 1.0 * (z @ _weights(40) + 0.05 * z[..., 0] * z[..., 1] > 0.8)
    ),
    "straddle d=100": Problem(normals(100), lambda z: abs(z @ _weights(100) - 0.3)),
    "spread option d=24": Problem(
        normals(24), lambda z: positive_part(_basket(z[..., :12]) - _basket(z[..., 12:]) - 5)
    ),
    "queue overflow d=9": Problem(
        [sj.LogNormal(0.0, 0.4)] * 9,
        lambda x: 1.0 * (x[..., :6].sum(-1) > 2.4 * x[..., 6:].sum(-1)),
    ),
    "weaker of two d=10": Problem(
        cube(10), lambda x: namespace(x).minimum(x[..., :6].sum(-1), 1 + x[..., 6:].sum(-1))
    ),
    "pipe friction d=3": Problem([(0.3, 2), (0.015, 0.03), (1e-5, 2e-4)], _pipe_friction),
    "turbine d=6": Problem(_ROTOR, _turbine),
    "project d=10": Problem([sj.LogNormal(0.0, 0.25)] * 10, _project),
    "tariff d=10": Problem(cube(10), _tariff),
    "reservoir d=16": Problem(normals(16), _reservoir),
    "cover d=100": Problem(normals(100), _cover),
    "drug d=6": Problem(_BODY, _drug),
    "battery d=10": Problem(normals(10), _battery),
}

HARD_TO_FIT = {
    "indicator": Problem(cube(3), lambda y: 1.0 * (y[:, 0] + y[:, 1] < 0.8)),
    "jump": Problem(cube(4), lambda y: y[:, 0] + np.sin(3 * y[:, 1]) + (y[:, 2] > 0.6)),
    "option": Problem(normals(4), lambda y: np.maximum(np.expm1(0.15 * y.sum(1)), 0)),
    "noisy": Problem(normals(3), lambda y: y[:, 0] ** 2 + 0.4 * np.sin(1e5 * y.sum(1))),
}
"""Rows of NumPy's points, for a surrogate that is fitted to a table of runs."""
