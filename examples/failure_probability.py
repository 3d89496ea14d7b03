"""The probability that a load exceeds a strength, and its derivative in the mean strength."""

import jax
from jax import Array
from jax.scipy.stats import norm

import sslhs_jax as sj


def fails(y: Array) -> Array:
    strength, load = y
    return load > strength


def probability(strength: float) -> Array:
    inputs = [sj.Normal(strength, 0.6), sj.Normal(3.0, 0.8)]
    # The model is a jump, so the default pathwise derivative would be zero.
    return sj.estimate(fails, inputs, key=0, budget=100_800, gradient=sj.ScoreFunction()).mean


value, slope = jax.value_and_grad(probability)(5.0)
print(f"probability {value:.5f}, exact {norm.sf(2.0):.5f}")
print(f"derivative {slope:.5f}, exact {-norm.pdf(2.0):.5f}")
