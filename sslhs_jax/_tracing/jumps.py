"""Find the steps of a program that may make its outputs jump, and compute their guards.

A guard is a number whose zero marks a jump, such as `a - b` for `a > b`. `continuity.py` has the
rule for each primitive. `Jumps` applies those rules, and `run_with_guards` evaluates the guards.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import continuity as known
from .continuity import COMPARISONS, EQUALITIES, Guards, Rule, is_known_to_be_continuous
from .steps import Body, Graph, Step, scan_sizes

Term = Any
"""A symbolic value at a tie: a float, a variable, or a tuple of a step and its operands' terms."""

_WINDOW = 16  # The steps that are read on each side of a comparison. Usual seams span under 10.
_INDEXING = {"slice", "squeeze"}
_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log1p", "sin", "sqrt", "tanh")},
}
_PICKS_A_MEMBER = {"min", "max", "reduce_min", "reduce_max", "reshape", "squeeze"}
# The most members of a minimum or maximum that get guards of their own. Among more, as along a
# path, most crossings change nothing, and only cost evaluations.
_MOST_MEMBERS = 10
_MAY_VANISH = {"abs", "clamp", "max", "min"}  # The kinks at which a factor may turn 0.
_ROOTS = {"sqrt", "rsqrt", "pow"}

# A seam is a comparison whose two branches meet, as in `jnp.where(x > 0, x, 0.01 * x)`. It is a
# kink and not a jump, so a first derivative needs no search for it. To recognise one, the nearby
# steps are evaluated symbolically at the tie, where the operands are equal, once for each outcome.


def _is_seam(step: Step, body: Body, users: dict[Any, list[Step]]) -> bool:
    """Tell whether a step compares, and its outcome at the tie affects only the nearby steps."""
    if step.name not in COMPARISONS and step.name not in EQUALITIES:
        return False
    index = body.steps.index(step)
    window = body.steps[max(index - _WINDOW, 0) : index + _WINDOW]
    if_true, if_false = (_at_the_tie(step, outcome, window, body) for outcome in (1.0, 0.0))
    differing = [each for each in if_true if if_true[each] != if_false[each]]
    return not any(each in body.results or {*users[each]} - {*window} for each in differing)


@np.errstate(all="ignore")
def _at_the_tie(
    comparison: Step, outcome: float, window: list[Step], body: Body
) -> dict[Any, Term]:
    """Set the comparison's operands equal and fix its `outcome`. Return the terms that follow."""
    originals, terms = _originals(window, body), dict[Any, Term]()

    def original(variable: Any) -> Any:
        return originals.get(variable, variable)

    def term(variable: Any) -> Term:
        return terms.get(original(variable), _number_or_variable(original(variable), body))

    left, right = map(original, comparison.operands)
    terms[left] = terms[right] = term(left) if isinstance(term(left), float) else term(right)
    for step in window:
        if step is comparison:
            terms[step.results[0]] = outcome
        elif any(original(each) in terms for each in step.operands):
            operands = [*map(term, step.operands)]
            result = operands[0] if _is_copy(step) else _simplified(step, operands)
            terms.update((each, result) for each in step.results if each not in (left, right))
    return terms


def _originals(window: list[Step], body: Body) -> dict[Any, Any]:
    """Map each copy, and each repeat of a step such as `y[0]`, to the variable that it equals."""
    originals, seen = dict[Any, Any](), dict[Any, Any]()
    for step in window:
        operands = [originals.get(each, each) for each in step.operands]
        if _is_copy(step):
            originals[step.results[0]] = operands[0]
        elif step.name in _ARITHMETIC or step.name in _INDEXING:
            terms = (_number_or_variable(each, body) for each in operands)
            formula = step.name, *step.params.items(), *terms
            originals[step.results[0]] = seen.setdefault(formula, step.results[0])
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
    """Return the term of a step's result: folded where that is safe, and otherwise a formula."""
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
    # A formula may be infinite at the tie, so a product of one with 0 is not folded.
    if name == "mul" and 0.0 in operands and not any(isinstance(a, tuple) for a in operands):
        return 0.0
    return step, *operands


# Which steps may make the outputs jump, at a location that a parameter moves.


class Jumps:
    """The steps at which a program may jump, sorted by whether a derivative can follow them.

    The program's last argument is the point, and `moved` holds the indices of the differentiated
    arguments. A step matters if an operand varies with the point, an operand moves with those
    arguments, and its result reaches an output. `with_kinks` adds the jumps of the first
    derivative, such as those of `max` and `abs`.
    """

    def __init__(self, body: Body, moved: Iterable[int], with_kinks: bool = False) -> None:
        self._graph = graph = Graph(body)
        self._varying = graph.varying_with(body.arguments[-1:])
        self._moving = graph.varying_with([body.arguments[i] for i in moved], ["stop_gradient"])
        self._reaches_output = graph.upstream_of(
            body.results, lambda step: step.name != "stop_gradient"
        )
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
        """The steps whose jumps are followed, with the rules for their guards, and operands."""
        self.unread: list[Step] = []
        """Steps that may jump, but have no guards or lie in a body that cannot return them."""
        self.in_noise: list[Step] = []
        """Steps whose operands are random only through draws from a key, which no line can vary."""
        self.has_fixed_jumps = False
        """Whether the program also jumps at locations that no parameter moves."""
        self.has_derivative = not self._moving.isdisjoint(body.results)
        """Whether an output moves between its jumps, so that there is a pathwise derivative."""

        self._classify_steps(graph.drawn_at(body.arguments[-1]), with_kinks)

    def _classify_steps(self, drawn: set[Any], with_kinks: bool) -> None:
        """Classify each step with an operand that varies with the point, or is `drawn`."""
        kinks: dict[Step, Rule | None] = {}
        for step in self._graph.steps:
            if self._varying.isdisjoint(step.operands) and drawn.isdisjoint(step.operands):
                continue
            if step.name in known.KINKS or step.name in known.UNPLACED_KINKS:
                kinks[step] = known.KINKS.get(step.name)
            results = known.discontinuous_results(step)
            if results and self._only_seems_to_jump(step):
                kinks[step] = known.jump_rule(step)
            elif results:
                reaches_output = not self._reaches_output.isdisjoint(results)
                self._add(step, known.jump_rule(step), reaches_output, is_continuous=False)
            elif self._moves(step.operands) and not self._reaches_output.isdisjoint(step.results):
                self._add_magnified(step)
        for step, rule in kinks.items() if with_kinks else ():
            if not self._reaches_output.isdisjoint(step.results) and not known.is_complex(step):
                self._add(step, rule, reaches_output=True, is_continuous=True)

    def _add(
        self, step: Step, rule: Rule | None, reaches_output: bool, is_continuous: bool
    ) -> None:
        """Record a step that may jump or kink as fixed, in noise, unread or followed.

        Guards can be returned from inside `scan` and `cond`. A custom rule may replace a jump's
        derivative on purpose, so inside one only a step that `is_continuous` is followed.
        """
        enclosing = step.enclosing - {"scan", "cond"}
        is_within_reach = not (enclosing - known.CUSTOM_RULES if is_continuous else enclosing)
        varies = not self._varying.isdisjoint(step.operands)
        if not reaches_output or self._moving.isdisjoint(step.operands):
            self.has_fixed_jumps |= varies
        elif not varies:
            self.in_noise.append(step)
        elif rule is None or not is_within_reach or known.is_complex(step):
            self.unread.append(step)
        else:
            members = self._compared_members(step)
            self.followed[step] = [(rule, each) for each in members if self._moves(each)]
            fixed = (variable for each in members if not self._moves(each) for variable in each)
            self.has_fixed_jumps |= not self._varying.isdisjoint(fixed)

    def _add_magnified(self, step: Step) -> None:
        """Follow the earlier steps whose kink, edge or pole this step turns into a moving jump."""
        magnified = [each for each in self._magnified_by(step) if self._moves(each[0].operands)]
        if magnified and not self._only_seems_to_jump(step):
            for source, rule in magnified:
                if not is_known_to_be_continuous(source):
                    self._add(source, rule, reaches_output=True, is_continuous=True)

    def _magnified_by(self, step: Step) -> Iterator[tuple[Step, Rule]]:
        """Yield the earlier steps whose kink, edge or pole this one turns into a jump."""
        products = known.REARRANGING | known.PRODUCTS | known.CUSTOM_RULES
        if self._tests_for_nan(step):  # As in `nan_to_num(sqrt(x))`.
            yield from _with_rules(known.EDGES, self._upstream_steps(step.operands))
        elif known.is_equality(step):  # As in `maximum(x, 0) == 0`.
            yield from _with_rules(known.KINKS, self._upstream_steps(step.operands))
        elif self._divides(step):  # As in `x / abs(x)`, or `x / sqrt(x**2)`.
            factors = self._upstream_steps(step.operands, products)
            yield from _with_rules(known.KINKS, (a for a in factors if a.name in _MAY_VANISH))
            for root in (each for each in (step, *factors) if each.name in _ROOTS):
                under_root = self._upstream_steps(root.operands[:1], known.REARRANGING)
                yield from ((each, known.EDGES["sqrt"]) for each in under_root if _is_square(each))
        elif step.name in known.BOUNDED:  # As in `arctan(y / x)`.
            terms = self._upstream_steps(step.operands, products | known.SUMS)
            poles = (each for each in terms if each.name == "tan" or self._divides(each))
            yield from _with_rules(known.POLES, poles)

    def _divides(self, step: Step) -> bool:
        """Tell whether a step may divide by a number that moves."""
        if step.name == "div":
            return self._moves(step.operands[1:])
        if step.name == "pow":
            return bool(np.any(self._bodies[step].constants.get(step.operands[1], -1) < 0))
        return step.name == "rsqrt" or (step.name == "integer_pow" and step.params["y"] < 0)

    def _tests_for_nan(self, step: Step) -> bool:
        """Tell whether a step tests for NaN or for infinity."""
        if step.name not in known.EQUALITIES:
            return step.name == "is_finite"
        left, right = step.operands
        constant = self._bodies[step].constants.get(right, 0)
        return left is right or not np.isfinite(constant).all()

    def _upstream_steps(
        self, variables: list[Any], through: frozenset[str] | None = None
    ) -> list[Step]:
        """Return the steps upstream of the variables, going back only `through` those primitives.

        By default, go back through everything but `stop_gradient`.
        """

        def passes(step: Step) -> bool:
            return step.name != "stop_gradient" if through is None else step.name in through

        upstream = self._graph.upstream_of(variables, passes) & self._graph.producer.keys()
        return [*{self._graph.producer[each] for each in upstream}]

    def _moves(self, variables: Iterable[Any]) -> bool:
        """Tell whether some variable varies with the point, and some variable with a parameter."""
        return not (self._varying.isdisjoint(variables) or self._moving.isdisjoint(variables))

    def _only_seems_to_jump(self, step: Step) -> bool:
        return _is_seam(step, self._bodies[step], self._users) or is_known_to_be_continuous(step)

    def _compared_members(self, step: Step) -> list[list[Any]]:
        """Return the operands for each of a step's guards, splitting `min(a, b) > c` by member.

        The guards a - c and b - c are smooth, whereas min(a, b) - c has a kink, and may mix units.
        """

        def members(variable: Any) -> list[Any]:
            producer = self._graph.producer.get(variable)
            if producer is None or variable.aval.size > 1 or producer.name not in _PICKS_A_MEMBER:
                return [variable]
            return [member for operand in producer.operands for member in members(operand)]

        if step.name not in known.COMPARISONS or step.results[0].aval.size != 1:
            return [step.operands]
        pairs = [[*pair] for pair in itertools.product(*map(members, step.operands))]
        count = sum(left.aval.size * right.aval.size for left, right in pairs)
        are_both_arrays = any(min(left.aval.size, right.aval.size) > 1 for left, right in pairs)
        return [step.operands] if count > _MOST_MEMBERS or are_both_arrays else pairs


def _with_rules(rules: dict[str, Rule], steps: Iterable[Step]) -> Iterator[tuple[Step, Rule]]:
    return ((step, rules[step.name]) for step in steps if step.name in rules)


def _is_square(step: Step) -> bool:
    is_self_product = step.name == "mul" and step.operands[0] is step.operands[1]
    return is_self_product or step.name in ("square", "integer_pow")


# Running a program so that it returns the guards of its jumps too.


def run_with_guards(jumps: Jumps, body: Body, arguments: Sequence[Any]) -> tuple[list[Any], Guards]:
    """Evaluate the `body`, and return its results with the guards of all followed steps."""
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
        if step.name == "scan":
            results, inner = _scan(jumps, step, operands)
        elif step.name == "cond":
            results, inner = _cond(jumps, step, operands)
        else:  # The results come from the step itself, which keeps its custom rule.
            results, inner = step(operands), run_with_guards(jumps, step.bodies[0], operands)[1]
        guards.append(inner)
        return results

    return body.evaluate(arguments, take), Guards.join(guards)


def _scan(jumps: Jumps, step: Step, operands: list[Any]) -> tuple[list[Any], Guards]:
    first, carried = scan_sizes(step)

    def one_pass(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results, guards = run_with_guards(jumps, step.bodies[0], [*operands[:first], *carry, *row])
        return results[:carried], (results[carried:], guards)

    start, rows = operands[first : first + carried], operands[first + carried :]
    last, stacked = lax.scan(one_pass, start, rows, step.params["length"], step.params["reverse"])
    return [*last, *stacked[0]], Guards.of(*stacked[1])


def _cond(jumps: Jumps, step: Step, operands: list[Any]) -> tuple[list[Any], Guards]:
    """Return the guards of every branch, with NaN for the branches that are not taken."""
    run = functools.partial(run_with_guards, jumps)
    branches = [jax.jit(functools.partial(run, each, operands[1:])) for each in step.bodies]
    shapes = [jax.eval_shape(each)[1] for each in branches]

    def padded(number: int) -> tuple[list[Any], Guards]:
        parts = jax.tree.map(lambda each: jnp.full(each.shape, jnp.nan, float), shapes)
        results, parts[number] = branches[number]()
        return results, Guards.join(parts)

    return lax.switch(operands[0], [functools.partial(padded, n) for n in range(len(branches))])
