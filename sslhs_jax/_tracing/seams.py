"""Comparisons whose two branches meet, as those of `jnp.where(x > 0, x, 0.01 * x)` do.

Such a seam is a kink and no jump, so a first derivative needs no search for it. The steps around
the comparison are worked out at its tie, once for each outcome, as numbers or else as formulas.
"""

import math
from typing import Any

import numpy as np

from .continuity import COMPARISONS, EQUALITIES
from .steps import Body, Step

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
