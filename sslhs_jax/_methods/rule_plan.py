"""Sizes the rule of a mean."""

import dataclasses
import functools

import jax.numpy as jnp

from .._arguments import Key
from .._engine.plan import Briefing, Conclusion
from .._inputs import Inputs
from .._learners.basis import Basis, basis_for
from .._learners.surrogate import MAX_SAMPLES
from .._quadrature.control_variate import MAX_FOLDS, ControlVariate
from .._quadrature.estimate import Finding
from .._quadrature.prior import Prior
from .._quadrature.record import Index
from .._quadrature.rule import ROW, Capacity, Rule
from .._quadrature.rule_record import RuleRecord, slimmed
from .budgets import rounded_up
from .method import Problem, Round, RuleMethod, State
from .scheduled_plan import ScheduledPlan

MAX_KEPT = 8_192
"""Of a block's points. Quantiles and indices read these."""
MAX_PILOT = 32_768


@dataclasses.dataclass(frozen=True)
class RulePlan(ScheduledPlan):
    known: int
    rare_event_dof = 12

    @staticmethod
    def of(method: RuleMethod, problem: Problem) -> "RulePlan":
        rounds = tuple(method.schedule(problem))
        return RulePlan(problem.dim, method, rounds, problem.may_stop, problem.known)

    @functools.cached_property
    def capacity(self) -> Capacity:
        """Sizes are rounded up, so that nearby budgets share their compiled code."""
        starts = [0, *(each.end for each in self.rounds)]
        pilot = max(start for start, each in zip(starts, self.rounds, strict=False) if each.step)
        nets = max(each.nets for each in self.rounds)
        nets = nets if nets <= MAX_FOLDS else rounded_up(nets)
        kept = min(rounded_up(self.evaluations), max(MAX_KEPT, ROW * nets))
        return Capacity(nets, kept, min(rounded_up(self.known + pilot), max(MAX_PILOT, self.known)))

    @property
    def is_kept_whole(self) -> bool:
        return self.evaluations <= self.capacity.kept

    @functools.cached_property
    def fit_capacities(self) -> tuple[int, ...]:
        return tuple(sorted({each.trains for each in self.rounds} - {0}))

    @property
    def _has_control(self) -> bool:
        return bool(self.fit_capacities) or self.method.source == "Auto"

    def sizes(self, round_: Round) -> tuple[int, int]:
        return self.capacity.pilot, self.capacity.kept

    def examine(self, view: Inputs) -> Basis | None:
        return basis_for(view, hasty=True) if self._has_control else None

    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        prior = Prior.from_arrays(briefing.earlier, outputs) if briefing.earlier else None
        rule = Rule.empty(self.dim, outputs, self.capacity, prior and prior.sample)
        control = prior.control if prior else None
        if self.fit_capacities or (control is None and self._has_control):
            basis = Basis.blank(self.dim) if briefing.of_inputs is None else briefing.of_inputs
            control = ControlVariate.blank(basis, outputs, self.fit_capacities or (1,))
        if prior:
            design = rule.design._replace(reflections=prior.reflections)
            rule = rule._replace(design=design)
        was_split = prior.is_split if prior else jnp.array(False)
        return State(rule, control, Finding.blank(outputs), jnp.full((), jnp.inf, float), was_split)

    def freeze(self, state: State, key: Key, rounds: Index, conclusion: Conclusion) -> RuleRecord:
        return RuleRecord(
            self.method.name,
            self.method.source,
            key,
            state.rule.design.strata,
            slimmed(state.rule, keeps_pilot=bool(self.fit_capacities)),
            state.control,
            state.finding.is_contradicted,
            most_points=self.evaluations,
            most_trained=min(rounded_up(self.known + self.evaluations, bits=2), MAX_SAMPLES),
            is_kept_whole=self.is_kept_whole,
            is_fitted_here=bool(self.fit_capacities),
        )
