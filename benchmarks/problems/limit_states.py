"""Limit states with known failure probabilities. Failure is a value of 0 or less.

`CHALLENGE` holds 26 problems of TNO's black-box reliability challenge (Rozsas and Slobbe, 2019), as
otbenchmark 0.1.1 lists them. Several published probabilities are wrong, so all were computed again,
by quadrature or by importance sampling with 2^22 points (standard errors under 0.1%).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import sslhs_jax as sj

from .problem import Problem, expectation

Z = sj.Normal()
ROOT2 = math.sqrt(2)


def lognormal(mean: float, deviation: float) -> sj.LogNormal:
    spread = math.sqrt(math.log1p((deviation / mean) ** 2))
    return sj.LogNormal(math.log(mean) - spread**2 / 2, spread)


def gumbel(mean: float, deviation: float) -> Any:
    scale = deviation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _normals(*pairs: tuple[float, float]) -> list[sj.Normal]:
    return [sj.Normal(*pair) for pair in pairs]


def any_of(*margins: Any) -> jax.Array:
    return functools.reduce(jnp.minimum, margins)


def all_of(*margins: Any) -> jax.Array:
    return functools.reduce(jnp.maximum, margins)


def _by_argument(inputs: list[Any], margin: Callable[..., Any], probability: float) -> Problem:
    """Return a problem whose `margin` takes each input as an argument of its own."""
    return Problem(inputs, lambda y: margin(*y), probability)


def _rp38(*y: Any) -> jax.Array:
    a, b, c, d, e, f, g = y
    ratio = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 155_900 - a * b**3 / (2 * c**3) * ratio


def _rp55(a: Any, b: Any) -> jax.Array:
    gap = abs(a - b)
    return any_of(0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def _rp57(a: Any, b: Any) -> jax.Array:
    return any_of(all_of(b**3 - a**2 + 3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def _rp60(a: Any, b: Any, c: Any, d: Any, load: Any) -> jax.Array:
    halves = any_of(b, c, d) - load / 2
    return any_of(a - load, all_of(halves, all_of(d, any_of(b, c)) - load))


def _rp91(a: Any, b: Any, c: Any, d: Any, e: Any) -> jax.Array:
    linear = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d
    square = 0.077 * b**2 + 0.11 * c**2 + 7 / 378 * d**2 - b * c - 0.106 * b * d - 0.11 * c * d
    stress = jnp.sqrt(c**2 + d**2 - c * d + 3 * e**2)
    return any_of(linear + square, 84_000 * a / stress - 1, 84_000 * a / abs(d) - 1)


def _rp110(a: Any, b: Any) -> jax.Array:
    first = jnp.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a)
    return any_of(first, jnp.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


def _four_branch(a: Any, b: Any) -> jax.Array:
    return any_of(3 + 0.1 * (a - b) ** 2 - abs(a + b) / ROOT2, 7 / ROOT2 - abs(a - b))


CHALLENGE = {
    "RP8": _by_argument(
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        7.896e-4,
    ),
    "RP14": _by_argument(
        [(70, 80), sj.Normal(39, 0.1), gumbel(1500, 350), *_normals((400, 0.1), (250e3, 35e3))],
        lambda a, b, c, d, e: a - 32 / (math.pi * b**3) * jnp.sqrt(c**2 * d**2 / 16 + e**2),
        7.728e-4,
    ),
    "RP22": _by_argument(
        [Z] * 2, lambda a, b: 2.5 - (a + b) / ROOT2 + 0.1 * (a - b) ** 2, 4.208e-3
    ),
    "RP24": _by_argument(
        _normals((10, 3), (10, 3)),
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4,
        2.860e-3,
    ),
    "RP25": _by_argument(
        [Z] * 2, lambda a, b: all_of(a**2 - 8 * b + 16, b - 16 * a + 32), 4.146e-5
    ),
    "RP28": Problem(
        _normals((78064, 11710), (0.0104, 0.00156)), lambda y: y.prod() - 146.14, 1.453e-7
    ),
    "RP31": _by_argument([Z] * 2, lambda a, b: 2 - b + 256 * a**4, 3.226e-3),
    "RP33": Problem([Z] * 3, lambda y: any_of(3 * math.sqrt(3) - y.sum(), 3 - y[2]), 2.576e-3),
    "RP35": _by_argument(
        [Z] * 2,
        lambda a, b: any_of(2 - b + jnp.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        3.480e-3,
    ),
    "RP38": _by_argument(
        _normals(*[(m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)]), _rp38, 8.051e-3
    ),
    "RP53": _by_argument(
        _normals((1.5, 1), (2.5, 1)),
        lambda a, b: jnp.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
        3.131e-2,
    ),
    "RP54": Problem([stats.expon()] * 20, lambda y: y.sum() - 8.951, 9.906e-4),
    "RP55": _by_argument([(-1, 1)] * 2, _rp55, 5.600e-1),
    "RP57": _by_argument([Z] * 2, _rp57, 2.822e-2),
    "RP60": _by_argument(
        [lognormal(m, m / 10) for m in (2200, 2100, 2300, 2000)] + [lognormal(1200, 480)],
        _rp60,
        4.485e-2,
    ),
    "RP63": Problem([Z] * 100, lambda y: 0.1 * y[1:] @ y[1:] - 4.5 - y[0], 3.769e-4),
    "RP75": Problem([Z] * 2, lambda y: 3 - y.prod(), 9.820e-3),
    "RP77": _by_argument(
        _normals((10, 0.5), (0, 1), (4, 1)),
        lambda a, b, c: jnp.where(c <= 5, a - b - c, c - b),
        2.691e-7,
    ),
    "RP89": _by_argument([Z] * 2, lambda a, b: any_of(8 - a**2 - b, 6 - a / 5 - b), 5.472e-3),
    "RP91": _by_argument(
        _normals((0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11)), _rp91, 7.001e-4
    ),
    "RP107": Problem([Z] * 10, lambda y: 5 * math.sqrt(10) - y.sum(), 2.867e-7),
    "RP110": _by_argument([Z] * 2, _rp110, 3.196e-5),
    "RP111": Problem([Z] * 2, lambda y: 12.5 - abs(y.prod()), 8.036e-7),
    "four-branch": _by_argument([Z] * 2, _four_branch, 2.222e-3),
    "R-S": _by_argument(_normals((4, 1), (2, 1)), lambda a, b: a - b, 7.865e-2),
    "axial beam": _by_argument(
        [lognormal(300, 30), sj.Normal(75e3, 5e3)], lambda a, b: a - b / (100 * math.pi), 2.920e-2
    ),
}


def tail(distance: float) -> float:
    return float(stats.norm.sf(distance))


def either(*probabilities: float) -> float:
    return float(-np.expm1(np.log1p(-np.array(probabilities)).sum()))


def mean_score(y: jax.Array) -> jax.Array:
    return y.sum() / len(y) ** 0.5


def _hidden(score: jax.Array, distance: float) -> jax.Array:
    """A branch that gives no sign of itself until it is nearly reached."""
    return jnp.where(score > distance - 0.3, distance - score, 10)


HARD_REGIONS = {
    "plane, d=100": Problem([Z] * 100, lambda y: 6 - mean_score(y), tail(6)),
    "two sides, d=20": Problem([Z] * 20, lambda y: 4.5 - abs(mean_score(y)), 2 * tail(4.5)),
    "hidden branch, d=10": Problem(
        [Z] * 10,
        lambda y: any_of(4.3 - y[0], _hidden(mean_score(y[1:]), 4)),
        either(tail(4.3), tail(4)),
    ),
    "hidden branch, d=100": Problem(
        [Z] * 100,
        lambda y: any_of(4 - mean_score(y[:50]), _hidden(mean_score(y[50:]), 4)),
        either(tail(4), tail(4)),
    ),
    "ten branches": Problem([Z] * 10, lambda y: 4.5 - y.max(), either(*[tail(4.5)] * 10)),
    "forty branches": Problem(
        [Z] * 20, lambda y: 4.5 - abs(y).max(), either(*[2 * tail(4.5)] * 20)
    ),
    "five in parallel": Problem([Z] * 5, lambda y: 1.7 - y.min(), tail(1.7) ** 5),
    "outside a ball, d=10": Problem([Z] * 10, lambda y: 45 - y @ y, stats.chi2.sf(45, 10)),
    "step, d=10": Problem([Z] * 10, lambda y: jnp.where(mean_score(y) > 4.5, -1.0, 1.0), tail(4.5)),
    "small island, d=3": Problem(
        [Z] * 3, lambda y: ((y - 2.5) ** 2).sum() - 0.5, stats.ncx2.cdf(0.5, 3, 18.75)
    ),
    "exponential, d=20": Problem(
        [Z] * 20, lambda y: math.exp(7.5) - jnp.exp(1.5 * mean_score(y)), tail(5)
    ),
    "nearly certain, d=5": Problem([Z] * 5, lambda y: mean_score(y) - 3.5, tail(-3.5)),
    "three scales, d=15": Problem(
        [Z] * 15,
        lambda y: any_of(
            1e3 * (4.6 - mean_score(y[:5])),
            1e-3 * (4.4 + mean_score(y[5:10])),
            4.8 - mean_score(y[10:]),
        ),
        either(tail(4.6), tail(4.4), tail(4.8)),
    ),
    "bowl, d=30": Problem(
        [Z] * 30,
        lambda y: 3.5 + 0.1 * y[1:6] @ y[1:6] - y[0],
        expectation(stats.chi2(5), lambda x: tail(3.5 + 0.1 * x)),
    ),
    "dome, d=8": Problem(
        [Z] * 8,
        lambda y: 5.5 - 0.1 * y[1:] @ y[1:] - y[0],
        expectation(stats.chi2(7), lambda x: tail(5.5 - 0.1 * x)),
    ),
    "sum of gammas, d=8": Problem(
        [stats.gamma(2)] * 8, lambda y: 45 - y.sum(), stats.gamma.sf(45, 16)
    ),
    "corner of a cube, d=4": Problem([(0, 1)] * 4, lambda y: 3.95 - y.sum(), 0.05**4 / 24),
    "counts, d=3": Problem(
        [stats.poisson(4)] * 3, lambda y: 33 - y.sum(), stats.poisson.sf(32, 12)
    ),
    "two of four": Problem(
        [Z] * 4, lambda y: 3.2 - jnp.sort(y)[2], stats.binom.sf(1, 4, tail(3.2))
    ),
    "thin band, d=6": Problem(
        [Z] * 6, lambda y: abs(mean_score(y) - 4) - 0.1, tail(3.9) - tail(4.1)
    ),
    "hidden far side, d=40": Problem(
        [Z] * 40,
        lambda y: any_of(5.2 - mean_score(y), _hidden(-mean_score(y), 5)),
        tail(5.2) + tail(5),
    ),
    "Weibull strength, d=2": Problem(
        [stats.weibull_min(6, scale=30), lognormal(1, 0.3)],
        lambda y: y[0] - y[1],
        expectation(
            stats.norm(),
            lambda z: stats.weibull_min.cdf(math.exp(0.29356038 * z - 0.04308885), 6, scale=30),
        ),
    ),
    "wavy, d=2": Problem(
        [Z] * 2,
        lambda y: 3.8 + 0.5 * jnp.sin(3 * y[1]) - y[0],
        expectation(stats.norm(), lambda z: tail(3.8 + 0.5 * math.sin(3 * z))),
    ),
    "greatest of three floods, d=3": Problem(
        [stats.gumbel_r()] * 3, lambda y: 9 - y.max(), either(*[stats.gumbel_r.sf(9)] * 3)
    ),
    "fatigue life, d=5": Problem(
        [sj.LogNormal(0.0, 0.2)] * 5,
        lambda y: 30 * y[0] / (y[1] ** 3 * y[2] ** 3 * y[3] * y[4]) - 1,
        tail(math.log(30) / (0.2 * 21**0.5)),
    ),
    "eccentricity, d=10": Problem(
        [Z] * 10,
        lambda y: 4.5 - jnp.hypot(mean_score(y[:5]), mean_score(y[5:])),
        math.exp(-10.125),
    ),
}
"""Kinds that the challenge lacks: hidden branches, many regions, jumps, islands and bands."""


def _ratio_tail(strength: tuple[float, float], *loads: tuple[float, float]) -> float:
    """Return the chance that a lognormal strength is under a product of lognormal loads."""
    laws = [lognormal(*each) for each in (strength, *loads)]
    gap = laws[0].loc - sum(each.loc for each in laws[1:])
    return tail(gap / math.hypot(*(each.scale for each in laws)))


def system(join: Callable[..., Any], *members: list[tuple[float, float]]) -> Problem:
    """Each member is a strength less a product of loads, all lognormal, by mean and deviation."""
    ends = np.cumsum([len(member) for member in members])[:-1]
    chances = [_ratio_tail(*member) for member in members]
    return Problem(
        [lognormal(*each) for member in members for each in member],
        lambda y: join(*(part[0] - part[1:].prod() for part in jnp.split(y, ends))),
        either(*chances) if join is any_of else math.prod(chances),
    )


_BAR = [(400e6, 30e6), (1.1e5, 1.5e4), (2e3, 100)]
_SPAN = [(0.05, 0.002), (1e4, 2e3), (2.2e-6, 3e-7)]
_TIE = [(10, 1), (3, 0.5), (2, 0.3)]
_WELD = [(9e3, 1e3), (50, 10), (99, 9)]

SYSTEMS = {
    "stress or sag, d=6": system(any_of, _BAR, _SPAN),
    "two redundant bars, d=6": system(all_of, _TIE, _WELD),
    "near units, d=6": system(any_of, [(14, 1), (3, 0.5), (2, 0.3)], [(300, 20), (12, 2), (12, 1)]),
    "three modes, d=8": system(any_of, _BAR, _SPAN, [(200, 15), (100, 17)]),
    "crack or buckle, d=7": system(
        any_of, [(60, 6), (1.1, 0.05), (24, 4)], [(2e6, 2e5), (8e4, 1e4), (5, 0.5), (2.2, 0.2)]
    ),
    "cable and brake, d=5": system(
        all_of, [(4e5, 4e4), (2.4e5, 5e4)], [(3, 0.3), (2, 0.3), (0.9, 0.1)]
    ),
}
"""Curved margins in unlike units, in series and in parallel."""
