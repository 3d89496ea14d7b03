"""Models that practitioners bring, in their own units. Each takes points on its last axis.

`SMOOTH` and `OBLIQUE` were used in tuning `sj.Auto`. `UNSEEN` was at first kept aside.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import sslhs_jax as sj

from .catalogue import PAPER, _math


class Problem(NamedTuple):
    inputs: list[Any]
    """Each is `(low, high)`, `sj.Normal` or `sj.LogNormal`."""
    model: Callable[[Any], Any]

    def on_cube(self, unit: np.ndarray) -> np.ndarray:
        """Evaluate it in NumPy, for the peers."""
        columns = map(_quantile, self.inputs, np.moveaxis(unit, -1, 0))
        return self.model(np.stack(list(columns), -1))


def _quantile(marginal: Any, unit: np.ndarray) -> np.ndarray:
    if type(marginal) is tuple:
        return marginal[0] + (marginal[1] - marginal[0]) * unit
    if hasattr(marginal, "ppf"):
        return marginal.ppf(np.clip(unit, 1e-15, 1 - 1e-15))
    centre, spread = vars(marginal).values()
    normal = centre + spread * special.ndtri(np.clip(unit, 1e-17, 1 - 1e-16))
    return np.exp(normal) if isinstance(marginal, sj.LogNormal) else normal


def _columns(x: Any) -> Any:
    return _math(x).moveaxis(x, -1, 0)


def borehole(x: Any) -> Any:
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = _columns(x)
    log = _math(x).log(reach / well)
    pipe = 2 * length * upper_flow / (log * well**2 * conductivity)
    drop = upper_head - lower_head
    return 2 * math.pi * upper_flow * drop / (log * (1 + pipe + upper_flow / lower_flow))


def _circuit(x: Any) -> Any:
    base_1, base_2, feedback, collector_1, collector_2, gain = _columns(x)
    load, base = gain * (collector_2 + 9), 12 * base_2 / (base_1 + base_2) + 0.74
    return (base * load + 11.35 * feedback + 0.74 * feedback * load / collector_1) / (
        load + feedback
    )


def _piston(x: Any) -> Any:
    mass, area, start, spring, pressure, ambient, filling = _columns(x)
    force = pressure * area + 19.62 * mass - spring * start / area
    gas, sqrt = pressure * start * ambient / filling, _math(x).sqrt
    volume = area / (2 * spring) * (sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * math.pi * sqrt(mass / (spring + area**2 * gas / volume**2))


def _wing(x: Any) -> Any:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = _columns(x)
    cos = _math(x).cos(sweep * math.pi / 180)
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    size = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * size * shape + area * paint


def _cantilever(x: Any) -> Any:
    modulus, across, down = _columns(x)
    return 5e5 / modulus * _math(x).sqrt((down / 4) ** 2 + (across / 16) ** 2)


def _ishigami(x: Any) -> Any:
    sin = _math(x).sin
    return sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * sin(x[..., 1]) ** 2


def _path(z: Any) -> Any:
    """A share worth 100, with volatility 0.4 and interest 0.1, at even dates in a year."""
    dates = z.shape[-1]
    return 100 * _math(z).exp((0.02 / dates + 0.4 * z / dates**0.5).cumsum(-1))


def _positive(x: Any) -> Any:
    return x * (x > 0)


def _normals(count: int) -> list[Any]:
    return [sj.Normal(0.0, 1.0)] * count


_WELL = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
_WELL += [(1120, 1680), (9855, 12045)]
_PLANE = [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6)]
_PLANE += [(1700, 2500), (0.025, 0.08)]
_CIRCUIT = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
_PISTON = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)]
_BEAM = [sj.Normal(2.9e7, 1.45e6), sj.Normal(500.0, 100.0), sj.Normal(1000.0, 100.0)]

SMOOTH = {
    "borehole": Problem(_WELL, borehole),
    "OTL circuit": Problem(_CIRCUIT, _circuit),
    "piston": Problem(_PISTON, _piston),
    "wing weight": Problem(_PLANE, _wing),
    "cantilever": Problem(_BEAM, _cantilever),
    "Ishigami": Problem([(-math.pi, math.pi)] * 3, _ishigami),
}

OBLIQUE = {
    "Asian call d=16": Problem(_normals(16), lambda z: _positive(_path(z).mean(-1) - 100)),
    "Asian call d=64": Problem(_normals(64), lambda z: _positive(_path(z).mean(-1) - 100)),
    "far Asian call d=32": Problem(_normals(32), lambda z: _positive(_path(z).mean(-1) - 160)),
    "Asian digital d=16": Problem(_normals(16), lambda z: 1.0 * (_path(z).mean(-1) > 100)),
    "barrier d=16": Problem(
        _normals(16), lambda z: _positive(_path(z)[..., -1] - 100) * (_path(z).min(-1) > 85)
    ),
    "lookback d=16": Problem(_normals(16), lambda z: _path(z).max(-1) - _path(z)[..., -1]),
    "borehole over 120": Problem(_WELL, lambda x: 1.0 * (borehole(x) > 120)),
    "wing excess": Problem(_PLANE, lambda x: _positive(_wing(x) - 300)),
    "half-space d=6": Problem([(0, 1)] * 6, lambda x: 1.0 * (x.sum(-1) > 3)),
}


def _heat_loss(x: Any) -> Any:
    """Through a wall of two layers, with a film on its outer side."""
    inner, outer, first, second, film = _columns(x)
    return 25 / (inner / first + outer / second + 1 / film)


def _springs(x: Any) -> Any:
    """The period of a mass on springs in series, each softer than the last."""
    stiffness = x[..., 1:] * 0.8 ** np.arange(x.shape[-1] - 1)
    return 2 * math.pi * _math(x).sqrt(x[..., 0] * (1 / stiffness).sum(-1))


def _rod(x: Any) -> Any:
    """The flux through a rod whose log conductivity is a sum of waves."""
    waves = np.arange(1, x.shape[-1] + 1)[:, None]
    modes = np.sin(np.pi * waves * (np.arange(16) + 0.5) / 16) / waves**1.5
    return 1 / _math(x).exp(-0.6 * x @ modes).mean(-1)


def _reactor(x: Any) -> Any:
    """The yield of a first-order reaction."""
    factor, energy, temperature, volume, flow, feed = _columns(x)
    exp = _math(x).exp
    return feed * (1 - exp(-factor * exp(energy * (1 / 350 - 1 / temperature)) * volume / flow))


def _cable(x: Any) -> Any:
    """The sag of a catenary that stretches."""
    span, density, area, modulus, tension, ice, heat = _columns(x)
    reach = 2 * tension / (density * area + 0.3 * ice)
    return (
        reach * (_math(x).cosh(span / reach) - 1) * (1 + 0.05 * tension * heat / (modulus * area))
    )


def _basket(z: Any) -> Any:
    """Shares of unlike volatility, with a common factor."""
    volatility = np.linspace(0.15, 0.45, z.shape[-1] - 1)
    moves = volatility * (0.6 * z[..., :1] + 0.8 * z[..., 1:]) - volatility**2 / 2
    return 100 * _math(z).exp(moves).mean(-1)


def _weights(count: int) -> np.ndarray:
    weights = np.cos(np.arange(count) * 1.7) + 0.3
    return weights / np.linalg.norm(weights)


_WALL = [(0.08, 0.14), (0.03, 0.12), (0.5, 1.1), (0.03, 0.05), sj.LogNormal(2.5, 0.3)]
_TANK = [sj.LogNormal(0.0, 0.25), (4e3, 6e3), sj.Normal(350.0, 4.0), (0.9, 1.3), (0.8, 1.2), (1, 2)]

UNSEEN = {
    "wall d=5": Problem(_WALL, _heat_loss),
    "reactor d=6": Problem(_TANK, _reactor),
    "springs d=15": Problem([(1, 2)] + [(60, 140)] * 14, _springs),
    "rod d=30": Problem(_normals(30), _rod),
    "rod d=100": Problem(_normals(100), _rod),
    "basket put d=21": Problem(_normals(21), lambda z: _positive(95 - _basket(z))),
    "excess loss d=12": Problem(
        [sj.LogNormal(0.0, 0.35)] * 12, lambda x: _positive(x.sum(-1) - 14)
    ),
    "bent threshold d=40": Problem(
        _normals(40), lambda z: 1.0 * (z @ _weights(40) + 0.05 * z[..., 0] * z[..., 1] > 0.8)
    ),
    "straddle d=100": Problem(_normals(100), lambda z: abs(z @ _weights(100) - 0.3)),
    "cable d=7": Problem([(0.9, 1.1)] * 4 + [sj.LogNormal(0.0, 0.15)] * 3, _cable),
    "spread option d=24": Problem(
        _normals(24), lambda z: _positive(_basket(z[..., :12]) - _basket(z[..., 12:]) - 5)
    ),
    "queue overflow d=9": Problem(
        [sj.LogNormal(0.0, 0.4)] * 9,
        lambda x: 1.0 * (x[..., :6].sum(-1) > 2.4 * x[..., 6:].sum(-1)),
    ),
    "weaker of two d=10": Problem(
        [(0, 1)] * 10, lambda x: _math(x).minimum(x[..., :6].sum(-1), 1 + x[..., 6:].sum(-1))
    ),
}

PAPER_CASES = {name: Problem([(0, 1)] * case.dim, case.model) for name, case in PAPER.items()}
PROBLEMS = SMOOTH | OBLIQUE | PAPER_CASES | UNSEEN

_NODES = {
    "borehole": (16, 32, 5, 1, 4, 1, 8, 6),
    "OTL circuit": (16, 16, 12, 8, 24, 24),
    "piston": (10, 48, 32, 32, 10, 4, 5),
    "cantilever": (24, 40, 40),
    "Ishigami": (24, 32, 3),
    "wall d=5": (12, 24, 16, 16, 32),
    "reactor d=6": (40, 10, 20, 10, 10, 1),
}


@functools.cache
def exact_mean(name: str) -> float | None:
    """Return the mean where a formula or a Gauss rule gives it to rounding."""
    if name in PAPER:
        return PAPER[name].mean
    if name == "wing weight":  # A sum of products, so one input at a time will do.
        return _wing_mean()
    if name not in _NODES:
        return {"half-space d=6": 0.5}.get(name)
    problem = PROBLEMS[name]
    (first, first_weights), *rules = map(_gauss_rule, problem.inputs, _NODES[name])
    grid = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), -1)
    weights = functools.reduce(np.multiply.outer, (weights for _, weights in rules))
    slices = (problem.model(np.insert(grid, 0, node, axis=-1)) for node in first)
    return float(first_weights @ [(weights * values).sum() for values in slices])


def _gauss_rule(marginal: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if type(marginal) is not tuple:
        scores, weights = special.roots_hermitenorm(count)
        normal = marginal.loc + marginal.scale * scores
        is_log = isinstance(marginal, sj.LogNormal)
        return np.exp(normal) if is_log else normal, weights / weights.sum()
    (low, high), (nodes, weights) = marginal, special.roots_sh_legendre(count)
    if low <= 0 or high < 100 * low:
        return low + (high - low) * nodes, weights
    points = low * (high / low) ** nodes  # Over decades, the rule is in the logarithm.
    return points, weights * points * math.log(high / low) / (high - low)


def _wing_mean() -> float:
    centre = np.mean(_PLANE, axis=1)
    centre[-1] = 0  # Without its paint, the weight is a product.
    mean = _wing(centre)
    for axis, (nodes, weights) in enumerate(_gauss_rule(box, 32) for box in _PLANE[:-1]):
        line = np.where(np.arange(10) == axis, nodes[:, None], centre)
        mean *= weights @ _wing(line) / _wing(centre)
    return float(mean + np.mean(_PLANE[0]) * np.mean(_PLANE[-1]))
