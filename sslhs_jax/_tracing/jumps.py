"""Which steps of a program may make its outputs jump, and the guards that say where."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import continuity as known
from .continuity import COMPARISONS, EQUALITIES, Guards, Rule, is_known_to_be_continuous
from .steps import Body, Graph, Step, scan_sizes

# Comparisons whose two branches meet, as those of `jnp.where(x > 0, x, 0.01 * x)` do.
#
# Such a seam is a kink and no jump, so a first derivative needs no search for it. The steps around
# the comparison are worked out at its tie, once for each outcome, as numbers or else as formulas.

Term = Any
"""A number, a variable that the tie leaves alone, or a step with the terms of its operands."""

_WINDOW = 16  # Steps on each side. The usual forms span under ten.
_INDEXING = {"slice", "squeeze"}
_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log1p", "sin", "sqrt", "tanh")},
}


def is_seam(comparison: Step, body: Body, users: dict[Any, list[Step]]) -> bool:
    """Tell whether no answer of the `body` depends on how the comparison comes out at its tie."""
    place = body.steps.index(comparison)
    window = body.steps[max(place - _WINDOW, 0) : place + _WINDOW]
    if_true, if_false = (_at_the_tie(comparison, outcome, window, body) for outcome in (1.0, 0.0))
    differing = [each for each in if_true if if_true[each] != if_false[each]]
    return not any(each in body.answers or {*users[each]} - {*window} for each in differing)


@np.errstate(all="ignore")
def _at_the_tie(
    comparison: Step, outcome: float, window: list[Step], body: Body
) -> dict[Any, Term]:
    """Return the terms of the variables that depend on the tie."""
    originals, terms = _originals(window, body), dict[Any, Term]()

    def original(variable: Any) -> Any:
        return originals.get(variable, variable)

    def term(variable: Any) -> Term:
        return terms.get(original(variable), _number_or_variable(original(variable), body))

    left, right = map(original, comparison.operands)
    terms[left] = terms[right] = term(left) if isinstance(term(left), float) else term(right)
    for step in window:
        if step is comparison:
            terms[step.answers[0]] = outcome
        elif any(original(each) in terms for each in step.operands):
            operands = [*map(term, step.operands)]
            answer = operands[0] if _is_copy(step) else _simplified(step, operands)
            terms.update((each, answer) for each in step.answers if each not in (left, right))
    return terms


def _originals(window: list[Step], body: Body) -> dict[Any, Any]:
    """Map each copy, and each repeat of a step such as `y[0]`, to the variable that it equals."""
    originals, seen = dict[Any, Any](), dict[Any, Any]()
    for step in window:
        operands = [originals.get(each, each) for each in step.operands]
        if _is_copy(step):
            originals[step.answers[0]] = operands[0]
        elif step.name in _ARITHMETIC or step.name in _INDEXING:
            terms = (_number_or_variable(each, body) for each in operands)
            formula = step.name, *step.params.items(), *terms
            originals[step.answers[0]] = seen.setdefault(formula, step.answers[0])
    return originals


def _number_or_variable(variable: Any, body: Body) -> Term:
    value = body.constants.get(variable)
    if value is None or variable.aval.ndim:
        return variable
    is_real = getattr(variable.aval.dtype, "kind", "key") in tuple("biuf")
    return float(np.asarray(value)) if is_real else variable


def _is_copy(step: Step) -> bool:
    if step.name == "convert_element_type":
        return step.params["new_dtype"].kind == "f"
    return step.name == "broadcast_in_dim" and step.operands[0].aval.ndim == 0


def _simplified(step: Step, operands: list[Term]) -> Term:
    name, (first, *others) = step.name, operands
    are_numbers = all(isinstance(each, float) for each in operands)
    if name == "select_n" and isinstance(first, float):
        return others[int(first)]
    if name == "select_n" and len(set(others)) == 1:
        return others[0]
    if name in _ARITHMETIC and are_numbers and math.isfinite(value := _ARITHMETIC[name](*operands)):
        return float(value)
    # Another comparison of the same tie may come out either way, so it stays a formula.
    if name in COMPARISONS and are_numbers and first != others[0]:
        return float((first > others[0]) == (name[0] == "g"))
    if name == "sub" and first == others[0] and not isinstance(first, tuple):
        return 0.0
    # A formula in the tie may be infinite there, so 0 does not cancel it.
    if name == "mul" and 0.0 in operands and not any(isinstance(a, tuple) for a in operands):
        return 0.0
    return step, *operands


def may_be_seam(step: Step) -> bool:
    return step.name in COMPARISONS or step.name in EQUALITIES


# Which steps of a program may make its answers jump, at a place that a parameter moves.

_PICKS_A_MEMBER = {"min", "max", "reduce_min", "reduce_max", "reshape", "squeeze"}
_MOST_MEMBERS = 10  # Among more, as along a path, most crossings change nothing, and cost probes.
_MAY_VANISH = {"abs", "clamp", "max", "min"}  # The kinks at which a factor may turn 0.
_ROOTS = {"sqrt", "rsqrt", "pow"}


class Jumps:
    """The jumps of a program whose last argument is the point, and whose `moved` ones move.

    `with_kinks` adds the jumps of its first derivative, such as those of `max` and `abs`.
    """

    def __init__(self, body: Body, moved: Iterable[int], with_kinks: bool = False) -> None:
        self._graph = graph = Graph(body)
        self._varying = graph.varying_with(body.arguments[-1:])
        self._moving = graph.varying_with([body.arguments[i] for i in moved], ["stop_gradient"])
        self._live = graph.behind(body.answers, lambda step: step.name != "stop_gradient")
        self._bodies = {
            step: each
            for each in (body, *(inner for outer in graph.steps for inner in outer.bodies))
            for step in each.steps
        }
        self._users = collections.defaultdict(list)
        for step in graph.steps:
            for operand in step.operands:
                self._users[operand].append(step)

        self.followed: dict[Step, list[tuple[Rule, list[Any]]]] = {}
        """The rules for each step's guards, with the variables that they take."""
        self.unread: list[Step] = []
        """Steps that may jump, and have no guards or lie where those cannot be reached."""
        self.in_noise: list[Step] = []
        """Steps whose jumps only numbers drawn from a key can cross."""
        self.has_fixed_steps = False
        """Whether it also jumps at places that no parameter moves."""
        self.has_derivative = not self._moving.isdisjoint(body.answers)
        """Whether an answer moves between its jumps."""

        self._sort_steps(graph.drawn_at(body.arguments[-1]), with_kinks)

    def _sort_steps(self, drawn: set[Any], with_kinks: bool) -> None:
        """Go through the steps on random numbers, which vary with the point or are `drawn`."""
        kinks: dict[Step, Rule | None] = {}
        for step in self._graph.steps:
            if self._varying.isdisjoint(step.operands) and drawn.isdisjoint(step.operands):
                continue
            if step.name in known.KINKS or step.name in known.UNPLACED_KINKS:
                kinks[step] = known.KINKS.get(step.name)
            answers = known.discontinuous_answers(step)
            if answers and (self._is_seam(step) or is_known_to_be_continuous(step)):
                kinks[step] = known.jump_rule(step)
            elif answers:
                is_live = not self._live.isdisjoint(answers)
                self._add(step, known.jump_rule(step), is_live, is_continuous=False)
            elif self._moves(step.operands) and not self._live.isdisjoint(step.answers):
                self._add_magnified(step)
        for step, rule in kinks.items() if with_kinks else ():
            if not self._live.isdisjoint(step.answers) and not known.is_complex(step):
                self._add(step, rule, is_live=True, is_continuous=True)

    def _add(self, step: Step, rule: Rule | None, is_live: bool, is_continuous: bool) -> None:
        """A custom rule may stand in for a jump on purpose, so only a kink is followed there."""
        around = {each.name for each in self._around(step)} - {"scan", "cond"}
        is_within_reach = not (around - known.CUSTOM_RULES if is_continuous else around)
        varies = not self._varying.isdisjoint(step.operands)
        if not is_live or self._moving.isdisjoint(step.operands):
            self.has_fixed_steps |= varies
        elif not varies:
            self.in_noise.append(step)
        elif rule is None or not is_within_reach or known.is_complex(step):
            self.unread.append(step)
        else:
            members = self._compared_members(step)
            self.followed[step] = [(rule, each) for each in members if self._moves(each)]
            fixed = (variable for each in members if not self._moves(each) for variable in each)
            self.has_fixed_steps |= not self._varying.isdisjoint(fixed)

    def _add_magnified(self, step: Step) -> None:
        magnified = [each for each in self._magnified_by(step) if self._moves(each[0].operands)]
        if magnified and not self._is_seam(step) and not is_known_to_be_continuous(step):
            for source, rule in magnified:
                if not is_known_to_be_continuous(source):
                    self._add(source, rule, is_live=True, is_continuous=True)

    def _magnified_by(self, step: Step) -> Iterator[tuple[Step, Rule | None]]:
        """Yield the earlier steps whose kink, edge or pole this one turns into a jump."""
        products = known.REARRANGING | known.PRODUCTS | known.CUSTOM_RULES
        if self._tests_for_nan(step):  # As in `nan_to_num(sqrt(x))`.
            yield from _named(known.EDGES, self._makers(step.operands))
        elif known.is_equality(step):  # As in `maximum(x, 0) == 0`.
            yield from _named(known.KINKS, self._makers(step.operands))
        elif self._divides(step):  # As in `x / abs(x)`, or `x / sqrt(x**2)`.
            factors = self._makers(step.operands, products)
            yield from _named(known.KINKS, (a for a in factors if a.name in _MAY_VANISH))
            for root in (each for each in (step, *factors) if each.name in _ROOTS):
                squares = filter(_is_square, self._makers(root.operands[:1], known.REARRANGING))
                yield from ((square, known.EDGES["sqrt"]) for square in squares)
        elif step.name in known.BOUNDED:  # As in `arctan(y / x)`.
            terms = self._makers(step.operands, products | known.SUMS)
            poles = (each for each in terms if each.name == "tan" or self._divides(each))
            yield from _named(known.POLES, poles)

    def _divides(self, step: Step) -> bool:
        """Tell whether it may divide by a number that moves."""
        if step.name == "div":
            return self._moves(step.operands[1:])
        if step.name == "pow":
            return bool(np.any(self._bodies[step].constants.get(step.operands[1], -1) < 0))
        return step.name == "rsqrt" or (step.name == "integer_pow" and step.params["y"] < 0)

    def _tests_for_nan(self, step: Step) -> bool:
        """Infinities count too."""
        if step.name not in known.EQUALITIES:
            return step.name == "is_finite"
        left, right = step.operands
        constant = self._bodies[step].constants.get(right, 0)
        return left is right or not np.isfinite(constant).all()

    def _makers(self, variables: list[Any], through: frozenset[str] | None = None) -> list[Step]:
        """Return the steps that the variables come from, `through` those kinds of step or all."""

        def passes(step: Step) -> bool:
            return step.name != "stop_gradient" if through is None else step.name in through

        behind = self._graph.behind(variables, passes) & self._graph.maker.keys()
        return [*{self._graph.maker[each] for each in behind}]

    def _moves(self, variables: Iterable[Any]) -> bool:
        return not (self._varying.isdisjoint(variables) or self._moving.isdisjoint(variables))

    def _is_seam(self, step: Step) -> bool:
        return may_be_seam(step) and is_seam(step, self._bodies[step], self._users)

    def _around(self, step: Step) -> Iterator[Step]:
        while step in self._graph.around:
            yield (step := self._graph.around[step])

    def _compared_members(self, step: Step) -> list[list[Any]]:
        """Take a comparison of the least or greatest of a few numbers as one comparison for each.

        Their own guards are smooth, where that of the whole has kinks, and perhaps unlike units.
        """

        def members(variable: Any) -> list[Any]:
            maker = self._graph.maker.get(variable)
            if maker is None or variable.aval.size > 1 or maker.name not in _PICKS_A_MEMBER:
                return [variable]
            return [member for operand in maker.operands for member in members(operand)]

        if step.name not in known.COMPARISONS or step.answers[0].aval.size != 1:
            return [step.operands]
        pairs = [[*pair] for pair in itertools.product(*map(members, step.operands))]
        count = sum(left.aval.size * right.aval.size for left, right in pairs)
        are_apart = any(min(left.aval.size, right.aval.size) > 1 for left, right in pairs)
        return [step.operands] if count > _MOST_MEMBERS or are_apart else pairs


def _named(rules: dict[str, Rule], steps: Iterable[Step]) -> Iterator[tuple[Step, Rule | None]]:
    return ((step, rules[step.name]) for step in steps if step.name in rules)


def _is_square(step: Step) -> bool:
    is_self_product = step.name == "mul" and step.operands[0] is step.operands[1]
    return is_self_product or step.name in ("square", "integer_pow")


# Running a program so that it returns the guards of its jumps too.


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
