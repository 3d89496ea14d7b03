"""Jumps and failure boundaries that move with a parameter, and the exact derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import stats

import sslhs_jax as sj

from .problem import Problem, cube, normals

VOLATILITY, STRIKE = 0.2, 100.0


def _with_derivative(
    model: Callable[..., Any], inputs: Any, parameter: float, derivative: Callable[[float], Any]
) -> Problem:
    return Problem(inputs, model, lambda: derivative(parameter), parameter)


def log_path(shocks: Any) -> Any:
    dates = shocks.shape[-1]
    return (VOLATILITY * shocks / dates**0.5 - VOLATILITY**2 / 2 / dates).cumsum(-1)


def geometric_price(spot: Any, dates: int = 12) -> Any:
    times = np.arange(1, dates + 1) / dates
    spread = VOLATILITY * np.minimum.outer(times, times).mean() ** 0.5
    return ndtr((jnp.log(spot / STRIKE) - VOLATILITY**2 / 2 * times.mean()) / spread)


def asian_delta(spot: float, dates: int = 16) -> float:
    """The average rises along one direction, so that is integrated in closed form."""
    direction = np.arange(dates, 0, -1.0) / np.linalg.norm(np.arange(dates + 1))
    frame = np.linalg.qr(np.column_stack([direction, np.eye(dates)[:, 1:]]))[0]
    across = stats.norm.ppf(stats.qmc.Sobol(dates - 1, bits=53, rng=0).random(2**20))
    starts, rates = log_path(across @ frame[:, 1:].T), log_path(direction) - log_path(0 * direction)
    needed = np.zeros(len(starts))
    for _ in range(6):  # Newton's steps.
        prices = spot * np.exp(starts + needed[:, None] * rates)
        derivatives = (prices * rates).mean(1)
        needed -= (prices.mean(1) - STRIKE) / derivatives
    return float((stats.norm.pdf(needed) * STRIKE / (spot * derivatives)).mean())


def up_and_out(shocks: Any, spot: Any, barrier: Any = 130.0) -> Any:
    def step(state: tuple[Any, Any], shock: Any) -> tuple[tuple[Any, Any], None]:
        price = state[0] * jnp.exp(log_path(shock[None] * shocks.size**0.5)[0] / shocks.size)
        return (price, state[1] & (price < barrier)), None

    (price, is_alive), _ = jax.lax.scan(step, (spot * jnp.ones(()), jnp.array(True)), shocks)
    return is_alive * jnp.maximum(price - STRIKE, 0)


def down_and_out(shocks: Any, barrier: Any) -> Any:
    path = 100 * jnp.exp(log_path(shocks))
    return jnp.where(path > barrier, 1.0, 0.0).prod() * jnp.maximum(path[-1] - STRIKE, 0)


def barrier_price(spot: float, low: float, high: float, dates: int = 16) -> float:
    """Carry the density of the surviving paths from date to date, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    edges = np.log([low, STRIKE, high])
    halves = np.diff(edges)[:, None] / 2
    grid, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    step = stats.norm(-(VOLATILITY**2) / 2 / dates, VOLATILITY / dates**0.5)
    density, kernel = step.pdf(grid - math.log(spot)), step.pdf(grid[:, None] - grid) * weights
    for _ in range(dates - 1):
        density = kernel @ density
    return float(weights * density @ np.maximum(np.exp(grid) - STRIKE, 0))


def difference(function: Callable[[float], float]) -> Callable[[float], float]:
    return lambda at: (function(at + 1e-3) - function(at - 1e-3)) / 2e-3


def in_ball(dim: int, centre: float = 0.0) -> Problem:
    law = stats.ncx2(dim, dim * centre**2) if centre else stats.chi2(dim)
    return _with_derivative(
        lambda y, radius: ((y - centre) ** 2).sum() < radius**2,
        normals(dim),
        0.9 * dim**0.5,
        lambda radius: 2 * radius * law.pdf(radius**2),
    )


def stairs_mean(scale: Any) -> Any:
    return ndtr(-jnp.log(jnp.arange(1, 400) / scale) / 0.5).sum()


MOVING_JUMPS = {
    "geometric digital, 12 dates": _with_derivative(
        lambda y, spot: spot * jnp.exp(log_path(y).mean()) > STRIKE,
        normals(12),
        100.0,
        jax.grad(geometric_price),
    ),
    "Asian digital, 16 dates": _with_derivative(
        lambda y, spot: spot * jnp.exp(log_path(y)).mean() > STRIKE, normals(16), 100.0, asian_delta
    ),
    "up-and-out call in a `scan`, 16 dates": _with_derivative(
        up_and_out, normals(16), 115.0, difference(lambda spot: barrier_price(spot, 20, 130))
    ),
    "down-and-out call in its barrier, 16 dates": _with_derivative(
        down_and_out, normals(16), 90.0, difference(lambda low: barrier_price(100, low, 500))
    ),
    "ball, 3 normal inputs": in_ball(3),
    "ball off centre, 3 normal inputs": in_ball(3, 0.7),
    "ball off centre, 10 normal inputs": in_ball(10, 0.3),
    "ball inside the cube, 3 inputs": _with_derivative(
        lambda y, radius: ((y - 0.45) ** 2).sum() < radius**2,
        cube(3),
        0.3,
        lambda r: 4 * np.pi * r**2,
    ),
    "ball in the cube's corner, 3 inputs": _with_derivative(
        lambda y, radius: y @ y < radius**2, cube(3), 0.7, lambda radius: np.pi * radius**2 / 2
    ),
    "staircase, 4 inputs": _with_derivative(
        lambda y, scale: jnp.floor(scale * jnp.exp(y.sum() / 4)),
        normals(4),
        3.0,
        jax.grad(stairs_mean),
    ),
    "narrow corridor, 4 inputs": _with_derivative(
        lambda y, width: jnp.abs(y.sum() / 2 - 0.5) < width,
        normals(4),
        0.1,
        lambda width: stats.norm.pdf([0.5 - width, 0.5 + width]).sum(),
    ),
    "five separate thresholds": _with_derivative(
        lambda y, limit: (y > limit).sum(), normals(5), 1.0, lambda at: -5 * stats.norm.pdf(at)
    ),
    "stripes of a sine, 2 inputs": _with_derivative(
        lambda y, level: jnp.sin(5 * y[0] + 3 * y[1]) > level,
        normals(2),
        0.3,
        lambda level: -1 / (np.pi * (1 - level**2) ** 0.5),
    ),
}


def upper_tail(score: Any) -> Any:
    return ndtr(-1.0 * score)


def _of_probability(
    margin: Callable[..., Any], inputs: Any, parameter: float, probability: Callable[[float], Any]
) -> Problem:
    inputs_at = inputs if callable(inputs) else lambda _: inputs
    return _with_derivative(margin, inputs_at, parameter, jax.grad(probability))


def _plane(y: Any, distance: Any) -> Any:
    return distance - y.sum() / len(y) ** 0.5


MOVING_BOUNDARIES = {
    "a plane's distance, d=2": _of_probability(_plane, normals(2), 6.0, upper_tail),
    "a plane's distance, d=50": _of_probability(_plane, normals(50), 4.0, upper_tail),
    "one of two branches": _of_probability(
        lambda y, t: jnp.minimum(1e3 * (4.2 - y[0]), 1e-2 * (t - y[1])),
        normals(2),
        4.4,
        lambda t: upper_tail(t) * upper_tail(-4.2),
    ),
    "one of two that must both fail": _of_probability(
        lambda y, t: jnp.maximum(1e3 * (3 - y[0]), 1e-2 * (t - y[1])),
        normals(2),
        2.5,
        lambda t: upper_tail(3) * upper_tail(t),
    ),
    "a ball's squared radius, d=2": _of_probability(
        lambda y, t: t - y @ y, normals(2), 25.0, lambda t: jnp.exp(-t / 2)
    ),
    "a thin band's half-width": _of_probability(
        lambda y, t: abs(y[0] - 3) - t,
        normals(2),
        0.1,
        lambda t: upper_tail(3 - t) - upper_tail(3 + t),
    ),
    "a lognormal's scale": _of_probability(
        lambda y, _: y[0] - y[1],
        lambda t: [sj.LogNormal(2, 0.3), sj.LogNormal(0, t)],
        0.3,
        lambda t: upper_tail(2 / jnp.hypot(0.3, t)),
    ),
    "a uniform's bound": _of_probability(
        lambda y, _: 1.99 - y.sum(),
        lambda t: [(0, t), (0, 1)],
        1.0,
        lambda t: (t - 0.99) ** 2 / (2 * t),
    ),
    "a normal's mean, at a jump": _of_probability(
        lambda y, _: jnp.where(y[0] > 4, -1.0, 1.0),
        lambda t: [sj.Normal(t), sj.Normal()],
        0.0,
        lambda t: upper_tail(4 - t),
    ),
}
"""Limit states, whose inputs may depend on the parameter too."""
