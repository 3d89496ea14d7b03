"""The base class of the methods that learn where to put Sobol nets, and may fit a surrogate."""

import abc
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._arguments import Key
from .._engine.learning import Context, LearningMethod, LearningPlan, Problem, Replication, Round
from .._inputs import Inputs
from .._inputs.mapping import with_steps
from .._learners.basis import RANKS, basis_for
from .._quadrature.control_variate import ControlVariate
from .._quadrature.design import Batch, Design
from .._quadrature.estimate import CheckedEstimate, conclude, deviation_of, steadied
from .._quadrature.record import Prior
from .._quadrature.rule import Block, Rule
from .._quadrature.rule_record import RuleRecord
from .._sampling.sample import Sample

MIN_BUDGET = 16

_FIRST_CHECK = 64  # Evaluations. An error bar from fewer is too rough to stop a run.


class NetMethod(LearningMethod):
    """A subclass gives a `schedule` of rounds, their `design`, and perhaps a `control` variate."""

    def tabulate(self, view: Inputs) -> Float[Any, "rows dim"]:
        return with_steps(view, RANKS)

    @abc.abstractmethod
    def design(self, rule: Rule, round_: Round, shortfall: float) -> Design:
        """Return a new design to start a new block, or `rule.block.design` to extend the block."""

    def control(self, rule: Rule) -> ControlVariate | None:
        """Fit the control variate. It must be a pure function of the rule."""
        return None

    @property
    def name(self) -> str:
        """The method's name in a printed result."""
        return type(self).__name__

    @property
    def source(self) -> str | None:
        """The name of the method whose design `reuse` can take over, or `None` if it cannot."""
        return None

    def start(self, key: Key, context: Context, outputs: int) -> Rule:
        quantiles, dim = context.quantiles, context.quantiles.shape[1]
        prior = Prior.from_arrays(context.prior, outputs) if context.prior else None
        basis, empty = basis_for(quantiles, context.is_dependent), Sample.empty(dim, outputs)
        block = Block.empty(Design.whole_cube(dim)._replace(stream=0), outputs)
        pilot = prior.sample.unpadded() if prior else empty
        return Rule(key, quantiles.dtype, quantiles, basis, block, pilot, empty, prior)

    def lay_out(self, state: Rule, round_: Round, shortfall: float) -> Batch:
        design = (
            state.block.design if round_.step is None else self.design(state, round_, shortfall)
        )
        return state.next_batch(design, round_.end, round_.probes)

    def read_batch(self, arrays: dict[str, np.ndarray]) -> Batch:
        return Batch.from_arrays(arrays)

    def conclude(self, state: Rule, previous: CheckedEstimate, shortfall: float) -> CheckedEstimate:
        checked = conclude(state, self.control(state))
        # The previous error bar steadies this one only if a tolerance was checked and the block is
        # the same. A block's stream is the number of evaluations at which it began.
        if np.isinf(shortfall) or state.block.design.stream == state.before:
            return checked
        since = deviation_of(state.block.sample), state.before, state.spent
        return checked._replace(estimate=steadied(checked.estimate, previous.estimate, *since))

    def record(self, plan: LearningPlan, run: Replication) -> RuleRecord:
        # The pilot is largest at the last round that may start a new block.
        starts = zip((0, *(each.end for each in plan.rounds)), plan.rounds, strict=False)
        most_pilot = plan.known + max(start for start, round_ in starts if round_.step)
        sizes = plan.evaluations, plan.most_nets, most_pilot
        return RuleRecord.of(self, run.state, run.checked, run.is_dependent, *sizes)


def check_budgets(name: str, budgets: tuple[int, ...]) -> None:
    if budgets[0] < MIN_BUDGET:
        raise ValueError(
            f"{name} needs at least {MIN_BUDGET} evaluations. "
            f"Raise `budget` to {MIN_BUDGET}, or use `sj.LatinHypercube()`."
        )


def checkpoints(problem: Problem, per_doubling: int) -> Iterator[tuple[int, int]]:
    """Yield `(evaluations, budget in force)` for each total at which a run makes an estimate.

    Each budget is a checkpoint. A run with a tolerance also has `per_doubling` checkpoints in each
    doubling, at 1, 1.25, ... times a power of two, except within 10% of a budget.
    """
    ladder = [
        _FIRST_CHECK * (4 + step) // 4 << k for k in range(26) for step in range(per_doubling)
    ]
    for before, budget in itertools.pairwise((0, *problem.budgets)):
        if problem.may_stop:
            yield from ((end, budget) for end in ladder if 1.1 * before < end < budget / 1.1)
        yield budget, budget
