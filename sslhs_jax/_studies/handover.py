"""A study of `sj.Auto` or `reuse` that a release of format 2 began.

It is replayed for as long as its file holds what was learned. Where it would have to learn again,
its values become the prior of today's `sj.Auto`, which spends what is left.
"""

from typing import Any

import jax
import numpy as np

from .._engine.learning import Context
from .._engine.outcome import Outcome
from .._inputs import Inputs
from .._methods import Auto
from .._numerics.error_bars import Estimate, weighted_sum
from .._quadrature.estimate import CheckedEstimate
from .known_runs import prior_from
from .ledger import Ledger
from .records import RecordedRun
from .setup import Setup

_POOLING_POWER = 3  # The weights that an extended study had in format 2.


class _Successor(RecordedRun):
    before: tuple[Any, Outcome] | None
    """The replayed run at its latest estimate, which stands until this one has its own."""
    ended_budget: int
    """The largest budget that the replayed run had finished, or 0."""

    def latest(self) -> tuple[Any, Outcome] | None:
        return super().latest() if self._has_estimate else self.before

    def _pooled(self, checked: CheckedEstimate) -> CheckedEstimate:
        if not self.ended_budget:
            return checked
        assert self.before is not None
        sizes = (
            np.array([self.ended_budget, self.spent - self.ended_budget], float) ** _POOLING_POWER
        )
        both = Estimate(*np.stack([self.before[1].conclusion.estimate, checked.estimate], 1))
        return checked._replace(estimate=weighted_sum(both, sizes / sizes.sum()))


def successor_of(
    replay: Any, setup: Setup, inputs: Inputs, ledger: Ledger, replication: int
) -> RecordedRun:
    spent, stride = replay.spent, setup.replications or 1
    ids = range(replication, spent * stride, stride)
    values = ledger.values(ids)
    prior = prior_from(inputs, ledger.points(ids, setup.dim), values)
    budgets = tuple(budget - spent for budget in setup.budgets if budget > spent)
    known, may_stop = prior.sample.size, setup.tolerance is not None
    plan = Auto(**setup.settings)._plan(setup.dim, budgets, may_stop=may_stop, known=known)
    key, arrays = np.array(setup.key, np.uint32), jax.device_get(jax.tree.leaves(prior))
    run = _Successor(
        plan, key, replication, Context.of(plan, inputs, arrays), values.shape[1], ledger
    )
    run.tally, run.before = run.tally._replace(evaluations=spent), replay.latest()
    run.ended_budget = max((budget for budget in setup.budgets if budget <= spent), default=0)
    return run
