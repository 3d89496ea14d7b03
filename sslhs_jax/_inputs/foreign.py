"""Distributions of other packages, known only by their `icdf` or `ppf`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._tracing import Program, trace
from .base import Inputs, Vector, refuse_derivatives


class Compiled(Inputs):
    """A quantile function that JAX can trace."""

    program: Program

    def quantile(self, unit: Vector) -> Vector:
        return self.program(unit)

    def log_likelihood(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return refuse_derivatives(self, "a distribution that is neither built in nor NumPyro's")


class OnHost(Inputs):
    """A quantile function of NumPy arrays, which compiled code calls back."""

    distribution: "ByIdentity" = eqx.field(static=True)

    def quantile(self, unit: Vector) -> Vector:
        dtype, function = np.dtype(unit.dtype), quantile_function(self.distribution.value)

        def on_host(words: Array) -> np.ndarray:
            unit = np.ascontiguousarray(words).view(dtype)[..., 0]
            # One dimension is what every function of arrays can take.
            rows = unit.reshape((-1,) if self.dim == 1 else (-1, self.dim))
            point = np.asarray(function(rows.astype(np.float64)), dtype).reshape(unit.shape)
            return np.ascontiguousarray(point)[..., None].view(np.uint32)

        # Floats cross as their bits: the callback's thread may not share the caller's precision.
        words = lax.bitcast_convert_type(unit, jnp.uint32)
        rows = words.reshape(self.dim, -1)
        result = jax.ShapeDtypeStruct(rows.shape, jnp.uint32)
        answer = jax.pure_callback(on_host, result, rows, vmap_method="expand_dims")
        return lax.bitcast_convert_type(answer.reshape(words.shape), dtype)

    def log_likelihood(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return jnp.zeros(())


class ByIdentity:
    """Makes any object hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def quantile_function(distribution: Any) -> Callable[[Any], Any]:
    return distribution.icdf if hasattr(distribution, "icdf") else distribution.ppf


def read_foreign(distribution: Any, name: str) -> Inputs:
    try:
        median = quantile_function(distribution)(np.full(1, 0.5))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is not written in JAX, so `jit`, `vmap` and `grad` cannot reach its "
            "parameters. Use a built-in distribution, such as `sj.Normal`, or one of NumPyro's."
        ) from error
    except Exception as error:
        raise TypeError(
            f"{name}: its quantile function failed at 0.5 ({error}). "
            "Pass a distribution with all its parameters, such as `scipy.stats.gamma(2)`."
        ) from error
    if np.ndim(median) != 1:
        raise ValueError(f"{name} has shape {np.shape(median)}. Pass scalars or a vector.")
    if not isinstance(median, jax.core.Tracer) and not np.isfinite(median).all():
        raise ValueError(f"{name} has a median of {median}. Check its parameters.")
    if isinstance(median, jax.Array):
        return Compiled(len(median), trace(_call_quantile, distribution, len(median)))
    return OnHost(len(median), ByIdentity(distribution))


def _call_quantile(distribution: Any, unit: Vector) -> tuple[Vector, None]:
    return quantile_function(distribution)(unit).astype(float), None
