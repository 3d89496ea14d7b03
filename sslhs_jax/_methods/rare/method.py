"""The method behind `sj.probability`: fit the boundary, move the mixture, and thin its pool."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arguments import Key
from ..._engine.plan import Plan
from ..._learners.boundary import Boundary, fit_boundary
from ..._learners.mixture import Scores
from ..._learners.planes import Prediction
from ..._learners.search import Search, search_on, unaccounted_for, with_a_close_look
from ..._quadrature.estimate import Finding
from ..._quadrature.failure import conclude_failure
from ..._quadrature.importance import ImportanceRule, Proposal, Selection
from ..._quadrature.thinning import thin
from ..._sampling.sample import Sample
from ..._workarounds.batching import only_if
from ..base import read_max_rounds
from ..method import Problem, Round, RuleMethod
from .plan import RarePlan, State
from .schedule import LEARNING_POOL, MAX_THINNED, Step, pool_size, schedule

MAX_DIM = 1_000

_GUIDING_POINTS = 1_024  # At which the search reads the surrogate, in each of its steps.
_STEPS_BEFORE_A_BLOCK = 3
_OWN_POINT_WEIGHT = 0.15  # Evaluated points crowd at the boundary, so each counts for little.


class Probability(RuleMethod):
    """Its fields are part of the saved format."""

    max_rounds: int | None = eqx.field(static=True, converter=read_max_rounds, default=None)
    reuses: bool = eqx.field(static=True, default=False)

    def schedule(self, problem: Problem) -> Iterable[Round]:
        if problem.dim > MAX_DIM:
            raise ValueError(
                f"A probability takes up to {MAX_DIM:,} inputs, and there are {problem.dim:,}. "
                "Combine some, or estimate the mean of the indicator with `sj.Adaptive()`."
            )
        return schedule(problem, self.max_rounds, self.reuses)

    def design(self, state: State, round_: Round) -> Proposal:  # type: ignore[override]
        """Take a step of the search on the limit state's own values, until a round has counted."""
        rule, step = state.rule, round_.step
        design = rule.design._replace(stream=rule.spent)
        if not (isinstance(step, Step) and step.follows_model):
            return design

        def follow(rule: ImportanceRule) -> Search:
            pilot, before = rule.pilot, rule.design.search
            size = len(pilot.tried) // len(pilot.sizes)
            return search_on(
                before,
                pilot.sample,
                pilot.log_weights,
                pilot.tried,
                rule.rounds,
                size,
                round_.concludes,
            )

        return design._replace(search=only_if(rule.weight == 0, follow, rule, design.search))

    def lay_out(self, state: State, round_: Round, key: Key) -> tuple[Proposal, Selection]:  # type: ignore[override]
        rule, step, design = state.rule, round_.step, self.design(state, round_)
        size = round_.end - rule.spent
        whole = Selection.of_all(size, round_.concludes, len(rule.batch.places), state.dim)
        if not (isinstance(step, Step) and step.most_pool):
            return design, whole

        def with_a_surrogate(design: Proposal) -> tuple[Proposal, Selection]:
            boundary = fit_boundary(rule.training, state.quantiles, design.hyperparameters)
            design = design._replace(hyperparameters=boundary.hyperparameters)
            if not step.follows_model:
                design = _guided(design, boundary, rule, key, round_.concludes)
            sign = jnp.where(design.search.is_flipped, -1, 1)

            def predict(scores: Scores) -> Prediction:
                mean, deviation = boundary.predict(scores)
                return sign * mean, deviation

            is_hit = rule.training.mask & design.search.is_hit(rule.training.values[0])
            heaviest_hit = design.weights(rule.training.points).max(where=is_hit, initial=0)
            blank = whole._replace(pool=jnp.where(round_.concludes, pool_size(size), LEARNING_POOL))
            return design, thin(design, key, predict, heaviest_hit, blank, step.most_pool)

        is_thinned = (size <= MAX_THINNED) & (round_.concludes | (not step.follows_model))
        return only_if(is_thinned, with_a_surrogate, design, (design, whole))

    def conclude(self, state: State, key: Key, is_kept_whole: bool) -> Finding:  # type: ignore[override]
        return conclude_failure(state.rule, state.finding.estimate, state.rounded_tails)

    @property
    def name(self) -> str:
        return "probability"

    @property
    def source(self) -> str:
        return "probability"

    def _plan(
        self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False, known: int = 0
    ) -> Plan[Any]:
        return RarePlan(dim, self, tuple(self.schedule(Problem(dim, budgets, may_stop))), may_stop)


def _guided(
    design: Proposal, boundary: Boundary, rule: ImportanceRule, key: Key, counts: Bool[Array, ""]
) -> Proposal:
    """Let the search read the surrogate, which costs nothing, beside the true values."""
    seen, places = rule.training, jnp.arange(_GUIDING_POINTS, dtype=jnp.int32)
    steps = jnp.where(counts, _STEPS_BEFORE_A_BLOCK, 1) + (rule.rounds == 1).astype(jnp.int32)

    def step(number: Array, search: Search) -> Search:
        proposal = design._replace(search=search, stream=-1 - number - 8 * rule.rounds)
        scores = jnp.concatenate([seen.points, proposal.draw(key, places)[0]])
        margins: Float[Array, " samples"] = boundary.predict(scores)[0]
        own = jnp.where(seen.values[0] > 0, 1, -1) * (jnp.abs(margins[: len(seen.mask)]) + 1e-30)
        counted = jnp.append(_OWN_POINT_WEIGHT * seen.weights, jnp.ones(_GUIDING_POINTS))
        log_weights = jnp.log(counted / _GUIDING_POINTS) - search.mixture.log_ratio(scores)
        sample = Sample(scores, margins.at[: len(own)].set(own)[None], counted)
        untried, is_last = jnp.zeros(len(scores), jnp.int32), counts & (number == steps - 1)
        return search_on(
            search, sample, log_weights, untried, rule.rounds + number, _GUIDING_POINTS, is_last
        )

    search = lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32), step, design.search)
    unaccounted = unaccounted_for(search, seen, boundary.clearances)
    search = search._replace(unaccounted=unaccounted)
    looking = with_a_close_look(search, seen, boundary.clearances, boundary.is_scarce)
    return design._replace(search=jax.tree.map(partial(jnp.where, counts), search, looking))
