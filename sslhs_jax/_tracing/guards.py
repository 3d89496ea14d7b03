"""Running a program so that it returns the guards of its jumps too."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .continuity import Guards
from .jumps import Jumps
from .steps import Body, Step, scan_sizes


def run_with_guards(jumps: Jumps, body: Body, arguments: Sequence[Any]) -> tuple[list[Any], Guards]:
    guards: list[Guards] = []

    def take(step: Step, values: dict[Any, Any]) -> list[Any]:
        for rule, variables in jumps.followed.get(step, ()):
            given = [jnp.asarray(values[each]) for each in variables]
            if variables != step.operands:  # These are members of a minimum, in any shape.
                given = [*map(jnp.ravel, given)]
            guards.append(rule(*given, **step.params))
        operands = [values[each] for each in step.operands]
        if jumps.followed.keys().isdisjoint(a for each in step.bodies for a in each.all_steps()):
            return step(operands)
        enter = {"scan": _scan, "cond": _cond}.get(step.name, _custom_rule)
        answers, inner = enter(functools.partial(run_with_guards, jumps), step, operands)
        guards.append(inner)
        return answers

    return body.evaluate(arguments, take), Guards.join(guards)


Run = Callable[[Body, Sequence[Any]], tuple[list[Any], Guards]]


def _custom_rule(run: Run, step: Step, operands: list[Any]) -> tuple[list[Any], Guards]:
    """The answers come from the step itself, and so keep its derivative."""
    return step(operands), run(step.bodies[0], operands)[1]


def _scan(run: Run, step: Step, operands: list[Any]) -> tuple[list[Any], Guards]:
    first, carried = scan_sizes(step)

    def one_pass(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        answers, guards = run(step.bodies[0], [*operands[:first], *carry, *row])
        return answers[:carried], (answers[carried:], guards)

    start, rows = operands[first : first + carried], operands[first + carried :]
    last, stacked = lax.scan(one_pass, start, rows, step.params["length"], step.params["reverse"])
    return [*last, *stacked[0]], Guards.of(*stacked[1])


def _cond(run: Run, step: Step, operands: list[Any]) -> tuple[list[Any], Guards]:
    """The guards of a branch that is not taken are NaN."""
    branches = [jax.jit(functools.partial(run, each, operands[1:])) for each in step.bodies]
    shapes = [jax.eval_shape(each)[1] for each in branches]

    def padded(number: int) -> tuple[list[Any], Guards]:
        parts = jax.tree.map(lambda each: jnp.full(each.shape, jnp.nan, float), shapes)
        answers, parts[number] = branches[number]()
        return answers, Guards.join(parts)

    return lax.switch(operands[0], [functools.partial(padded, n) for n in range(len(branches))])
