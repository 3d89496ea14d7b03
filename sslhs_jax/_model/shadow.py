"""Repeat a float32 model's operations in float64, to measure the rounding error of its values."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, Float

from .._tracing.continuity import COMPARISONS
from .._tracing.program import Program
from .._tracing.steps import Body, Step, inlined
from .._workarounds.float64 import through_float64
from .._workarounds.platforms import default_platform
from .._workarounds.staging import all_equations

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_TIED_TO_FLOAT32 = {"bitcast_convert_type", "ffi_call", "pallas_call", "while"}
"""Primitives that stay in float32. A loop's condition might never be met in other arithmetic."""
_MOST_MARGINS = 64
"""The most comparisons that are measured, and the most elements of each. This bounds the cost."""
_SPARE_BITS = 0xFF
"""A float with these low bits zero, such as 0.375, is taken as exact. One in 256 is by luck."""
_GOLDEN = np.uint32(0x9E3779B1)  # Fibonacci hashing.


def values_and_errors(
    model: Program, points: Float[Array, "count dim"]
) -> Float[Array, "count 3 columns"]:
    """Return at each point the float64 value, float32's error in it, and whether the signs differ.

    The columns are the outputs, and then the margin `a - b` of each comparison in the model.
    Margins are included because rounding flips an indicator at too few points to be seen in the
    output.

    All entries are 0 if the model cannot be run again in float64: a callback may be costly or count
    its calls, and not every device has float64.
    """
    jaxpr = model.code.jaxpr
    is_pure = not jaxpr.effects and not any(
        "callback" in step.primitive.name for step in all_equations(jaxpr)
    )
    if is_pure and default_platform() in ("cpu", "gpu"):
        with contextlib.suppress(Exception):  # A finished estimate must not be lost to its check.
            return _compare(model, points)
    return np.zeros((len(points), 3, model.code.description.size), np.float32)  # type: ignore[return-value]


@jax.jit
def _compare(model: Program, points: Float[Array, "count dim"]) -> Float[Array, "count 3 columns"]:
    body = inlined(model.code.jaxpr)

    def columns(model: Program, point: Array, is_wide: bool) -> Float[Array, " columns"]:
        margins: list[Array] = []
        given = _as_traced([*model.arrays, point, *model.scalars], body.arguments)
        outputs = _evaluate(body, [*map(_unrounded, given)] if is_wide else given, margins, is_wide)
        return jnp.concatenate([*outputs, *margins[:_MOST_MARGINS]])

    def compare(model: Program, point: Array, rounded: Array) -> Array:
        precise = columns(model, point, is_wide=True)
        found = jnp.stack([precise, rounded - precise, (rounded > 0) != (precise > 0)])
        return jnp.where(jnp.isfinite(found.astype(jnp.float32)).all(0, keepdims=True), found, 0)

    def at(point: Array) -> Array:
        return through_float64(compare, model, point, columns(model, point, is_wide=False))

    return jax.lax.map(at, points)  # One at a time, since a model may need much memory.


def _evaluate(
    body: Body, arguments: list[Any], margins: list[Array], is_wide: bool = True
) -> list[Any]:
    """Evaluate `body`, and append to `margins` the difference of the floats in each comparison."""

    def take(step: Step, values: dict[Any, Any]) -> list[Any]:
        operands = [values[each] for each in step.operands]
        if step.name in COMPARISONS and jnp.issubdtype(step.operands[0].aval.dtype, jnp.floating):
            margins.append(jnp.subtract(*operands).ravel()[:_MOST_MARGINS])
        return [*map(_widened, _in_float64(step, operands))] if is_wide else step(operands)

    if is_wide:
        body = body._replace(constants={a: _constant(a, b) for a, b in body.constants.items()})
    return body.evaluate(arguments, take)


def _constant(variable: Any, value: Any) -> Any:
    is_array = isinstance(value, jax.Array)
    return _unrounded(value if is_array else np.asarray(value, variable.aval.dtype))


def _in_float64(step: Step, operands: list[Any]) -> list[Any]:
    if step.name not in _TIED_TO_FLOAT32:
        with contextlib.suppress(Exception):  # Another library's primitive may refuse float64.
            return step(operands, **jax.tree.map(_widened_parameter, step.params))
    return step(_as_traced(operands, step.operands))


def _widened_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return _WIDER.get(value, value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    body = inlined(value)
    avals = [each.aval for each in body.arguments]
    shapes = [jax.ShapeDtypeStruct(a.shape, _WIDER.get(a.dtype, a.dtype)) for a in avals]
    closed = jax.make_jaxpr(lambda *given: _evaluate(body, [*given], []))(*shapes)
    return closed.jaxpr if isinstance(value, Jaxpr) else closed


def _unrounded(value: Any) -> Any:
    """Widen a number, and perturb it by about as much as rounding to float32 may have done.

    The value that the user wrote, such as 250.01, is already lost, so its rounding error is
    imitated. The perturbation is a hash of the bits, so equal numbers move alike and ties stay
    ties.
    """
    if value.dtype != np.float32:
        return _widened(value)
    xp = jnp if isinstance(value, jax.Array) else np
    bits = xp.asarray(abs(value)).view(np.uint32)
    is_exact = (bits & _SPARE_BITS == 0) | ((value == xp.round(value)) & (abs(value) < 2**24))
    uniform = xp.multiply(bits, _GOLDEN).astype(np.float64) / 2**32
    error = xp.where(uniform < 0.5, uniform - 1, uniform)  # Either sign, and 1/2 to 1 in size.
    return _widened(value) * xp.where(is_exact, 1, 1 + error * 2.0**-24)


def _widened(value: Any) -> Any:
    return value.astype(_WIDER[value.dtype]) if value.dtype in _WIDER else value


def _as_traced(values: list[Any], variables: list[Any]) -> list[Any]:
    """Cast floats back to the dtypes that their variables had when the model was traced."""
    pairs = zip(values, (each.aval.dtype for each in variables), strict=True)
    return [value.astype(dtype) if dtype in _WIDER else value for value, dtype in pairs]
