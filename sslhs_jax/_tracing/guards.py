"""A program's guards: the numbers whose crossing of a threshold may make its output jump.

The guard of `a > b` is a - b, with a threshold at 0. That of `floor(x)` is x, with a threshold at
every integer. Only guards that vary with the point and move with a parameter are read.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, Float

from .._workarounds.staging import all_steps
from .dependence import CALLS, Depends, dependence, in_a_scan, joined, scan_sizes

MAX_GUARDS = 2**16
"""Each of a search's probes holds them all."""

_MOVING = Depends.VARIES | Depends.MOVES
_FOREIGN = {"pure_callback", "io_callback", "ffi_call", "pallas_call"}
_PICKS_A_MEMBER = {"min", "max", "reduce_min", "reduce_max", "reshape", "squeeze"}
_MOST_MEMBERS = 10  # Among more, as along a path, most crossings change nothing, and cost probes.
_NAN_TESTS = {"is_finite", "ne"}


class Guards(NamedTuple):
    at_zero: Float[Array, "*rows signs"]
    at_integers: Float[Array, "*rows floors"]

    @staticmethod
    def of(at_zero: Any = (), at_integers: Any = ()) -> "Guards":
        return Guards(*(jnp.asarray(each, float).ravel() for each in (at_zero, at_integers)))

    @staticmethod
    def join(parts: Sequence["Guards"]) -> "Guards":
        return Guards(*map(jnp.concatenate, zip(Guards.of(), *parts, strict=True)))


@dataclasses.dataclass
class Reading:
    """Runs a program for its guards, and notes what they cannot show."""

    with_kinks: bool = False
    """Whether to read the guards of the first derivative too, such as those of `max` and `abs`."""
    is_opaque: bool = False
    """Whether a moving jump could hide in a part that cannot be read."""
    has_fixed_steps: bool = False
    moves_in_noise: bool = False
    """Whether a guard moves that is random only through draws from a key."""

    def run(
        self, jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any], of: list[Depends]
    ) -> tuple[list[Any], Guards]:
        """Return the answers and the guards, given what each argument is a function `of`."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
        depends, guards = dependence(jaxpr, of), []

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        makers = {answer: step for step in jaxpr.eqns for answer in step.outvars}
        for step in jaxpr.eqns:
            operands, sources = [*map(read, step.invars)], [*map(depends, step.invars)]
            answers, found = self._take(step, operands, sources, jaxpr)
            if found and (pairs := _compared_members(step, makers)):
                moving = [pair for pair in pairs if _MOVING in joined([*map(depends, pair)])]
                fixed = (atom for pair in pairs if pair not in moving for atom in pair)
                self.has_fixed_steps |= Depends.VARIES in joined([*map(depends, fixed)])
                rule = _STEPS[step.primitive.name]
                found = [rule(*(jnp.ravel(read(atom)) for atom in pair)) for pair in moving]
            guards += found
            values.update(zip(step.outvars, answers, strict=True))
        return [*map(read, jaxpr.outvars)], Guards.join(guards)

    def _take(
        self, step: JaxprEqn, operands: list[Any], of: list[Depends], within: Jaxpr
    ) -> tuple[list[Any], list[Guards]]:
        name, depends = step.primitive.name, joined(of)
        inside = [each for inner in jaxprs_in_params(step.params) for each in all_steps(inner)]
        may_jump = any(self._rule(a) or a.primitive.name in _FOREIGN for a in [step, *inside])
        tests_for_nan = any(map(_tests_for_nan, [step, *inside]))
        if Depends.ON_POINT not in depends or not (may_jump or tests_for_nan):
            return bind(step, operands, within), []
        if name in CALLS or name in ("scan", "cond"):
            enter = {"scan": self._scan, "cond": self._cond}.get(name, self._call)
            answers, found = enter(step, operands, of)
            return answers, [found]

        answers, rule = bind(step, operands, within), self._rule(step)
        if _MOVING not in depends:
            self.has_fixed_steps |= may_jump and Depends.VARIES in depends
            self.moves_in_noise |= may_jump and (Depends.MOVES | Depends.ON_DRAWS) in depends
        elif rule and (guards := rule(*map(jnp.asarray, operands), **step.params)) is not None:
            return answers, [guards]
        elif self.with_kinks and name.startswith("custom_jvp"):  # Such as `relu`.
            return answers, [self._call(step, operands, of)[1]]
        else:
            # A custom rule may stand in for a step on purpose, and its tests for NaN are harmless.
            self.is_opaque |= may_jump or not inside
        return answers, []

    def _rule(self, step: JaxprEqn) -> Callable[..., Guards | None] | None:
        name = step.primitive.name
        is_kink = name in _KINKS and not (name == "sort" and len(step.invars) > 1)
        if not (name in _STEPS or is_kink) or not _takes_floats(step):
            return None
        if name == "convert_element_type" and step.params["new_dtype"].kind not in "iu":
            return None
        return (_KINKS[name] if self.with_kinks else None) if is_kink else _STEPS[name]

    def _call(
        self, step: JaxprEqn, operands: list[Any], of: list[Depends]
    ) -> tuple[list[Any], Guards]:
        inner = step.params.get("jaxpr") or step.params["call_jaxpr"]
        return self.run(*_opened(inner), operands, of)

    def _scan(
        self, step: JaxprEqn, operands: list[Any], of: list[Depends]
    ) -> tuple[list[Any], Guards]:
        options, of = step.params, in_a_scan(step, of)
        first, carried = scan_sizes(step)

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
            given = [*operands[:first], *carry, *row]
            answers, guards = self.run(*_opened(options["jaxpr"]), given, of)
            return answers[:carried], (answers[carried:], guards)

        start, rows = operands[first : first + carried], operands[first + carried :]
        last, stacked = lax.scan(body, start, rows, options["length"], options["reverse"])
        return [*last, *stacked[0]], Guards.of(*stacked[1])

    def _cond(
        self, step: JaxprEqn, operands: list[Any], of: list[Depends]
    ) -> tuple[list[Any], Guards]:
        """The guards of a branch that is not taken are NaN."""

        def branch(inner: Any) -> Callable[[], tuple[list[Any], Guards]]:
            return jax.jit(lambda: self.run(*_opened(inner), operands[1:], of[1:]))

        branches = [*map(branch, step.params["branches"])]
        shapes = [jax.eval_shape(each)[1] for each in branches]

        def padded(number: int) -> tuple[list[Any], Guards]:
            parts = jax.tree.map(lambda each: jnp.full(each.shape, jnp.nan, float), shapes)
            answers, parts[number] = branches[number]()
            return answers, Guards.join(parts)

        return lax.switch(operands[0], [lambda n=n: padded(n) for n in range(len(branches))])


def bind(step: JaxprEqn, operands: Sequence[Any], within: Jaxpr) -> list[Any]:
    """Take one step of a program."""
    inputs: list[Any] = [Var(atom.aval) for atom in step.invars]
    names, steps = within.debug_info.with_unknown_names(), [step.replace(invars=inputs)]
    alone = Jaxpr([], inputs, step.outvars, steps, step.effects, names)
    return jax.core.eval_jaxpr(alone, [], *operands)


def _compared_members(step: JaxprEqn, makers: dict[Var, JaxprEqn]) -> list[tuple[Any, Any]]:
    """Take a comparison of the least or greatest of a few numbers as one comparison for each.

    Their own guards are smooth, where that of the whole has kinks, and perhaps unlike units.
    """

    def members(atom: Any) -> list[Any]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        if maker is None or atom.aval.size > 1 or maker.primitive.name not in _PICKS_A_MEMBER:
            return [atom]
        return [member for operand in maker.invars for member in members(operand)]

    if step.primitive.name not in {"gt", "ge", "lt", "le"} or step.outvars[0].aval.size != 1:  # type: ignore[attr-defined]
        return []
    pairs = [*itertools.product(*map(members, step.invars))]
    count = sum(left.aval.size * right.aval.size for left, right in pairs)
    are_apart = any(min(left.aval.size, right.aval.size) > 1 for left, right in pairs)
    return [] if count > _MOST_MEMBERS or are_apart else pairs


def _opened(inner: Any) -> tuple[Jaxpr, Sequence[Any]]:
    return getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())


def _takes_floats(step: JaxprEqn) -> bool:
    return jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _tests_for_nan(step: JaxprEqn) -> bool:
    return step.primitive.name in _NAN_TESTS and _takes_floats(step)


def _above(left: Array, right: Array, **_: Any) -> Guards:
    return Guards.of(left - right)


def _below(left: Array, right: Array, **_: Any) -> Guards:
    return Guards.of(right - left)


def _pairs(values: Array, axes: Sequence[int]) -> Guards | None:
    """An order changes where two of its members meet."""
    count = int(np.prod([values.shape[axis] for axis in axes]))
    if values.size * (count - 1) > 2 * MAX_GUARDS:
        return None
    rows = jnp.moveaxis(values, axes, range(len(axes))).reshape(count, -1)
    first, second = np.triu_indices(count, 1)
    return Guards.of(rows[first] - rows[second])


# Each guard is above 0 on one side of a tie and not on the other, just as its outcome is.
_STEPS: dict[str, Any] = {
    **dict.fromkeys(["gt", "le", "le_to"], _above),
    **dict.fromkeys(["lt", "ge", "lt_to"], _below),
    "sign": lambda x: Guards.of(jnp.stack([x, -x])),
    "floor": lambda x: Guards.of((), x),
    "ceil": lambda x: Guards.of((), -x),
    "round": lambda x, **_: Guards.of((), x + 0.5),
    "convert_element_type": lambda x, **_: Guards.of((), x),
    "rem": lambda x, y: Guards.of((), x / y),
    **dict.fromkeys(["argmax", "argmin"], lambda x, axes, **_: _pairs(x, axes)),
    "sort": lambda x, *_, dimension, **__: _pairs(x, [dimension]),
    "top_k": lambda x, axis=-1, **_: _pairs(x, [axis]),
}
_KINKS: dict[str, Any] = {
    **dict.fromkeys(["max", "min"], _above),
    "abs": Guards.of,
    "clamp": lambda low, x, high: Guards.of(jnp.stack([x - low, high - x])),
    **dict.fromkeys(["reduce_max", "reduce_min"], lambda x, axes, **_: _pairs(x, axes)),
    **dict.fromkeys(["cummax", "cummin"], lambda x, axis, **_: _pairs(x, [axis])),
    "sort": _STEPS["sort"],
}
