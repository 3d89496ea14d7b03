"""A float32 model's own steps, taken again in float64, to see what rounding does to its values."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, Float

from .._tracing.program import Program
from .._workarounds.compiling import compiled
from .._workarounds.float64 import through_float64
from .._workarounds.platforms import default_platform

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_TIED_TO_FLOAT32 = {"bitcast_convert_type", "ffi_call", "pallas_call", "while"}
"""These stay in float32. A loop's condition might never be met in other arithmetic."""
_COMPARISONS = {"lt", "le", "gt", "ge"}
_MOST_MARGINS = 64
"""Only so many comparisons are watched, and so many elements of each, to bound the cost."""
_SPARE_BITS = 0xFF
"""A float that leaves these unused, as 0.375 does, is taken as exact. One in 256 is so by luck."""
_GOLDEN = np.uint32(0x9E3779B1)  # Fibonacci hashing.


def values_and_errors(
    model: Program, points: Float[Array, "count dim"]
) -> Float[Array, "count 3 columns"]:
    """Return at each point the value in float64, what float32 adds to it, and if signs differ.

    The columns are the outputs, and then the margins of the model's comparisons, whose rounding
    shows in an indicator at too few points to be seen. All are 0 where they cannot be had: a
    callback may be costly or count its calls, and not every device has float64.
    """
    jaxpr = model.code.jaxpr
    is_pure = not jaxpr.effects and not any("callback" in name for name in _primitives(jaxpr))
    if is_pure and default_platform() in ("cpu", "gpu"):
        with contextlib.suppress(Exception):  # A finished estimate must not be lost to its check.
            return _compare(model, points)
    return np.zeros((len(points), 3, model.code.description.size), np.float32)  # type: ignore[return-value]


@compiled(static=0)
def _compare(model: Program, points: Float[Array, "count dim"]) -> Float[Array, "count 3 columns"]:
    def columns(model: Program, point: Array, is_wide: bool) -> Float[Array, " columns"]:
        jaxpr, margins = model.code.jaxpr, list[Array]()
        given = _as_traced([*model.arrays, point, *model.scalars], jaxpr.invars)
        outputs = _evaluate(
            jaxpr, [*map(_unrounded, given)] if is_wide else given, margins, is_wide
        )
        return jnp.concatenate([*outputs, *margins[:_MOST_MARGINS]])

    def compare(model: Program, point: Array, rounded: Array) -> Array:
        precise = columns(model, point, is_wide=True)
        found = jnp.stack([precise, rounded - precise, (rounded > 0) != (precise > 0)])
        return jnp.where(jnp.isfinite(found.astype(jnp.float32)).all(0, keepdims=True), found, 0)

    def at(point: Array) -> Array:
        return through_float64(compare, model, point, columns(model, point, is_wide=False))

    return jax.lax.map(at, points)  # One at a time, since a model may need much memory.


def _evaluate(
    jaxpr: Jaxpr, arguments: list[Any], margins: list[Array], is_wide: bool = True
) -> list[Any]:
    """Take its steps, and add to `margins` the differences between the floats that it compares."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def constant(value: Any) -> Any:
        return _unrounded(value) if is_wide else value

    def read(atom: Any) -> Any:
        is_literal = isinstance(atom, Literal)
        return constant(np.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    names = jaxpr.debug_info.with_unknown_names()
    for step in jaxpr.eqns:
        operands = [*map(read, step.invars)]
        if step.primitive.name in _COMPARISONS and operands[0].dtype.kind == "f":
            margins.append(jnp.subtract(*operands).ravel()[:_MOST_MARGINS])
        if step.primitive.name == "jit":
            inner = step.params["jaxpr"]
            given = [*map(constant, inner.consts), *operands]
            answers = _evaluate(inner.jaxpr, given, margins, is_wide)
        else:
            answers = _take(step, operands, names, is_wide)
        values.update(zip(step.outvars, answers, strict=True))
    return [*map(read, jaxpr.outvars)]


def _take(step: JaxprEqn, operands: list[Any], names: Any, is_wide: bool) -> list[Any]:
    def bind(operands: list[Any], parameters: dict[str, Any]) -> list[Any]:
        steps = [step.replace(invars=inputs, params=parameters)]
        alone = Jaxpr([], inputs, step.outvars, steps, debug_info=names)
        answers = jax.core.eval_jaxpr(alone, [], *operands)
        return [*map(_widened, answers)] if is_wide else answers

    inputs: list[Any] = [Var(atom.aval) for atom in step.invars]
    if is_wide and step.primitive.name not in _TIED_TO_FLOAT32:
        with contextlib.suppress(Exception):  # Another library's primitive may refuse float64.
            return bind(operands, jax.tree.map(_widened_parameter, step.params))
    return bind(_as_traced(operands, inputs), step.params)


def _widened_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return _WIDER.get(value, value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr, constants = (value, []) if isinstance(value, Jaxpr) else (value.jaxpr, value.consts)
    forms: list[Any] = [each.aval for each in jaxpr.invars]
    shapes = [jax.ShapeDtypeStruct(a.shape, _WIDER.get(a.dtype, a.dtype)) for a in forms]
    constants = [_unrounded(each) for each in constants]
    closed = jax.make_jaxpr(lambda *given: _evaluate(jaxpr, [*constants, *given], []))(*shapes)
    return closed.jaxpr if isinstance(value, Jaxpr) else closed


def _unrounded(value: Any) -> Any:
    """Widen a number, and move it as far as rounding to float32 may have moved it.

    The 250.01 that the user wrote is lost. Equal numbers move alike, so that ties stay ties.
    """
    if value.dtype != np.float32:
        return _widened(value)
    xp = jnp if isinstance(value, jax.Array) else np
    bits = xp.asarray(abs(value)).view(np.uint32)
    is_exact = (bits & _SPARE_BITS == 0) | ((value == xp.round(value)) & (abs(value) < 2**24))
    chance = xp.multiply(bits, _GOLDEN).astype(np.float64) / 2**32
    half_steps = xp.where(chance < 0.5, chance - 1, chance)
    return _widened(value) * xp.where(is_exact, 1, 1 + half_steps * 2.0**-24)


def _widened(value: Any) -> Any:
    return value.astype(_WIDER[value.dtype]) if value.dtype in _WIDER else value


def _as_traced(values: list[Any], variables: list[Any]) -> list[Any]:
    pairs = zip(values, (each.aval.dtype for each in variables), strict=True)
    return [value.astype(dtype) if dtype in _WIDER else value for value, dtype in pairs]


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for step in jaxpr.eqns:
        yield step.primitive.name
        for inner in jaxprs_in_params(step.params):
            yield from _primitives(inner)
