"""Polynomials of one input that have mean 0 and variance 1, for bounded and unbounded inputs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from ..._inputs import Inputs

_DEPTHS = (1e-5, 1e-3, 0.1)
_STEEPENING = 5


@jax.jit
def unbounded_inputs(inputs: Inputs) -> Bool[Array, " dim"]:
    """Mark those whose quantile function grows steep at an end, as a normal one's does."""
    depths = jnp.array(_DEPTHS)
    ranks = jnp.concatenate([depths, 1 - depths])
    points = jax.vmap(lambda rank: inputs.quantile(jnp.full(inputs.dim, rank)))(ranks)
    slopes = jnp.abs(jnp.diff(points.reshape(2, 3, -1), axis=1)) / jnp.diff(depths)[None, :, None]
    return ((slopes[:, 0] > _STEEPENING * slopes[:, 1]) & (slopes[:, 1] > 0)).any(0)


def polynomial_table(
    points: Float[Array, "samples dim"], is_unbounded: Bool[Array, " dim"], degree: int
) -> Float[Array, "1+degree*dim samples"]:
    """Evaluate 1, and then each input's polynomial of degree 1, of degree 2, and so on.

    They are Legendre's in the point itself, or Hermite's in its normal score.
    """
    unit, is_unbounded = points.T, is_unbounded[:, None]
    variable = jnp.where(is_unbounded, ndtri(unit), 2 * unit - 1)
    legendre, hermite = (jnp.asarray(each, unit.dtype) for each in _recurrences(degree))

    def raise_degree(last_two: tuple[Array, Array], steps: tuple[Array, Array]) -> tuple:
        before, last = last_two
        below, above = (jnp.where(is_unbounded, h, e) for e, h in zip(*steps, strict=True))
        new = (variable * last - below * before) / above
        return (last, new), new

    first_two = (jnp.zeros_like(unit), jnp.ones_like(unit))
    rows: Array = lax.scan(raise_degree, first_two, (legendre, hermite))[1]
    return jnp.concatenate([jnp.ones_like(unit[:1]), rows.reshape(-1, unit.shape[1])])


@functools.lru_cache(maxsize=8)
def _recurrences(degree: int) -> Float[np.ndarray, "2 degree 2"]:
    """Return each b[k] and b[k + 1], where x p[k] = b[k + 1] p[k + 1] + b[k] p[k - 1]."""
    k = np.arange(degree + 1)
    families = np.stack([k / np.sqrt(np.abs(4 * k**2 - 1)), np.sqrt(k)])
    return np.stack([families[:, :-1], families[:, 1:]], axis=-1)
