"""A study of `sj.Auto` or `reuse` that a release of format 2 began.

It is replayed for as long as its file holds what was learned. Where it would have to learn again,
its values become the prior of today's `sj.Auto`, which spends what is left.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.outcome import Outcome
from .._engine.plan import Briefing, Pause, Plan
from .._engine.run import Run
from .._inputs import Inputs
from .._legacy.mixed import as_mixed
from .._methods import Auto
from .._numerics.error_bars import Estimate, weighted_sum
from .._quadrature.estimate import Finding
from .known_runs import prior_from
from .ledger import Ledger
from .rule_walk import RuleWalk
from .setup import Setup
from .walk import Walk, outcomes_of

_POOLING_POWER = 3  # The weights that an extended study had in format 2.


class _MustLearn(Exception):
    pass


class _Replay(Walk):
    def _learn(self, pause: Pause[Any]) -> None:
        ledger, place = self._ledger, (self._replication, self._number)
        if place not in ledger.lessons:
            if (
                self._next_ids(self._run, 1)[0] not in ledger.entries
                or (*place[:1], 0, "design") in ledger.records
            ):
                raise _MustLearn
            # Some files number their last lesson otherwise. The points after it are still checked.
            own = [each for each in ledger.lessons if each[0] == self._replication]
            ledger.lessons[place] = ledger.lessons[max(own)] if own else b""
        super()._learn(pause)


class _Successor(RuleWalk):
    earlier: tuple[Estimate, int] | None = None
    """The estimate of the budgets that had ended, and their total."""

    def pooled(self, finding: Finding) -> Finding:
        if self.earlier is None:
            return finding
        estimate, total = self.earlier
        sizes = np.array([total, self._first + self._spent - total], float) ** _POOLING_POWER
        both = jax.tree.map(lambda *each: jnp.stack(each), estimate, finding.estimate)
        return finding._replace(estimate=weighted_sum(both, jnp.asarray(sizes / sizes.sum())))


class Handover:
    def __init__(self, setup: Setup, inputs: Inputs, ledger: Ledger, replication: int) -> None:
        self._arguments = setup, inputs, ledger, replication
        self._replay = _Replay(*self._arguments)
        self._successor: _Successor | None = None

    @property
    def done(self) -> bool:
        return (self._successor or self._replay).done

    @property
    def concluded(self) -> tuple[Plan[Any], Run] | None:
        return self._successor.concluded if self._has_news else self._replay.concluded  # type: ignore[union-attr]

    @property
    def _has_news(self) -> bool:
        return self._successor is not None and self._successor.has_concluded

    def advance(self) -> None:
        if self._successor is None:
            try:
                return self._replay.advance()
            except _MustLearn:
                self._successor = self._take_over()
        return self._successor.advance()

    def _take_over(self) -> _Successor:
        setup, inputs, ledger, replication = self._arguments
        spent, stride = int(self._replay._run.tally.evaluations), setup.replications or 1
        ids = range(replication, spent * stride, stride)
        prior = prior_from(inputs, ledger.points(ids, setup.dim), ledger.values(ids))
        budgets = tuple(budget - spent for budget in setup.budgets if budget > spent)
        known, may_stop = len(prior.sample.weights), setup.tolerance is not None
        plan = Auto(**setup.settings)._plan(setup.dim, budgets, may_stop=may_stop, known=known)
        briefing = Briefing(plan.examine(inputs), [leaf[None] for leaf in jax.tree.leaves(prior)])
        successor = _Successor(*self._arguments, (plan, briefing, spent))
        if ended := [budget for budget in setup.budgets if budget <= spent]:
            old_plan, run = self._replay.concluded  # type: ignore[misc]
            run = jax.tree.map(jnp.asarray, run)
            successor.earlier = (
                old_plan.conclude(run.state, run.rounds, run.varies).estimate,
                ended[-1],
            )
        return successor


def joined(stages: list[tuple[Plan[Any], Run]], inputs: Inputs) -> Outcome:
    """Join replications that were handed over at different rounds, or not at all."""
    outcomes = [as_mixed(outcomes_of(plan, [run]), inputs) for plan, run in stages]

    def stacked(*fields: Any) -> np.ndarray:
        shape = np.max([each.shape for each in fields], axis=0).astype(int)
        padded = (np.pad(each, [(0, n) for n in shape - each.shape]) for each in fields)
        return np.concatenate(list(padded))

    return jax.tree.map(stacked, *outcomes)
