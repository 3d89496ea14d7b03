"""Checks of the plain arguments: counts and keys."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

MAX_BUDGET = 2_000_000_000  # Evaluations are counted in 32 bits.
MAX_DIM = 10_000
MAX_REPLICATIONS = 10_000_000

Key = UInt32[Any, "*replications 2"]
"""The two words of a Threefry key."""

_GENERATOR = "threefry2x32"


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Return `value` as an int from `least` to `most`, or raise. Whole floats such as 1e5 pass."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} sets the shapes of arrays, so it cannot be traced. "
            "Pass a Python number, or mark it static in `jax.jit`."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {value:,}, over the limit of {most:,}. Lower it.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value}.")
    return int(value)


def input_count(count: int) -> int:
    """Refuse too many inputs. Call it as soon as that shows, since reading each takes a while."""
    return whole_number("The number of inputs", count, 0, MAX_DIM)


def as_key(key: Any) -> Key:
    """Return one key, from a seed or a key of either style."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"A seed must fit in 64 bits, and {key} does not.")
        # What `jax.random.key` makes of a seed, but keeping its upper half in float32 runs too.
        halves = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
        return jnp.asarray(halves)
    if isinstance(key, np.ndarray) and key.dtype.kind in "iu":
        key = jnp.asarray(key)
    if isinstance(key, jax.Array):
        if jnp.issubdtype(key.dtype, jnp.integer):
            if key.shape == ():
                return as_key(jax.random.key(key, impl=_GENERATOR))
            if key.dtype == jnp.uint32 and key.shape in ((2,), (4,)):
                impl = _GENERATOR if key.shape == (2,) else "rbg"
                return as_key(jax.random.wrap_key_data(key, impl=impl))
        elif jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            if jax.random.key_impl(key) == _GENERATOR:
                return jax.random.key_data(key)
            # Under `vmap`, other generators make one key's numbers depend on its neighbours.
            return as_key(jax.random.bits(key, (2,), jnp.uint32))
    found = f"an array {key.dtype}{list(key.shape)}" if hasattr(key, "shape") else repr(key)
    raise TypeError(
        f"`key` must be one JAX key or an integer seed, not {found}. "
        "For several runs, pass `replications` or use `jax.vmap`."
    )
