"""A run that spends nothing on learning: all its points go where an earlier result shows."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp

from ..._quadrature.design import Design
from ..budgets import check_budgets, checkpoints
from ..method import Problem, Round, RuleMethod, State
from . import candidates
from .schedule import net_capacity

_LEAST_NET = 4


class Reuse(RuleMethod):
    """The method behind `reuse=result`. Its fields are part of the saved format."""

    origin: str = eqx.field(static=True)
    max_rounds: int | None = eqx.field(static=True, default=None)

    def schedule(self, problem: Problem) -> Iterator[Round]:
        check_budgets("`reuse`", problem.budgets)
        problem = problem._replace(may_stop=problem.may_stop and self.max_rounds is None)
        nets = net_capacity(problem.budgets[0])
        least = min(2 * _LEAST_NET * nets, problem.budgets[0])
        ends = [each for each in checkpoints(problem, per_doubling=2) if each[0] >= least]
        for number, (end, budget) in enumerate(ends):
            yield Round(end, budget, None if number else "grow", nets, concludes=True)

    def design(self, state: State, round_: Round) -> Design:
        """Keep the earlier choice of strata or none, and its rotation. Size them anew."""
        prior, capacity = state.rule.pilot, len(state.rule.room)
        rotation, points = state.rule.design.reflections, round_.budget.astype(float)
        most = jnp.where(state.prior_is_split, round_.end // _LEAST_NET, 1)
        split = candidates.grown(prior.sketch(), rotation, points, most, capacity).design
        whole = Design.whole_cube(prior.points.shape[1], capacity, 1, split.axes[0])
        return candidates.either(split.is_split, split, whole)

    @property
    def name(self) -> str:
        return f"a design of {self.origin}"

    @property
    def source(self) -> str:
        return self.origin
