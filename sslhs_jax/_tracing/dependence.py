"""What each value of a traced program depends on, found without running it."""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .._workarounds.staging import all_steps

CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
"""Primitives that only run the program inside them."""

_FLAT = {"floor", "ceil", "round", "sign"}
_DRAWS = {"random_bits", "threefry2x32", "rng_bit_generator", "random_gamma"}


class Depends(enum.Flag):
    NOTHING = 0
    ON_POINT = enum.auto()
    ON_DRAWS = enum.auto()
    """On numbers drawn from a key that comes with the point."""
    VARIES = enum.auto()
    """On the point, and not through steps alone."""
    MOVES = enum.auto()
    """On a parameter that is differentiated, and not through steps alone."""


Reader = Callable[[Any], Depends]


def dependence(jaxpr: Jaxpr, arguments: Sequence[Depends]) -> Reader:
    """Return a function from any variable of the program to what it may depend on."""
    found = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Depends:
        return Depends.NOTHING if isinstance(atom, Literal) else found.get(atom, Depends.NOTHING)

    for step in jaxpr.eqns:
        found.update(zip(step.outvars, _of_answers(step, [*map(read, step.invars)]), strict=True))
    return read


def only_on_point(jaxpr: Jaxpr, place: int) -> list[Depends]:
    """Describe the arguments of a program, of which the one at `place` is the point."""
    return [Depends.ON_POINT if i == place else Depends.NOTHING for i in range(len(jaxpr.invars))]


def numbers_at_a_point(jaxpr: Jaxpr, arguments: Sequence[Depends]) -> int:
    """Count the numbers that depend on the point. A loop's body counts once."""
    read, total = dependence(jaxpr, arguments), 0
    for step in jaxpr.eqns:
        operands, name = [*map(read, step.invars)], step.primitive.name
        total += sum(getattr(each.aval, "size", 0) for each in step.outvars if read(each))
        for inner in jaxprs_in_params(step.params) if joined(operands) else ():
            count = len(inner.invars)
            given = in_a_scan(step, operands) if name == "scan" else operands[-count:]
            if name == "while":  # Its constants come first, and anything may reach its carry.
                part = "body" if inner is step.params["body_jaxpr"].jaxpr else "cond"
                first = step.params["cond_nconsts"] if part == "body" else 0
                given = operands[first : first + step.params[f"{part}_nconsts"]]
            if count:
                total += numbers_at_a_point(inner, [*given, *[Depends.ON_POINT] * count][:count])
    return total


def joined(each: Sequence[Depends]) -> Depends:
    return functools.reduce(operator.or_, each, Depends.NOTHING)


def scan_sizes(step: JaxprEqn) -> tuple[int, int]:
    """Count a scan's constants and its carries. JAX 0.12 holds them in a tree."""
    if "ft_in" in step.params:
        constants, carries, _ = map(len, step.params["ft_in"].unpack())
        return constants, carries
    return step.params["num_consts"], step.params["num_carry"]


def in_a_scan(step: JaxprEqn, operands: Sequence[Depends]) -> list[Depends]:
    """Return what the body's arguments depend on, in any pass of the loop."""
    (body,), (first, carries) = jaxprs_in_params(step.params), scan_sizes(step)
    before: list[Depends] = []
    now = [*operands]
    while now != before:
        before, read = [*now], dependence(body, now)
        for place, carried in enumerate(body.outvars[:carries], first):
            now[place] |= read(carried)
    return now


def draws_from_a_fixed_key(jaxpr: Jaxpr, arguments: Sequence[Depends]) -> bool:
    """Tell whether it draws random numbers, and all of them are the same at every point."""
    if not any(step.primitive.name in _DRAWS for step in all_steps(jaxpr)):
        return False
    return Depends.ON_DRAWS not in joined([*map(dependence(jaxpr, arguments), jaxpr.outvars)])


def _of_answers(step: JaxprEqn, operands: list[Depends]) -> list[Depends]:
    name, inner = step.primitive.name, [*jaxprs_in_params(step.params)]
    if name in CALLS:
        return [*map(dependence(inner[0], operands), inner[0].outvars)]
    if name == "scan":
        return [*map(dependence(inner[0], in_a_scan(step, operands)), inner[0].outvars)]
    if name == "cond":
        branches = (map(dependence(each, operands[1:]), each.outvars) for each in inner)
        return [joined([operands[0], *each]) for each in zip(*branches, strict=True)]

    found = joined(operands)
    names = {name, *(each.primitive.name for jaxpr in inner for each in all_steps(jaxpr))}
    if Depends.ON_POINT in found and names & _DRAWS:
        found |= Depends.ON_DRAWS
    if name == "stop_gradient":
        found &= ~Depends.MOVES
    stepped = found & ~(Depends.VARIES | Depends.MOVES)
    is_float = (jnp.issubdtype(getattr(a.aval, "dtype", bool), jnp.inexact) for a in step.outvars)
    return [found if each and name not in _FLAT else stepped for each in is_float]
