"""The steps around a round's evaluations, for JAX models and studies alike."""

import functools

from jaxtyping import Array, Int

from .._arguments import Key
from .._quadrature.control_variate import Draw, from_kept
from .._quadrature.design import Batch, Design
from .._quadrature.estimate import conclude
from .._quadrature.rule import Rule
from .method import Round, RuleMethod, State


def lay_out(method: RuleMethod, state: State, round_: Round) -> tuple[Design, Batch]:
    """Decide where the round's points go."""
    design = state.rule.design if round_.step is None else method.design(state, round_)
    return state.rule.next_batch(design, round_.end, round_.probes)


def learn(method: RuleMethod, state: State, round_: Round) -> State:
    return state._replace(control=method.control(state, round_)) if round_.trains else state


def estimate(state: State, key: Key, is_kept_whole: bool) -> State:
    draw = points_of(state.rule, key, is_kept_whole)
    return state._replace(finding=conclude(state.rule, state.control, draw))


def points_of(rule: Rule, key: Key, is_kept_whole: bool) -> Draw:
    return from_kept(rule) if is_kept_whole else functools.partial(rule.node, key)


def numbers_of(round_: Round) -> tuple[int, ...]:
    """These fields are data, so that rounds share their compiled code."""
    return round_.end, round_.budget, int(round_.probes), int(round_.concludes)


def with_numbers(form: Round, numbers: Int[Array, " numbers"]) -> Round:
    end, budget, probes, concludes = numbers[:4]
    return form._replace(end=end, budget=budget, probes=probes > 0, concludes=concludes > 0)


def opening_form(round_: Round) -> Round:
    """Keep what `lay_out` is compiled for."""
    return Round(None, None, round_.step)


def closing_form(round_: Round) -> Round:
    """Keep what `learn` is compiled for."""
    return Round(None, None, trains=round_.trains)
