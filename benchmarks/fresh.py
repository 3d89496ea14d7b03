"""Models that were written for `sj.Auto` and first run once its design was final."""

from typing import Any

import numpy as np

import sslhs_jax as sj

from .catalogue import _math
from .field import Problem, _columns, _normals, _positive


def _dose_response(x: Any) -> Any:
    """Hill's curve, at an uncertain dose and steepness."""
    dose, steepness = _columns(x)
    return 1 / (1 + dose**-steepness)


def _queue(x: Any) -> Any:
    """Kingman's mean wait, for a server that is nearly always busy at its worst."""
    arrivals, service, variation = _columns(x)
    load = arrivals * service
    return service * load / (1 - load) * (1 + variation**2) / 2


def _slope(x: Any) -> Any:
    """The factor of safety of a long slope with water in it."""
    cohesion, friction, angle, depth, weight, wet_share = _columns(x)
    xp = _math(x)
    normal = (weight - 9.81 * wet_share) * depth * xp.cos(angle) ** 2
    shear = weight * depth * xp.sin(angle) * xp.cos(angle)
    return (cohesion + normal * xp.tan(friction)) / shear


def _drug(x: Any) -> Any:
    """The concentration after an oral dose, above the level at which it acts."""
    share, uptake, clearance, volume, hours, threshold = _columns(x)
    decay, exp = clearance / volume, _math(x).exp
    rise = uptake / (uptake - decay) * (exp(-decay * hours) - exp(-uptake * hours))
    return _positive(100 * share / volume * rise - threshold)


def _battery(x: Any) -> Any:
    """The charge that is left after ten hours of sun and use, between empty and full."""
    charge = 0.5
    for hour in range(10):
        charge = _math(x).clip(charge + 0.2 * x[..., hour], 0, 1)
    return charge


def _portfolio(z: Any) -> Any:
    """The utility of 20 assets with a common factor."""
    returns = 0.05 + 0.15 * z[..., :1] + np.linspace(0.1, 0.4, 19) * z[..., 1:]
    return -1 / _math(z).exp(returns).mean(-1) ** 2


def _pipeline(x: Any) -> Any:
    """The flow through 100 lengths of pipe in series, whose bores vary."""
    return (np.linspace(0.5, 1.5, 100) / x**5).mean(-1) ** -0.5


_SOIL = [sj.LogNormal(2.0, 0.35), sj.Normal(0.55, 0.05), (0.5, 0.65), (2, 5), (17, 20), (0, 1)]
_BODY = [(0.6, 0.9), (1, 2), sj.LogNormal(1.2, 0.25), sj.LogNormal(3.7, 0.15), (2, 8), (0.8, 1.2)]

FRESH = {
    "dose d=2": Problem([sj.LogNormal(0.2, 0.6), (1.5, 4)], _dose_response),
    "queue d=3": Problem([(0.6, 0.95), (0.8, 1), sj.LogNormal(0.0, 0.2)], _queue),
    "slope d=6": Problem(_SOIL, _slope),
    "drug d=6": Problem(_BODY, _drug),
    "battery d=10": Problem(_normals(10), _battery),
    "portfolio d=20": Problem(_normals(20), _portfolio),
    "pipeline d=100": Problem([(0.8, 1.2)] * 100, _pipeline),
}
