"""The method behind `reuse=result`: an earlier result serves as the pilot, so all points count."""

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
    """`origin` names the earlier result's method. The fields are part of the saved format."""

    origin: str = eqx.field(static=True)
    max_rounds: int | None = eqx.field(static=True, default=None)

    def schedule(self, problem: Problem) -> Iterator[Round]:
        check_budgets("`reuse`", problem.budgets)
        problem = problem._replace(may_stop=problem.may_stop and self.max_rounds is None)
        nets = candidates.max_strata(problem.budgets[0])
        min_points = min(2 * candidates.MIN_NET * nets, problem.budgets[0])
        ends = [each for each in checkpoints(problem, per_doubling=2) if each[0] >= min_points]
        for number, (end, budget) in enumerate(ends):
            yield Round(end, budget, None if number else "grow", nets, concludes=True)

    def start(self, key: Key, context: Context, outputs: int) -> Rule:
        """If the prior has no fit, as in a study from an earlier release, fit its sample."""
        rule = super().start(key, context, outputs)
        assert rule.prior is not None
        if rule.prior.fit or not self.has_surrogate:
            return rule
        fit = EarlierFit(rule.prior.sample, np.full(outputs, 1.0 - rule.prior.is_split))
        return rule._replace(prior=rule.prior._replace(fit=fit))

    def design(self, rule: Rule, round_: Round, shortfall: float) -> Design:
        """Grow strata for this budget, in the earlier rotation, if the earlier run had strata."""
        assert rule.prior is not None
        most = min(round_.end // candidates.MIN_NET, round_.nets) if rule.prior.is_split else 1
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
