"""Tell whether two traces are the same program, so that one compilation can serve both.

Whatever is not understood is compared as the object that it is. That can cost a compilation, but
never gives another model's answer.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .._workarounds.custom_rules import leaves_at, with_leaves
from .steps import Step, is_inexact

# The parameters that hold derivative rules. They are made anew by every trace.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# Rules nested deeper than this affect only fourth and higher derivatives. They are compared by
# their line in the source.
_DEEPEST_RULE = 3
# The parameters whose functions can safely be compared by `_behaviour`. Compiled code calls a
# callback as it runs, and a checkpoint policy changes no value. Any other function may be traced
# into the compiled code.
_LIVE_FUNCTIONS = ("callback", "policy")
# A primitive and a parameter to skip, since another parameter holds that function's jaxpr.
_ALREADY_TRACED = ("reduce", "computation")
_DEEPEST_PART = 6  # Deeper parts of a callback are compared as objects. It only bounds the work.
_PLAIN = (bool, int, float, complex, str, bytes, np.generic, type(None))


def fingerprint(jaxpr: Jaxpr | ClosedJaxpr, *, with_rules: bool = False) -> Hashable:
    """Return a hashable description, which is equal for programs that compute the same thing.

    Custom derivative rules are slow to trace, so they are left out unless `with_rules`.
    """
    return _Reader(with_rules).describe(jaxpr)


class _Reader:
    """Builds a fingerprint. `open_rules` describes the custom rules that it is already inside."""

    def __init__(self, with_rules: bool, open_rules: tuple[Hashable, ...] = ()) -> None:
        self._with_rules, self._open_rules = with_rules, open_rules
        self._read: dict[Any, Hashable] = {}

    def describe(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(self.describe, value))
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if value not in self._read:  # A jitted function may be called many times.
                # A frozenset remembers its hash, whereas a tuple would be hashed at each call.
                self._read[value] = frozenset([self._program(value)])
            return self._read[value]
        if isinstance(value, _PLAIN):
            return _plain(value)
        if isinstance(value, np.ndarray | jax.Array):
            return _content(value)
        if callable(value):
            return _Same(value)
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return type(value), value

    def _program(self, program: Any) -> Hashable:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        given = [*jaxpr.constvars, *jaxpr.invars]
        made = [variable for step in jaxpr.eqns for variable in step.outvars]
        numbers = {variable: number for number, variable in enumerate(given + made)}

        def operands(atoms: Any) -> Hashable:
            return tuple(
                (atom.aval, _content(atom.val)) if isinstance(atom, Literal) else numbers[atom]
                for atom in atoms
            )

        steps = tuple(
            (step.primitive, operands(step.invars), step.ctx, self._parameters(step))
            for step in jaxpr.eqns
        )
        shapes = tuple(variable.aval for variable in given + made)
        return shapes, steps, operands(jaxpr.outvars), tuple(map(_content, constants))

    def _parameters(self, step: JaxprEqn) -> Hashable:
        rules = _RULES.get(step.primitive.name, ())
        described = tuple(
            (name, _behaviour(value) if name in _LIVE_FUNCTIONS else self.describe(value))
            for name, value in step.params.items()
            if name not in rules and (step.primitive.name, name) != _ALREADY_TRACED
        )
        return (described, self._rule(step)) if rules and self._with_rules else described

    def _rule(self, step: JaxprEqn) -> Hashable:
        """Describe the step's derivative, and the rules within that, until they repeat."""
        rule = step.params[_RULES[step.primitive.name][0]]
        if len(self._open_rules) == _DEEPEST_RULE:
            return rule.debug_info.func_src_info
        try:
            derivative = _trace_derivative(step)
        except Exception as error:
            # Some rules exist only to raise an error, and are described by its type. A rule with
            # symbolic zeros may raise for some tangents only, so compare it by identity.
            return _Same(rule) if step.params["symbolic_zeros"] else repr(type(error))
        steps = fingerprint(derivative)
        if steps in self._open_rules:  # A rule usually calls its own function.
            return steps
        return _Reader(True, (*self._open_rules, steps)).describe(derivative)


def _trace_derivative(step: JaxprEqn) -> ClosedJaxpr:
    """Trace the JVP or the VJP of a step that has a custom rule, in all its float operands."""
    indices = range(step.params["num_consts"], len(step.invars))
    moving = [index for index in indices if is_inexact(step.invars[index])]
    alone = Step(step, [*step.invars], [*step.outvars], ())

    def derivative(*operands: Any) -> Any:
        def move(moved: Any) -> Any:
            results = alone(with_leaves(operands, moved))
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        start = leaves_at(operands, moving)
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(move, (start,), (start,))
        results, pull_back = jax.vjp(move, start)
        return results, pull_back(results)

    return jax.make_jaxpr(derivative)(*(atom.aval for atom in step.invars))


def _behaviour(value: Any, depth: int = _DEEPEST_PART) -> Hashable:
    """Describe a callback, so that two are equal only if they will act alike at any later time.

    A `lambda` inside the model is new at every trace, so what cannot change is compared by its
    parts. What can change must be the very same object. A variable of a closure can: two that are
    equal now may differ by the time that compiled code reads one of them.
    """
    if isinstance(value, _PLAIN) and type(value).__module__ in ("builtins", "numpy"):
        return _plain(value)
    if isinstance(value, types.CodeType | jax.tree_util.PyTreeDef):
        return value
    if depth == 0 or (parts := _fixed_parts(value)) is None:
        return _Same(value)
    return type(value), *(_behaviour(part, depth - 1) for part in parts)


def _fixed_parts(value: Any) -> tuple[Any, ...] | None:
    """Return the parts that determine an immutable value, or `None` for any other value."""
    if isinstance(value, tuple) and not hasattr(value, "__dict__"):
        return value
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if type(value) is functools.partial:
        return value.func, value.args, value.keywords or None
    if isinstance(value, types.FunctionType):
        variables = value.__globals__, value.__closure__
        return value.__code__, *variables, value.__defaults__, value.__kwdefaults__
    if dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen:
        fields = (getattr(value, field.name, None) for field in dataclasses.fields(value))
        attributes = getattr(value, "__dict__", {})  # `__post_init__` may add to the fields.
        return *fields, *attributes, *attributes.values()
    return None


def _content(value: Any) -> Hashable:
    """Describe an array by a hash of its bytes, and a tracer by its identity."""
    if isinstance(value, jax.core.Tracer) or not hasattr(value, "__array__"):
        return _plain(value) if isinstance(value, _PLAIN) else _Same(value)
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _content(jax.random.key_data(value))
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _plain(value: Any) -> Any:
    return type(value), repr(value)  # By equality, 0.0 would be -0.0, and NaN would not be NaN.


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
