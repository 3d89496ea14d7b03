"""A run that spends nothing on learning: all its points go where an earlier result shows."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np

from .._arguments import Key
from .._engine.learning import Context, Problem, Round
from .._quadrature.control_variate import ControlVariate, fit_again
from .._quadrature.design import Design
from .._quadrature.record import EarlierFit
from .._quadrature.rule import Rule
from . import candidates
from .nets import NetMethod, check_budgets, checkpoints


class Reuse(NetMethod):
    """The method behind `reuse=result`. Its fields are part of the saved format."""

    origin: str = eqx.field(static=True)
    max_rounds: int | None = eqx.field(static=True, default=None)

    def schedule(self, problem: Problem) -> Iterator[Round]:
        check_budgets("`reuse`", problem.budgets)
        problem = problem._replace(may_stop=problem.may_stop and self.max_rounds is None)
        nets = candidates.most_strata(problem.budgets[0])
        least = min(2 * candidates.LEAST_NET * nets, problem.budgets[0])
        ends = [each for each in checkpoints(problem, per_doubling=2) if each[0] >= least]
        for number, (end, budget) in enumerate(ends):
            yield Round(end, budget, None if number else "grow", nets, concludes=True)

    def start(self, key: Key, context: Context, outputs: int) -> Rule:
        """A study of an earlier release holds no fit, so its prior sample stands in for one."""
        rule = super().start(key, context, outputs)
        assert rule.prior is not None
        if rule.prior.fit or not self.has_surrogate:
            return rule
        fit = EarlierFit(rule.prior.sample, np.full(outputs, 1.0 - rule.prior.is_split))
        return rule._replace(prior=rule.prior._replace(fit=fit))

    def design(self, rule: Rule, round_: Round, shortfall: float) -> Design:
        """Keep the earlier choice of strata or none, and its rotation. Size them anew."""
        assert rule.prior is not None
        most = min(round_.end // candidates.LEAST_NET, round_.nets) if rule.prior.is_split else 1
        sketch, rotation = rule.pilot.sketch(), rule.prior.reflections
        design = candidates.grown(rule, sketch, rotation, round_.budget, most).design
        return design if design.is_split else Design.whole_cube(rule.dim, 1, design.axes[0])

    def control(self, rule: Rule) -> ControlVariate | None:
        assert rule.prior is not None
        return rule.prior.fit and fit_again(rule, rule.prior.fit)

    @property
    def has_surrogate(self) -> bool:
        return self.origin == "Auto"

    @property
    def name(self) -> str:
        return f"a design of {self.origin}"

    @property
    def source(self) -> str:
        return self.origin
