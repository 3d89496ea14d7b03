"""Every warning that a derivative may be wrong."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool
from scipy.special import ndtr

from .._model.integrand import Integrand
from .._tracing.continuity import describe
from .._tracing.steps import Step
from .._workarounds.custom_rules import Directions
from .._workarounds.derivative_checks import GradientWarning, alarm, total_of
from .._workarounds.platforms import any_in_batch
from .flow import Event, Flow
from .guarded import Guarded, read

JumpDiagnostics = dict[str, Bool[Array, "*runs"]]
"""Warning messages, each with whether it applies to each run."""

DIFFERENCES = "`gradient=sj.CentralDifference(step)`"

_NAMED = 3  # The most steps that one warning names.
_WAVES = {"sin", "cos", "tan"}
_FARTHEST = 7.3  # The reliability index from which 1% of a probability lies past the lines' ends.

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
_STRAY = (
    "An output of the model jumps where a number that it compares leaps, for a cause that the "
    f"derivative cannot read. If that jump moves, it is left out. Pass {DIFFERENCES}."
)
_ALIASED = (
    "The model compares a number that oscillates fast in the inputs. The derivative may miss some "
    f"of those jumps, and be too small. Pass {DIFFERENCES} to `sj.estimate`."
)
_OUT_OF_REACH = (
    "This probability is within 1e-13 of 0 or 1, so its boundary lies beyond the lines that a "
    "derivative searches, and the derivative is too small. Move the limit so that failure is less "
    "rare, or take differences between runs with one key."
)
_NOT_FINITE = (
    "The derivative is NaN or infinite. If the model itself is finite, it has no finite slope at "
    "some points, as with `jnp.sqrt(jnp.maximum(x, 0))` or in the unused branch of a `jnp.where`. "
    "Keep such an argument off 0, as in `jnp.sqrt(jnp.maximum(x, 1e-12))`."
)


def warn_of(diagnostics: JumpDiagnostics, *, callbacks: bool) -> None:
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


def diagnostics_of(flow: Flow, guarded: Guarded, event: Event | None = None) -> JumpDiagnostics:
    """Return only the diagnostics that this model can raise, since each costs a host callback."""
    jumps, diagnostics = guarded.reading.jumps, {}
    if guarded.is_free.all() and not (jumps.has_fixed_jumps or jumps.unread):
        diagnostics[_STRAY] = flow.has_stray
    if _WAVES & guarded.reading.step_names:
        diagnostics[_ALIASED] = flow.is_aliased
    if event:
        diagnostics[_OUT_OF_REACH] = event.probability < ndtr(-_FARTHEST)
    return diagnostics


def watched(
    derivative_along: Callable[[Directions], Array],
    directions: Directions,
    failed: Bool[Array, " runs"],
    callbacks: bool,
) -> Array:
    """Return `derivative_along(directions)`, or NaN for a failed run. Warn if it is not finite.

    Forward mode computes the derivative in the result, and reverse mode in the cotangents of
    `directions`. So both get a zero added, which is linear in them and raises the warning. Without
    `callbacks` the user has chosen to read a failure from the status, so a failed run draws none.
    """
    zero_with_alarm = functools.partial(alarm, functools.partial(_warn, _NOT_FINITE), callbacks)
    is_excused = None if callbacks else failed
    zero = zero_with_alarm(_total(directions, is_excused), is_forward=False)
    tangent = _unless_failed(derivative_along(_plus_zero(directions, zero, is_excused)), failed)
    zero = zero_with_alarm(_total(tangent, is_excused), is_forward=True)
    return _plus_zero(tangent, zero, is_excused)


@jax.jit
def _unless_failed(tangent: Array, failed: Bool[Array, " runs"]) -> Array:
    return tangent * jnp.where(failed, jnp.nan, 1).reshape(-1, *[1] * (tangent.ndim - 1))


@jax.jit
def _total(tree: Directions | Array, is_excused: Bool[Array, " runs"] | None) -> Array:
    return _unless_excused(total_of(tree), is_excused)


@jax.jit
def _plus_zero(tree: Any, zero: Array, is_excused: Bool[Array, " runs"] | None) -> Any:
    zero = _unless_excused(zero, is_excused)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)


def _unless_excused(number: Any, is_excused: Bool[Array, " runs"] | None) -> Array:
    return number if is_excused is None else jnp.where(is_excused.any(), 0, number)


def _listed(steps: list[Step]) -> str:
    described = [*dict.fromkeys(map(describe, steps))]
    return "; ".join(described[:_NAMED]) + "; and more" * (len(described) > _NAMED)


def _warn(message: str) -> None:
    warnings.warn(message, GradientWarning, stacklevel=2)
