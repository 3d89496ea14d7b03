"""Models with resonances, caps, kinks and jumps, from 2 to 100 inputs."""

import math
from typing import Any

import numpy as np

import sslhs_jax as sj

from .catalogue import _math
from .field import Problem, _columns, _normals, _positive


def _resonance(x: Any) -> Any:
    """The gain of a driven oscillator, at a frequency that may meet its own."""
    ratio, damping = _columns(x)
    return 1 / _math(x).sqrt((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2)


def _pipe_friction(x: Any) -> Any:
    """Darcy's factor, which jumps where the flow turns turbulent."""
    speed, diameter, roughness = _columns(x)
    reynolds, xp = 1e5 * speed * diameter, _math(x)
    turbulent = 0.25 / xp.log10(roughness / (3.7 * diameter) + 5.74 / reynolds**0.9) ** 2
    return xp.where(reynolds < 2_300, 64 / reynolds, turbulent)


def _plume(x: Any) -> Any:
    """The concentration at the ground, downwind of a stack."""
    rate, wind, height, lateral, vertical, offset = _columns(x)
    decay = _math(x).exp(-((offset / lateral) ** 2 + (height / vertical) ** 2) / 2)
    return rate * decay / (math.pi * wind * lateral * vertical)


def _turbine(x: Any) -> Any:
    """The power of a wind turbine, which is capped at its rating."""
    wind, density, radius, efficiency, shear, losses = _columns(x)
    power = density * radius**2 * efficiency * (wind * 8**shear) ** 3 * math.pi / 2e6
    return _math(x).minimum(power, 3) * (1 - losses)


def _heat_exchanger(x: Any) -> Any:
    """The duty of a cross-flow exchanger."""
    hot, cold, hot_flow, cold_flow, area, inner, outer, fouling = _columns(x)
    units = area / (1 / inner + 1 / outer + fouling) / hot_flow
    ratio, exp = hot_flow / cold_flow, _math(x).exp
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
        caught = healthy * (1 - _math(x).exp(-force))
        healthy, ill = healthy - caught, ill * (1 - healing) + caught
    return 1 - healthy.mean(-1)


def _project(x: Any) -> Any:
    """The longest of three paths through a network of tasks."""
    maximum = _math(x).maximum
    branches = maximum(x[..., 1:4].sum(-1), x[..., 4:7].sum(-1))
    return x[..., 0] + maximum(branches + x[..., 7], 2 * x[..., 8:].sum(-1))


def _tariff(x: Any) -> Any:
    """A bill of ten meters, each charged by started blocks."""
    return (_math(x).ceil(x * np.linspace(1.3, 3.7, 10)) * np.linspace(1, 0.4, 10)).sum(-1)


def _reservoir(z: Any) -> Any:
    """Whether a season's inflow, with memory from week to week, overtops a dam."""
    memory = 0.7 ** abs(np.subtract.outer(np.arange(16), np.arange(16)))
    return 1.0 * (_math(z).exp(0.3 * z @ np.linalg.cholesky(memory).T).sum(-1) > 20)


def _network(x: Any) -> Any:
    """A layer of 12 smooth units with fixed weights."""
    weights = (
        np.cos(np.outer(np.arange(1, 21), np.arange(2, 14)) ** 1.3) / np.arange(1, 21)[:, None]
    )
    return _math(x).tanh(x @ weights + 0.3) @ np.linspace(0.2, 1, 12)


def _laminate(x: Any) -> Any:
    """The flexibility of 100 plies in bending."""
    return 1 / (x * np.linspace(-1, 1, 100) ** 2).mean(-1)


def _cover(z: Any) -> Any:
    """The payment of a layer of insurance on 99 risks with a common factor."""
    losses = _math(z).exp(0.3 * z[..., :1] + 0.5 * z[..., 1:]).mean(-1)
    return _positive(losses - 1.2) - _positive(losses - 1.8)


_STACK = [sj.LogNormal(0.0, 0.3), (2, 8), (30, 50), (40, 90), (20, 45), sj.Normal(0.0, 30.0)]
_ROTOR = [
    sj.LogNormal(1.8, 0.3),
    sj.Normal(1.22, 0.03),
    (48, 52),
    (0.38, 0.46),
    (0.1, 0.2),
    (0, 0.1),
]
_SHELL = [sj.Normal(420.0, 8.0), sj.Normal(290.0, 4.0), (800, 1200), (1500, 2600), (9, 11)]
_SHELL += [sj.LogNormal(6.0, 0.25), sj.LogNormal(5.5, 0.3), (0, 1e-3)]
_MIXING = [(0.3, 0.6)] * 2 + [(0.02, 0.15)] * 2 + [(0.2, 0.4)] * 2 + [(1e-3, 1e-2)] * 2

ROUGH = {
    "resonance d=2": Problem([sj.Normal(0.85, 0.1), (0.04, 0.12)], _resonance),
    "pipe friction d=3": Problem([(0.3, 2), (0.015, 0.03), (1e-5, 2e-4)], _pipe_friction),
    "plume d=6": Problem(_STACK, _plume),
    "turbine d=6": Problem(_ROTOR, _turbine),
    "heat exchanger d=8": Problem(_SHELL, _heat_exchanger),
    "epidemic d=8": Problem(_MIXING, _epidemic),
    "project d=10": Problem([sj.LogNormal(0.0, 0.25)] * 10, _project),
    "tariff d=10": Problem([(0, 1)] * 10, _tariff),
    "reservoir d=16": Problem(_normals(16), _reservoir),
    "network d=20": Problem([(-1, 1)] * 20, _network),
    "laminate d=100": Problem([sj.LogNormal(0.0, 0.2)] * 100, _laminate),
    "cover d=100": Problem(_normals(100), _cover),
}
