"""The mean path of a logistic population with an uncertain rate and limit, through Diffrax."""

import diffrax
import jax.numpy as jnp
from jax import Array

import sslhs_jax as sj


def growth(time: Array, size: Array, y: Array) -> Array:
    rate, limit = y
    return rate * size * (1 - size / limit)


def path(y: Array) -> Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        t0=0.0,
        t1=6.0,
        dt0=0.25,
        y0=0.1,
        args=y,
        saveat=diffrax.SaveAt(ts=jnp.array([2.0, 4.0, 6.0])),
    ).ys


result = sj.estimate(path, [sj.LogNormal(0.0, 0.2), (0.8, 1.2)], key=0, budget=3_000)
print(result)
print("The rate's share of the variance at each time:", result.sensitivity().total[:, 0])
