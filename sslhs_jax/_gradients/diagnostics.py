"""The warnings that a derivative may be wrong, and how they are issued under `jit` and `grad`."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._model.integrand import Integrand
from .._tracing.continuity import describe
from .._tracing.steps import Step
from .._workarounds.custom_rules import Directions, total_of
from .._workarounds.derivative_checks import GradientWarning, alarm
from .._workarounds.platforms import any_in_batch
from .guarded import read

Diagnostics = dict[str, Bool[Array, "*runs"]]
"""Warning messages, each with whether it applies to each run."""

DIFFERENCES = "`gradient=sj.CentralDifference(step)`"

_NAMED = 3  # The most steps that one warning names.

_UNREAD = (
    "The derivative cannot read whether the model jumps at {}. If a jump there moves with a "
    "parameter, the derivative leaves it out. It follows comparisons, `sign`, `floor` and their "
    "kin, outside any callback, `while_loop` or custom rule. If the model is continuous, pass "
    f"`gradient=sj.Pathwise()` to `sj.estimate`, and otherwise {DIFFERENCES}."
)
_UNREAD_KINK = (
    "A second derivative cannot read whether the model has a kink at {}. If one moves there, it is "
    f"left out. Pass {DIFFERENCES} if the model has one."
)
_IN_NOISE = (
    "The model takes {}, on a number that a parameter moves, and that is random only through "
    "`sj.Noise()`. If an output jumps there, the derivative leaves that out. Make those draws "
    "inputs, as with `sj.Normal(jnp.zeros(steps))`. If it is a kink, write it with `jnp.maximum`."
)
_NOT_FINITE = (
    "The derivative is NaN or infinite. If the model itself is finite, its derivative is not at "
    "some points, as with `jnp.sqrt(jnp.maximum(x, 0))` or in the unused branch of a `jnp.where`. "
    "Keep such an argument off 0, as in `jnp.sqrt(jnp.maximum(x, 1e-12))`."
)


def warn_of(diagnostics: Diagnostics, callbacks: bool) -> None:
    """Issue the warnings that apply. Traced ones need a host callback, and so `callbacks`."""
    for message, found in diagnostics.items():
        warn = functools.partial(_warn, message)
        if not isinstance(found, jax.core.Tracer):
            if np.any(np.asarray(found)):
                warn()
        elif callbacks:
            lax.cond(any_in_batch(found), functools.partial(jax.debug.callback, warn), lambda: None)


def warn_of_unread(
    integrand: Integrand, indices: tuple[int, ...], with_kinks: bool = False
) -> None:
    """Warn of steps whose jumps no line can follow. The trace shows them, so no run is needed."""
    jumps = indices and read(integrand, indices, with_kinks).jumps
    if jumps and (jumps.unread or jumps.in_noise):
        jumps = read(integrand, indices, with_kinks, afresh=True).jumps
        if jumps.unread:
            _warn((_UNREAD_KINK if with_kinks else _UNREAD).format(_listed(jumps.unread)))
        if jumps.in_noise:
            _warn(_IN_NOISE.format(_listed(jumps.in_noise)))


def with_warnings(
    derivative_along: Callable[[Directions], tuple[Array, Diagnostics]],
    directions: Directions,
    failed: Bool[Array, " runs"],
    callbacks: bool,
) -> Array:
    """Return the derivative, or NaN for a failed run. Warn of its diagnostics, or if not finite.

    Forward mode computes the derivative in the result, and reverse mode in the cotangents of
    `directions`. So both get a zero added, which is linear in them and raises the warning. Without
    `callbacks` the user has chosen to read a failure from the status, so a failed run draws none.
    """
    is_excused = False if callbacks else failed

    def with_alarm(tree: PyTree, is_forward: bool) -> PyTree:
        warn = functools.partial(_warn, _NOT_FINITE)
        zero = alarm(warn, callbacks, _total(tree, is_excused), is_forward)
        return _plus_zero(tree, zero, is_excused)

    tangent, diagnostics = derivative_along(with_alarm(directions, is_forward=False))
    warn_of(diagnostics, callbacks)
    return with_alarm(_unless_failed(tangent, failed), is_forward=True)


@jax.jit
def _unless_failed(tangent: Array, failed: Bool[Array, " runs"]) -> Array:
    return tangent * jnp.where(failed, jnp.nan, 1).reshape(-1, *[1] * (tangent.ndim - 1))


@jax.jit
def _total(tree: PyTree, is_excused: Bool[Array, "*runs"]) -> Array:
    return jnp.where(jnp.any(is_excused), 0, total_of(tree))


@jax.jit
def _plus_zero(tree: PyTree, zero: Array, is_excused: Bool[Array, "*runs"]) -> PyTree:
    zero = jnp.where(
        jnp.any(is_excused), 0, zero
    )  # Reverse mode passes the cotangents through here.
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)


def _listed(steps: list[Step]) -> str:
    described = [*dict.fromkeys(map(describe, steps))]
    return "; ".join(described[:_NAMED]) + "; and more" * (len(described) > _NAMED)


def _warn(message: str) -> None:
    warnings.warn(message, GradientWarning, stacklevel=2)
