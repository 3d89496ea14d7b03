"""Problems that had no part in the design. The README's figures come from these.

They were written down before any was run, and none has been changed or dropped since. One that is
ever used to tune the library must move to another set, and a new one must take its place.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import sslhs_jax as sj

from .limit_states import any_of, either, mean_score, system, tail
from .problem import Problem, columns, expectation, namespace, normals, positive_part


def _diode(x: Any) -> Any:
    """Shockley's current, at a fixed voltage."""
    saturation, ideality, temperature = columns(x)
    return saturation * namespace(x).expm1(0.3 * 11_604 / (ideality * temperature))


def _fin(x: Any) -> Any:
    """The heat that a straight fin gives off."""
    film, conductivity, thickness, length, excess = columns(x)
    decay = namespace(x).sqrt(2 * film / (conductivity * thickness))
    return conductivity * thickness * decay * excess * namespace(x).tanh(decay * length)


def _oxygen_deficit(x: Any) -> Any:
    """Streeter and Phelps' sag of oxygen in a river, downstream of an outfall."""
    load, decay, aeration, start, speed, distance = columns(x)
    days, exp = distance / speed, namespace(x).exp
    sag = decay * load / (aeration - decay) * (exp(-decay * days) - exp(-aeration * days))
    return sag + start * exp(-aeration * days)


def _predators(x: Any) -> Any:
    """The prey that is left after some seasons of Lotka and Volterra's equations."""
    birth, hunting, death, feeding, crowding, prey, predators = columns(x)
    exp = namespace(x).exp
    for _ in range(12):
        prey = prey * exp(0.4 * (birth - crowding * prey - hunting * predators))
        predators = predators * exp(0.4 * (feeding * prey - death))
    return prey


def _antenna(phases: Any) -> Any:
    """The power in the first side lobe of an array of 16, whose phases are off."""
    xp, angles = namespace(phases), phases + 0.56 * np.arange(16)
    return xp.cos(angles).mean(-1) ** 2 + xp.sin(angles).mean(-1) ** 2


def _bond(shocks: Any) -> Any:
    """The price of a bond with 40 coupons, under a short rate that reverts in its logarithm."""
    xp, lags = namespace(shocks), np.subtract.outer(np.arange(40), np.arange(40))
    rates = 0.01 * xp.exp(0.12 * shocks @ np.tril(0.95 ** abs(lags)).T)
    discounts = xp.exp(-rates.cumsum(-1))
    return discounts[..., -1] + 0.0125 * discounts.sum(-1)


def _runoff(x: Any) -> Any:
    """The runoff of a storm by the curve number, which is 0 until the ground is wet."""
    rain, curve_number, first_loss = columns(x)
    storage = 25_400 / curve_number - 254
    excess = positive_part(rain - first_loss * storage)
    return excess**2 / (excess + storage)


def _collision(x: Any) -> Any:
    """The speed at which a braking car meets an obstacle."""
    speed, reaction, friction, gap = columns(x)
    braking = 2 * 9.81 * friction * positive_part(gap - speed * reaction)
    return namespace(x).sqrt(positive_part(speed**2 - braking))


def _batch(x: Any) -> Any:
    """The worth of a batch, which is scrapped if it is too impure."""
    heat, hours, rate, side_rate, feed, price = columns(x)
    exp = namespace(x).exp
    made, impurity = 1 - exp(-rate * hours * exp(heat)), side_rate * hours * exp(2 * heat)
    return price * feed * made * (impurity < 0.08)


def _column(x: Any) -> Any:
    """The load that a tube carries, until it yields or buckles, less its dead load."""
    strength, modulus, radius, wall, length, fixity, crookedness, dead = columns(x)
    area = 2 * math.pi * radius * wall
    buckling = math.pi**2 * modulus * area * radius**2 / (2 * (fixity * length) ** 2)
    return namespace(x).minimum(strength * area, buckling) / (1 + crookedness) - dead


def _stock(demand: Any) -> Any:
    """The cost of a year's stock and lost sales, with a fixed delivery each month."""
    stock, cost = 20.0, 0.0
    for month in range(12):
        balance = stock + 100 - demand[..., month]
        stock = positive_part(balance)
        cost = cost + stock + 5 * positive_part(-balance)
    return cost


def _defaults(z: Any) -> Any:
    """The loss on 29 loans, each of which fails if its firm's value falls too low."""
    values = 0.5 * z[..., :1] + 0.75**0.5 * z[..., 1:]
    return 1.0 * (values < np.linspace(-1.8, -1, 29)) @ np.linspace(2, 0.5, 29)


_FIN = [sj.LogNormal(3.5, 0.3), sj.Normal(200.0, 10.0), (1e-3, 2e-3), (0.04, 0.06), (40, 70)]
_RIVER = [
    sj.LogNormal(2.7, 0.3),
    (0.15, 0.35),
    (0.5, 0.9),
    (0, 2),
    sj.LogNormal(2.5, 0.2),
    (20, 40),
]
_FIELD = [(0.8, 1.2), (0.8, 1.2), (0.6, 1), (0.7, 1.1), (0.05, 0.2), *[sj.LogNormal(0.0, 0.3)] * 2]
_ROAD = [sj.Normal(22.0, 3.0), sj.LogNormal(0.0, 0.3), (0.5, 0.9), (45, 80)]
_PLANT = [sj.Normal(0.0, 0.15), (1.8, 2.2), sj.LogNormal(0.0, 0.2), sj.LogNormal(-3.5, 0.25)]
_PLANT += [sj.Normal(100.0, 3.0), (0.8, 1.2)]
_TUBE = [sj.LogNormal(5.7, 0.08), sj.Normal(2.1e5, 8e3), (48, 52), (3.7, 4.3), (2_900, 3_100)]
_TUBE += [(0.85, 1.1), (0, 0.15), sj.Normal(5e4, 5e3)]

HELD_OUT_MEANS = {
    "diode d=3": Problem([sj.LogNormal(0.0, 0.3), (1.6, 1.9), sj.Normal(300.0, 8.0)], _diode),
    "fin d=5": Problem(_FIN, _fin),
    "river d=6": Problem(_RIVER, _oxygen_deficit),
    "predators d=7": Problem(_FIELD, _predators),
    "antenna d=16": Problem([sj.Normal(0.0, 0.3)] * 16, _antenna),
    "bond d=40": Problem(normals(40), _bond),
    "runoff d=3": Problem([sj.LogNormal(3.3, 0.6), (60, 85), (0.05, 0.25)], _runoff),
    "collision d=4": Problem(_ROAD, _collision),
    "batch d=6": Problem(_PLANT, _batch),
    "column d=8": Problem(_TUBE, _column),
    "stock d=12": Problem([sj.LogNormal(4.58, 0.2)] * 12, _stock),
    "defaults d=30": Problem(normals(30), _defaults),
}
"""The first six are smooth, and the others have kinks or jumps."""

_FLOOD, _LEVEE = stats.gumbel_r(3, 0.4), stats.norm(7, 0.3)
_FIBRE = stats.weibull_min(8, scale=10)

HELD_OUT_LIMIT_STATES = {
    "levee d=2": Problem(
        [_FLOOD, sj.Normal(7.0, 0.3)], lambda y: y[1] - y[0], expectation(_LEVEE, _FLOOD.sf)
    ),
    "docking d=3": Problem(
        [sj.Normal(0.5, 1.0)] * 3, lambda y: 5.5 - jnp.linalg.norm(y), stats.ncx2.sf(30.25, 3, 0.75)
    ),
    "ripple d=4": Problem(
        normals(4),
        lambda y: 4 + 0.4 * jnp.cos(2 * mean_score(y[2:])) - mean_score(y[:2]),
        expectation(stats.norm, lambda z: tail(4 + 0.4 * math.cos(2 * z))),
    ),
    "bolt or gasket d=6": system(
        any_of, [(9e4, 6e3), (30, 4), (1_500, 150)], [(4, 0.3), (1.5, 0.2), (1.3, 0.1)]
    ),
    "weakest of five links d=6": Problem(
        [_FIBRE] * 5 + [sj.Normal(3.0, 0.3)],
        lambda y: y[:5].min() - y[5],
        expectation(stats.norm(3, 0.3), lambda load: either(*[_FIBRE.cdf(load)] * 5)),
    ),
    "spares d=8": Problem([stats.expon()] * 8, lambda y: y.sum() - 1, stats.gamma.cdf(1, 8)),
    "tolerance stack d=12": Problem(
        normals(12), lambda y: 4.2 - abs(mean_score(y) + 0.3), tail(3.9) + tail(4.5)
    ),
    "corrosion d=20": Problem(
        [sj.LogNormal(0.0, 0.1)] * 20, lambda y: 6 - y.prod(), tail(math.log(6) / 0.2**0.5)
    ),
}
