"""Warn or raise from inside a derivative, if a value has none or if it is not finite.

A custom rule runs for every output, even one that is merely returned beside a loss. Reverse mode
transposes only what the loss uses, so the `complain` function is called from a primitive's
transpose rule. Seen with JAX 0.10.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from .custom_rules import elementwise_primitive, total_of
from .staging import holds_tracer


class GradientWarning(UserWarning):
    """A derivative leaves something out, such as a jump that it cannot follow."""


def without_derivatives(tree: PyTree, source: PyTree, complain: Callable[[], None]) -> PyTree:
    """Return `tree`, with its floats marked as having no known derivative with respect to `source`.

    Forward mode gives them tangents of NaN. Reverse mode calls `complain` if the loss uses them.
    """
    if not holds_tracer(source):
        return tree
    floats, others = eqx.partition(tree, eqx.is_inexact_array)
    anchor = total_of(eqx.filter(source, eqx.is_inexact_array))
    return eqx.combine(_tied(complain, floats, anchor), others)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tied(complain: Callable[[], None], floats: PyTree, anchor: Array) -> PyTree:
    return _batched_like(floats, anchor)


@jax.jit
def _batched_like(floats: PyTree, anchor: Array) -> PyTree:
    """Make `floats` depend on `anchor`: under `vmap`, a value must be batched if its tangent is."""
    return jax.tree.map(lambda each: jnp.where(False, anchor.astype(each.dtype), each), floats)


@_tied.defjvp
def _jvp(complain: Callable[[], None], primals: Any, tangents: Any) -> Any:
    unknown = _unknown.bind(tangents[1], complain=complain)
    floats = _tied(complain, *primals)
    return floats, jax.tree.map(lambda a: jnp.full(a.shape, unknown, a.dtype), floats)


def _nan_like(tangent: Array, *, complain: Callable[[], None]) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _transpose(cotangent: Any, _: Any, *, complain: Callable[[], None]) -> Any:
    if type(cotangent) is not ad.Zero:
        complain()
    return [None]


_unknown = elementwise_primitive("sslhs_jax_unknown_derivative", _nan_like, _nan_like)
ad.deflinear2(_unknown, _transpose)


def alarm(complain: Callable[[], None], callbacks: bool, tangent: Array, is_forward: bool) -> Array:
    """Return 0, as a linear function of `tangent`, and call `complain` on a NaN or infinity.

    With `is_forward` the check is on the tangent, and otherwise on the cotangent of reverse mode.
    Under `jit` a complaint takes a host callback, which is left out unless `callbacks` is set.
    """
    return _alarm.bind(tangent, complain=complain, callbacks=callbacks, is_armed=is_forward)


def _check_finite(tangent: Array, *, complain: Callable[[], None], is_armed: bool, **_: Any) -> Any:
    if is_armed and not np.isfinite(tangent).all():
        complain()
    return np.zeros(tangent.shape, tangent.dtype)


def _check_finite_compiled(tangent: Array, **params: Any) -> Array:
    zeros = jnp.zeros_like(tangent)
    if not (params["is_armed"] and params["callbacks"]):
        return zeros
    check = functools.partial(_check_finite, **params)
    check_on_host = functools.partial(jax.pure_callback, check, zeros, tangent)
    return jax.lax.cond(jnp.isfinite(tangent).all(), lambda: zeros, check_on_host)


def _alarm_in_reverse(cotangent: Any, _: Any, *, is_armed: bool, **params: Any) -> Any:
    is_used = type(cotangent) is not ad.Zero and not is_armed
    return [_alarm.bind(cotangent, is_armed=True, **params) if is_used else None]


_alarm = elementwise_primitive(
    "sslhs_jax_alarm",
    eager=lambda tangent, **params: jax.device_put(_check_finite(tangent, **params)),
    compiled=_check_finite_compiled,
)
ad.deflinear2(_alarm, _alarm_in_reverse)
