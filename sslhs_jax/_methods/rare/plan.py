"""Sizes the rule of a probability."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arguments import Key
from ..._engine.plan import Briefing, Conclusion
from ..._inputs import Inputs
from ..._inputs.tails import rounded_tails
from ..._learners.boundary import Quantiles, normal_quantiles, tabulate
from ..._learners.search import Search
from ..._quadrature.estimate import Finding
from ..._quadrature.failure import importance_factors
from ..._quadrature.failure_record import FailureFlags, FailureRecord
from ..._quadrature.importance import ImportanceRule
from ..._quadrature.record import Index, Record
from ..budgets import rounded_up
from ..method import Round
from ..scheduled_plan import ScheduledPlan
from .schedule import MAX_SURROGATE_DIM, MAX_THINNED, MAX_TRAINING, Step

_MOST_COMPONENTS = 32
_LEARNING_COST = 16  # Of a training point, over that of a point in a sum.


class State(NamedTuple):
    rule: ImportanceRule
    finding: Finding
    """That of all the blocks so far. It `is_contradicted` if its error bar is in doubt."""
    shortfall: Float[Array, ""]
    quantiles: Quantiles
    rounded_tails: Float[Array, "2 dim"]
    control: None = None

    @property
    def dim(self) -> int:
        return self.rounded_tails.shape[1]


@dataclasses.dataclass(frozen=True)
class RarePlan(ScheduledPlan):
    is_probability = True

    @property
    def _step(self) -> Step:
        return self.rounds[-1].step or Step(True, 0)  # type: ignore[return-value]

    @property
    def _searched(self) -> list[int]:
        """The ends of the rounds whose own values lead the search."""
        return [each.end for each in self.rounds if self._step.follows_model and not each.concludes]

    @property
    def _training(self) -> int:
        """It need not hold the last round. Without a surrogate, only a plot reads it."""
        if not self._step.most_pool:
            return MAX_TRAINING * MAX_SURROGATE_DIM // max(self.dim, MAX_SURROGATE_DIM)
        return min(rounded_up(self.rounds[-2].end, bits=2), MAX_TRAINING)

    def _no_search(self) -> Search:
        searched = max(self._searched, default=0)
        components = 8 if 0 < searched < 1_024 else 16
        is_large = searched >= 6_000 or self.rounds[-1].step is None
        return Search.start(self.dim, _MOST_COMPONENTS if is_large else components)

    def sizes(self, round_: Round) -> tuple[int, int]:
        searched = max(self._searched, default=0) * _LEARNING_COST
        return searched + _LEARNING_COST * self._training * bool(self._step.most_pool), 1

    def examine(self, view: Inputs) -> tuple[Quantiles, Float[Array, "2 dim"]]:
        quantiles = tabulate(view, hasty=True) if self._step.most_pool else normal_quantiles(0)
        return quantiles, rounded_tails(view, hasty=True)

    def init(self, outputs: int, briefing: Briefing = Briefing()) -> State:
        search, has_surrogate = self._no_search(), self._step.most_pool > 0
        if briefing.earlier is not None:
            search = jax.tree.unflatten(jax.tree.structure(search), briefing.earlier)
        sizes = (later.end - each.end for each, later in itertools.pairwise(self.rounds))
        thinned = max((size for size in sizes if has_surrogate and size <= MAX_THINNED), default=1)
        rule = ImportanceRule.empty(
            search, thinned, self._training, max(self._searched, default=0), len(self._searched)
        )
        blank = normal_quantiles(self.dim * has_surrogate), jnp.zeros((2, self.dim))
        shortfall = jnp.full((), jnp.inf, float)
        return State(rule, Finding.blank(1), shortfall, *(briefing.of_inputs or blank))

    def take_over(self, earlier: Record) -> list[Array]:
        """The boundary may have moved, so no component stays narrower across it than the inputs."""
        assert isinstance(earlier, FailureRecord)
        search = earlier.search
        mixture = search.mixture._replace(along=jnp.maximum(search.mixture.along, 0.9))
        trees = self._no_search(), search._replace(mixture=mixture)
        pairs = zip(*map(jax.tree.leaves, trees), strict=True)
        return [room.at[: len(new)].set(new) if new.ndim else new for room, new in pairs]

    def freeze(self, state: State, key: Key, rounds: Index, conclusion: Conclusion) -> Record:
        rule, search = state.rule, state.rule.design.search
        is_shaky = state.finding.is_contradicted[0]
        return FailureRecord(
            self.method.name,
            self.method.source,
            key,
            search.mixture.strata(),
            search,
            rule.design_point,
            importance_factors(rule),
            rule.training,
            FailureFlags(rule.failures == 0, rule.failures == rule.spent, is_shaky),
            self.evaluations,
        )
