"""The method behind `sj.probability`: fit the boundary, move the mixture, and thin its pool.

docs/methods/probability.md describes it. `Probability.lay_out` is one round. The schedule, which
ignores the values, comes last.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._arguments import Key
from .._engine.learning import Context, LearningMethod, LearningPlan, Problem, Replication, Round
from .._inputs import Inputs
from .._inputs.mapping import tabulate
from .._inputs.precision import STALL_SCORES, rounded_tails
from .._learners.boundary import (
    KNOTS,
    Boundary,
    first_positions,
    fit_boundary,
    standardised_quantiles,
)
from .._learners.search import MAX_COMPONENTS, Search, search_on, unaccounted_for, with_a_close_look
from .._quadrature.estimate import CheckedEstimate
from .._quadrature.failure import (
    Density,
    DesignPoint,
    FailureFlags,
    FailureRecord,
    conclude_failure,
    importance_factors,
    thin,
)
from .._quadrature.importance import MAX_TRAINING, ImportanceBatch, ImportanceRule
from .._quadrature.record import Prior
from .._sampling.mixture import WIDE, Mixture
from .._sampling.sample import Sample
from .request import read_max_rounds

MAX_DIM = 1_000
MIN_BUDGET = 64

_MAX_SURROGATE_DIM = 40  # In more inputs, its training points tell it too little.
_MAX_THINNED = 2**16  # A larger round's pool would take longer to predict than it saves.
_LEARNING_POOL = 2_048
_GUIDING_POINTS = 1_024  # At which the search reads the surrogate, in each of its steps.
_STEPS_BEFORE_A_BLOCK = 3
_OWN_POINT_WEIGHT = 0.15  # Evaluated points crowd at the boundary, so each counts for little.

_LEAST_EXTENSION = 16
_LEAST_TO_FOLLOW_THE_MODEL = 2_048  # From here, the search finds more without the surrogate.
_LEARNING_SHARE, _FIRST_SHARE, _LEARNING_ROUNDS = 3 / 4, 1 / 3, 9
_MOST_SEARCHED = 12_288
_STOPPING_BUDGETS = {10: 256, _MAX_SURROGATE_DIM: 512, MAX_DIM: 8_192}
"""A run that may stop learns as one of such a budget does, by its most inputs."""
_LEAST_PLAIN_BLOCK = 768


class Step(NamedTuple):
    """What happens before each round but the first."""

    follows_model: bool
    """Whether the search reads the limit state's own values, or else the surrogate's."""
    has_surrogate: bool


class Probability(LearningMethod):
    """Its fields are part of the saved format."""

    max_rounds: int | None = eqx.field(static=True, converter=read_max_rounds, default=None)
    reuses: bool = eqx.field(static=True, default=False)
    is_probability = True

    def tabulate(self, view: Inputs) -> Float[Any, "knots dim"]:
        return tabulate(view, np.r_[KNOTS, STALL_SCORES])

    def start(self, key: Key, context: Context, outputs: int) -> ImportanceRule:
        at_knots, at_stalls = np.split(context.quantiles, [len(KNOTS)])
        dim, search = at_knots.shape[1], Search.start(at_knots.shape[1])
        if (
            context.prior and self.reuses
        ):  # An earlier release stores two more arrays between these.
            (*mixture,), (is_flipped, unaccounted) = context.prior[:5], context.prior[-2:]
            search = search._replace(
                mixture=Mixture(*(each.astype(float) for each in mixture)),
                born=np.zeros(len(mixture[0]) - WIDE, int),
                is_flipped=bool(is_flipped),
                unaccounted=float(unaccounted),
            )
        batch = ImportanceBatch(search, first_positions(dim), stream=0, size=0, counts=False)
        tables = standardised_quantiles(at_knots), rounded_tails(at_stalls)
        rule = ImportanceRule.empty(key, at_knots.dtype, *tables, batch)
        if self.reuses or not context.prior:
            return rule
        known = Prior.from_arrays(context.prior, 1).sample.unpadded()
        return rule.with_known(known._replace(points=ndtri(known.points)))

    def lay_out(self, state: ImportanceRule, round_: Round, shortfall: float) -> ImportanceBatch:
        rule, step, counts = state, round_.step, round_.concludes
        search, size = rule.batch.search, round_.end - rule.spent
        batch = ImportanceBatch(search, rule.batch.hyperparameters, rule.spent, size, counts)
        if not isinstance(step, Step):
            return batch
        if step.follows_model and not rule.weight:
            pilot = rule.pilot
            evidence = pilot.sample, pilot.log_weights, pilot.tried
            number, last_size = max(rule.rounds, 1), rule.batch.size or size
            search = search_on(search, *evidence, number, last_size, is_last=counts)
        if not step.has_surrogate or size > _MAX_THINNED or (step.follows_model and not counts):
            return batch._replace(search=search)

        boundary = fit_boundary(rule.training, rule.quantiles, batch.hyperparameters)
        if not step.follows_model:
            search = _guided(search, boundary, rule, counts)
        batch = batch._replace(search=search, hyperparameters=boundary.positions)
        hits = rule.training.points[search.is_hit(rule.training.values[0])]
        heaviest_hit = search.mixture.weights(hits).max(initial=0)
        pool = _pool_size(size) if counts else _LEARNING_POOL
        return batch._replace(selection=thin(batch, pool, rule.key, boundary.predict, heaviest_hit))

    def conclude(
        self, state: ImportanceRule, previous: CheckedEstimate, shortfall: float
    ) -> CheckedEstimate:
        return conclude_failure(state, previous.estimate)

    def read_batch(self, arrays: dict[str, np.ndarray]) -> ImportanceBatch:
        return ImportanceBatch.from_arrays(arrays)

    def record(self, plan: LearningPlan, run: Replication) -> FailureRecord:
        rule: ImportanceRule = run.state
        search, point = rule.batch.search, DesignPoint(np.inf, np.zeros(plan.dim))
        if rule.design_point is not None:
            point = DesignPoint(np.linalg.norm(rule.design_point), rule.design_point)
        mixture = search.mixture.padded(WIDE + MAX_COMPONENTS)
        # Only a plot reads the training points, and in many inputs it does with fewer.
        shown = MAX_TRAINING * _MAX_SURROGATE_DIM // max(plan.dim, _MAX_SURROGATE_DIM)
        is_shaky = run.checked.is_contradicted[0]
        return FailureRecord(
            "probability",
            "probability",
            rule.key,
            mixture.strata(),
            Density(mixture, search.is_flipped, search.unaccounted),
            point,
            importance_factors(rule),
            rule.training.first(shown).padded(shown),
            FailureFlags(rule.failures == 0, rule.failures == rule.spent, is_shaky),
            plan.evaluations,
        )

    def schedule(self, problem: Problem) -> Iterator[Round]:
        """Yield the rounds that learn, and then those that count, each of which is a block."""
        _check(problem)
        size, stops = problem.budgets[0], problem.may_stop and self.max_rounds is None
        if stops:
            size = min(size, *(n for dim, n in _STOPPING_BUDGETS.items() if problem.dim <= dim))
        has_surrogate = problem.dim <= _MAX_SURROGATE_DIM
        follows_model = size >= _LEAST_TO_FOLLOW_THE_MODEL or not has_surrogate
        most = 0 if self.reuses else (self.max_rounds or _LEARNING_ROUNDS + 1) - 1
        ends = (_searching if follows_model else _learning)(size, most) if most else []

        learned = max(ends, default=0)
        step = Step(follows_model, has_surrogate) if ends or problem.known else None
        least = _LEAST_PLAIN_BLOCK if follows_model or not learned else size - learned
        for budget in problem.budgets:
            ends += _doubling(max(ends, default=0), budget, least) if stops else [budget]
        for number, end in enumerate(ends):
            # Known runs lie in the bulk, so a first round that learns is still a wide one.
            yield Round(end, end, step if number or not learned else None, concludes=end > learned)


def _guided(search: Search, boundary: Boundary, rule: ImportanceRule, counts: bool) -> Search:
    """Let the search read the surrogate, which costs nothing, beside the true values."""
    seen, places = rule.training, np.arange(_GUIDING_POINTS)
    # The true values keep their signs, and take the surrogate's units.
    sizes = abs(boundary.predict(seen.points)[0]) + 1e-30
    seen_margins = np.where(seen.values[0] > 0, sizes, -sizes)
    counted = np.r_[np.full(seen.size, _OWN_POINT_WEIGHT), np.ones(_GUIDING_POINTS)]
    untried = np.zeros(len(counted), int)

    steps = (_STEPS_BEFORE_A_BLOCK if counts else 1) + (rule.rounds <= 1)
    for step in range(steps):
        drawn, _ = search.mixture.draw(rule.key, -1 - step - 8 * rule.rounds, places)
        scores = np.concatenate([seen.points, drawn])
        sample = Sample(scores, np.r_[seen_margins, boundary.predict(drawn)[0]][None], counted)
        log_weights = np.log(counted / _GUIDING_POINTS) - search.mixture.log_ratio(scores)
        number, is_last = max(rule.rounds, 1) + step, counts and step == steps - 1
        search = search_on(search, sample, log_weights, untried, number, _GUIDING_POINTS, is_last)

    left_out = boundary.standardised_margins
    search = search._replace(unaccounted=unaccounted_for(search, seen, left_out))
    return search if counts else with_a_close_look(search, seen, left_out, boundary.is_scarce)


def _pool_size(size: int) -> int:
    """Return the pool of a round that counts. Its points cost no evaluations, only time."""
    return 1 << min(12 + (size - 1).bit_length() // 3, 17)


def _check(problem: Problem) -> None:
    if problem.dim > MAX_DIM:
        raise ValueError(
            f"A probability takes up to {MAX_DIM:,} inputs, and there are {problem.dim:,}. "
            "Combine some, or estimate the mean of the indicator with `sj.Adaptive()`."
        )
    for before, budget in itertools.pairwise((0, *problem.budgets)):
        if budget - before < (least := _LEAST_EXTENSION if before else MIN_BUDGET):
            raise ValueError(
                f"A probability needs at least {least}{' more' * (before > 0)} evaluations. "
                f"Raise `budget` to {before + least:,}."
            )


def _learning(budget: int, most_rounds: int) -> list[int]:
    """A wide first round, and then small ones, each where the last left the surrogate in doubt."""
    total = min(int(_LEARNING_SHARE * budget), MAX_TRAINING)
    later = min(_LEARNING_ROUNDS, most_rounds) - 1
    first = int(total * max(_FIRST_SHARE, 1 / (later + 1)))
    return [first + (total - first) * number // max(later, 1) for number in range(later + 1)]


def _searching(budget: int, most_rounds: int) -> list[int]:
    """Give the search a half of a small budget, and 3/8 of a large one, up to a limit."""
    total = min(budget // 2 if budget < 4_096 else 3 * budget // 8, _MOST_SEARCHED)
    rounds = 4 if total < 256 else 5 if total < 1_024 else 6 if total < 6_000 else 8
    rounds = min(rounds, most_rounds)
    return [total * number // rounds for number in range(1, rounds + 1)]


def _doubling(spent: int, budget: int, least: int) -> list[int]:
    """Double the blocks, so that a tolerance is checked along the way."""
    ends = []
    while budget - spent >= 2 * least:
        spent, least = spent + least, 2 * least
        ends.append(spent)
    return [*ends, budget]
