"""Smooth models that practitioners bring, in their own units. They guided `sj.Auto`'s design."""

import math
from typing import Any

import numpy as np

import sslhs_jax as sj

from .problem import Problem, by_gauss, columns, gauss_rule, namespace, normals


def borehole(x: Any) -> Any:
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = columns(x)
    log = namespace(x).log(reach / well)
    pipe = 2 * length * upper_flow / (log * well**2 * conductivity)
    drop = upper_head - lower_head
    return 2 * math.pi * upper_flow * drop / (log * (1 + pipe + upper_flow / lower_flow))


def _circuit(x: Any) -> Any:
    base_1, base_2, feedback, collector_1, collector_2, gain = columns(x)
    load, base = gain * (collector_2 + 9), 12 * base_2 / (base_1 + base_2) + 0.74
    return (base * load + 11.35 * feedback + 0.74 * feedback * load / collector_1) / (
        load + feedback
    )


def _piston(x: Any) -> Any:
    mass, area, start, spring, pressure, ambient, filling = columns(x)
    force = pressure * area + 19.62 * mass - spring * start / area
    gas, sqrt = pressure * start * ambient / filling, namespace(x).sqrt
    volume = area / (2 * spring) * (sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * math.pi * sqrt(mass / (spring + area**2 * gas / volume**2))


def wing_weight(x: Any) -> Any:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = columns(x)
    cos = namespace(x).cos(sweep * math.pi / 180)
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    size = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * size * shape + area * paint


def _wing_mean() -> float:
    """The weight is a sum of two products, so one input at a time will do."""
    centre = np.mean(WING, axis=1)
    centre[-1] = 0  # Without its paint, the weight is a product.
    mean = wing_weight(centre)
    for axis, (nodes, weights) in enumerate(gauss_rule(box, 32) for box in WING[:-1]):
        line = np.where(np.arange(10) == axis, nodes[:, None], centre)
        mean *= weights @ wing_weight(line) / wing_weight(centre)
    return float(mean + np.mean(WING[0]) * np.mean(WING[-1]))


def _cantilever(x: Any) -> Any:
    modulus, across, down = columns(x)
    return 5e5 / modulus * namespace(x).sqrt((down / 4) ** 2 + (across / 16) ** 2)


def _heat_loss(x: Any) -> Any:
    """Through a wall of two layers, with a film on its outer side."""
    inner, outer, first, second, film = columns(x)
    return 25 / (inner / first + outer / second + 1 / film)


def _springs(x: Any) -> Any:
    """The period of a mass on springs in series, each softer than the last."""
    stiffness = x[..., 1:] * 0.8 ** np.arange(x.shape[-1] - 1)
    return 2 * math.pi * namespace(x).sqrt(x[..., 0] * (1 / stiffness).sum(-1))


def _rod(x: Any) -> Any:
    """The flux through a rod whose log conductivity is a sum of waves."""
    waves = np.arange(1, x.shape[-1] + 1)[:, None]
    modes = np.sin(np.pi * waves * (np.arange(16) + 0.5) / 16) / waves**1.5
    return 1 / namespace(x).exp(-0.6 * x @ modes).mean(-1)


def _reactor(x: Any) -> Any:
    """The yield of a first-order reaction."""
    factor, energy, temperature, volume, flow, feed = columns(x)
    exp = namespace(x).exp
    return feed * (1 - exp(-factor * exp(energy * (1 / 350 - 1 / temperature)) * volume / flow))


def _cable(x: Any) -> Any:
    """The sag of a catenary that stretches."""
    span, density, area, modulus, tension, ice, heat = columns(x)
    reach = 2 * tension / (density * area + 0.3 * ice)
    return (
        reach
        * (namespace(x).cosh(span / reach) - 1)
        * (1 + 0.05 * tension * heat / (modulus * area))
    )


def _resonance(x: Any) -> Any:
    """The gain of a driven oscillator, at a frequency that may meet its own."""
    ratio, damping = columns(x)
    return 1 / namespace(x).sqrt((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2)


def _plume(x: Any) -> Any:
    """The concentration at the ground, downwind of a stack."""
    rate, wind, height, lateral, vertical, offset = columns(x)
    decay = namespace(x).exp(-((offset / lateral) ** 2 + (height / vertical) ** 2) / 2)
    return rate * decay / (math.pi * wind * lateral * vertical)


def _heat_exchanger(x: Any) -> Any:
    """The duty of a cross-flow exchanger."""
    hot, cold, hot_flow, cold_flow, area, inner, outer, fouling = columns(x)
    units = area / (1 / inner + 1 / outer + fouling) / hot_flow
    ratio, exp = hot_flow / cold_flow, namespace(x).exp
    return (
        hot_flow * (hot - cold) * (1 - exp(units**0.22 / ratio * (exp(-ratio * units**0.78) - 1)))
    )


def _epidemic(x: Any) -> Any:
    """The share that has been infected after 40 weeks, in two groups that mix."""
    rates, healing, seed = x[..., :4], x[..., 4:6], x[..., 6:]
    healthy, ill = 1 - seed, seed
    for _ in range(40):
        # XLA can take exponential time over an unrolled loop of `ill[..., ::-1]`.
        others = ill @ np.array([[0.0, 1.0], [1.0, 0.0]])
        force = rates[..., :2] * ill + rates[..., 2:] * others
        caught = healthy * (1 - namespace(x).exp(-force))
        healthy, ill = healthy - caught, ill * (1 - healing) + caught
    return 1 - healthy.mean(-1)


def _network(x: Any) -> Any:
    """A layer of 12 smooth units with fixed weights."""
    weights = (
        np.cos(np.outer(np.arange(1, 21), np.arange(2, 14)) ** 1.3) / np.arange(1, 21)[:, None]
    )
    return namespace(x).tanh(x @ weights + 0.3) @ np.linspace(0.2, 1, 12)


def _laminate(x: Any) -> Any:
    """The flexibility of 100 plies in bending."""
    return 1 / (x * np.linspace(-1, 1, 100) ** 2).mean(-1)


def _dose_response(x: Any) -> Any:
    """Hill's curve, at an uncertain dose and steepness."""
    dose, steepness = columns(x)
    return 1 / (1 + dose**-steepness)


def _queue(x: Any) -> Any:
    """Kingman's mean wait, for a server that is nearly always busy at its worst."""
    arrivals, service, variation = columns(x)
    load = arrivals * service
    return service * load / (1 - load) * (1 + variation**2) / 2


def _slope(x: Any) -> Any:
    """The factor of safety of a long slope with water in it."""
    cohesion, friction, angle, depth, weight, wet_share = columns(x)
    xp = namespace(x)
    normal = (weight - 9.81 * wet_share) * depth * xp.cos(angle) ** 2
    shear = weight * depth * xp.sin(angle) * xp.cos(angle)
    return (cohesion + normal * xp.tan(friction)) / shear


def _portfolio(z: Any) -> Any:
    """The utility of 20 assets with a common factor."""
    returns = 0.05 + 0.15 * z[..., :1] + np.linspace(0.1, 0.4, 19) * z[..., 1:]
    return -1 / namespace(z).exp(returns).mean(-1) ** 2


def _pipeline(x: Any) -> Any:
    """The flow through 100 lengths of pipe in series, whose bores vary."""
    return (np.linspace(0.5, 1.5, 100) / x**5).mean(-1) ** -0.5


WELL = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
WELL += [(1120, 1680), (9855, 12045)]
WING = [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6)]
WING += [(1700, 2500), (0.025, 0.08)]
_CIRCUIT = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
_PISTON = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)]
_BEAM = [sj.Normal(2.9e7, 1.45e6), sj.Normal(500.0, 100.0), sj.Normal(1000.0, 100.0)]
_WALL = [(0.08, 0.14), (0.03, 0.12), (0.5, 1.1), (0.03, 0.05), sj.LogNormal(2.5, 0.3)]
_TANK = [sj.LogNormal(0.0, 0.25), (4e3, 6e3), sj.Normal(350.0, 4.0), (0.9, 1.3), (0.8, 1.2), (1, 2)]
_STACK = [sj.LogNormal(0.0, 0.3), (2, 8), (30, 50), (40, 90), (20, 45), sj.Normal(0.0, 30.0)]
_SHELL = [sj.Normal(420.0, 8.0), sj.Normal(290.0, 4.0), (800, 1200), (1500, 2600), (9, 11)]
_SHELL += [sj.LogNormal(6.0, 0.25), sj.LogNormal(5.5, 0.3), (0, 1e-3)]
_MIXING = [(0.3, 0.6)] * 2 + [(0.02, 0.15)] * 2 + [(0.2, 0.4)] * 2 + [(1e-3, 1e-2)] * 2
_SOIL = [sj.LogNormal(2.0, 0.35), sj.Normal(0.55, 0.05), (0.5, 0.65), (2, 5), (17, 20), (0, 1)]

ENGINEERING = {
    "borehole": by_gauss(WELL, borehole, (16, 32, 5, 1, 4, 1, 8, 6)),
    "OTL circuit": by_gauss(_CIRCUIT, _circuit, (16, 16, 12, 8, 24, 24)),
    "piston": by_gauss(_PISTON, _piston, (10, 48, 32, 32, 10, 4, 5)),
    "wing weight": Problem(WING, wing_weight, _wing_mean),
    "cantilever": by_gauss(_BEAM, _cantilever, (24, 40, 40)),
}
"""The usual test functions of computer experiments."""

SMOOTH = ENGINEERING | {
    "dose d=2": Problem([sj.LogNormal(0.2, 0.6), (1.5, 4)], _dose_response),
    "resonance d=2": Problem([sj.Normal(0.85, 0.1), (0.04, 0.12)], _resonance),
    "queue d=3": Problem([(0.6, 0.95), (0.8, 1), sj.LogNormal(0.0, 0.2)], _queue),
    "wall d=5": by_gauss(_WALL, _heat_loss, (12, 24, 16, 16, 32)),
    "plume d=6": Problem(_STACK, _plume),
    "reactor d=6": by_gauss(_TANK, _reactor, (40, 10, 20, 10, 10, 1)),
    "slope d=6": Problem(_SOIL, _slope),
    "cable d=7": Problem([(0.9, 1.1)] * 4 + [sj.LogNormal(0.0, 0.15)] * 3, _cable),
    "epidemic d=8": Problem(_MIXING, _epidemic),
    "heat exchanger d=8": Problem(_SHELL, _heat_exchanger),
    "springs d=15": Problem([(1, 2)] + [(60, 140)] * 14, _springs),
    "network d=20": Problem([(-1, 1)] * 20, _network),
    "portfolio d=20": Problem(normals(20), _portfolio),
    "rod d=30": Problem(normals(30), _rod),
    "laminate d=100": Problem([sj.LogNormal(0.0, 0.2)] * 100, _laminate),
    "pipeline d=100": Problem([(0.8, 1.2)] * 100, _pipeline),
    "rod d=100": Problem(normals(100), _rod),
}
