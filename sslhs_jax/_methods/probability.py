"""The method behind `sj.probability`: adaptive importance sampling with a surrogate.

docs/methods/probability.md describes the method. Learning rounds move a mixture of normals toward
the failure regions, and counted rounds then make the estimate. A round may be thinned: it draws a
large pool from the mixture, and evaluates a random subset that favours points of which the
surrogate is unsure. `Probability.lay_out` prepares one round. The functions that build the
schedule, which does not depend on the values, come last.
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

_MAX_SURROGATE_DIM = 40  # In more inputs, the training points tell a surrogate too little.
_MAX_THINNED = 2**16  # Predicting the pool of a larger round would cost more time than it saves.
_LEARNING_POOL = 2_048  # Points in the pool of a learning round.
_GUIDING_POINTS = 1_024  # Points at which each step of the search evaluates the surrogate.
_STEPS_BEFORE_COUNTING = 3  # Steps of that search before a counted round.
_EVALUATED_POINT_WEIGHT = 0.15  # Small, because evaluated points crowd at the boundary.

_MIN_EXTENSION = 16
# From this budget, the search finds more regions on the limit state than on the surrogate.
_MIN_BUDGET_TO_FOLLOW_MODEL = 2_048
# Most of a small budget learns, since a counted round only corrects a surrogate, and a region that
# was never found cannot be corrected. The first round alone looks in every direction.
_LEARNING_FRACTION, _FIRST_ROUND_FRACTION, _LEARNING_ROUNDS = 3 / 4, 1 / 3, 9
_MAX_SEARCH_POINTS = 12_288  # Each step of the search reads them all, so this limits its time.
_STOPPING_BUDGETS = {10: 256, _MAX_SURROGATE_DIM: 512, MAX_DIM: 8_192}
"""A run with a tolerance learns as if its budget were at most this, by its number of inputs."""
_MIN_COUNTED_ROUND = 768  # Without a surrogate, the error bar of fewer is too rough to stop a run.


class ProbabilityStep(NamedTuple):
    """How a round learns from the values before it. A round without a step keeps the mixture."""

    follows_model: bool
    """Whether the search reads the limit state's own values, or else the surrogate's."""
    has_surrogate: bool


class Probability(LearningMethod):
    """The settings of `sj.probability`. The fields are part of the saved format."""

    max_rounds: int | None = eqx.field(static=True, converter=read_max_rounds, default=None)
    reuses: bool = eqx.field(static=True, default=False)
    is_probability = True

    def tabulate(self, view: Inputs) -> Float[Any, "knots dim"]:
        return tabulate(view, np.r_[KNOTS, STALL_SCORES])

    def start(self, key: Key, context: Context, outputs: int) -> ImportanceRule:
        at_knots, at_stalls = np.split(context.quantiles, [len(KNOTS)])
        dim, search = at_knots.shape[1], Search.start(at_knots.shape[1])
        if context.prior and self.reuses:
            # Read from both ends, since older files hold two more arrays in the middle.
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
        rule, step, is_counted = state, round_.step, round_.concludes
        search, size = rule.batch.search, round_.end - rule.spent
        batch = ImportanceBatch(search, rule.batch.hyperparameters, rule.spent, size, is_counted)
        if not isinstance(step, ProbabilityStep):
            return batch
        # The search reads only learning rounds, so it ends at the first counted round.
        if step.follows_model and not rule.weight:
            pilot = rule.pilot
            evidence = pilot.sample, pilot.log_weights, pilot.tried
            number, last_size = max(rule.rounds, 1), rule.batch.size or size
            search = search_on(search, *evidence, number, last_size, is_last=is_counted)
        if not step.has_surrogate or size > _MAX_THINNED or (step.follows_model and not is_counted):
            return batch._replace(search=search)

        boundary = fit_boundary(rule.training, rule.quantiles, batch.hyperparameters)
        if not step.follows_model:
            search = _search_on_surrogate(search, boundary, rule, is_counted)
        batch = batch._replace(search=search, hyperparameters=boundary.positions)
        hits = rule.training.points[search.is_hit(rule.training.values[0])]
        heaviest_hit = search.mixture.weights(hits).max(initial=0)
        pool = _pool_size(size) if is_counted else _LEARNING_POOL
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
        """Yield the learning rounds, and then the counted ones, each of which makes an estimate."""
        _check(problem)
        size, stops = problem.budgets[0], problem.may_stop and self.max_rounds is None
        if stops:
            size = min(size, *(n for dim, n in _STOPPING_BUDGETS.items() if problem.dim <= dim))
        has_surrogate = problem.dim <= _MAX_SURROGATE_DIM
        follows_model = size >= _MIN_BUDGET_TO_FOLLOW_MODEL or not has_surrogate
        learning_rounds = 0 if self.reuses else (self.max_rounds or _LEARNING_ROUNDS + 1) - 1
        round_ends = _search_round_ends if follows_model else _surrogate_round_ends
        ends = round_ends(size, learning_rounds) if learning_rounds else []

        learned = max(ends, default=0)
        step = ProbabilityStep(follows_model, has_surrogate) if ends or problem.known else None
        first_size = _MIN_COUNTED_ROUND if follows_model or not learned else size - learned
        for budget in problem.budgets:
            ends += (
                _doubling_round_ends(max(ends, default=0), budget, first_size)
                if stops
                else [budget]
            )
        for number, end in enumerate(ends):
            # A first learning round has no step, and so is a wide sample, even if the user brought
            # runs: those lie in the bulk of the inputs.
            yield Round(end, end, step if number or not learned else None, concludes=end > learned)


def _search_on_surrogate(
    search: Search, boundary: Boundary, rule: ImportanceRule, is_counted: bool
) -> Search:
    """Move the mixture by the surrogate's predictions, which are free, and the true values."""
    seen, indices = rule.training, np.arange(_GUIDING_POINTS)
    # An evaluated point keeps its true sign, and takes its magnitude from the surrogate.
    magnitudes = abs(boundary.predict(seen.points)[0]) + 1e-30
    seen_margins = np.where(seen.values[0] > 0, magnitudes, -magnitudes)
    weights = np.r_[np.full(seen.size, _EVALUATED_POINT_WEIGHT), np.ones(_GUIDING_POINTS)]
    untried = np.zeros(len(weights), int)

    steps = (_STEPS_BEFORE_COUNTING if is_counted else 1) + (rule.rounds <= 1)
    for step in range(steps):
        # The streams are negative, so they differ from those of the evaluated points.
        drawn, _ = search.mixture.draw(rule.key, -1 - step - 8 * rule.rounds, indices)
        scores = np.concatenate([seen.points, drawn])
        sample = Sample(scores, np.r_[seen_margins, boundary.predict(drawn)[0]][None], weights)
        log_weights = np.log(weights / _GUIDING_POINTS) - search.mixture.log_ratio(scores)
        number, is_last = max(rule.rounds, 1) + step, is_counted and step == steps - 1
        search = search_on(search, sample, log_weights, untried, number, _GUIDING_POINTS, is_last)

    left_out = boundary.standardised_margins
    search = search._replace(unaccounted=unaccounted_for(search, seen, left_out))
    return search if is_counted else with_a_close_look(search, seen, left_out, boundary.is_scarce)


def _pool_size(size: int) -> int:
    """Size a counted round's pool at about 4,096 size^(1/3). A pool costs time, not evaluations."""
    return 1 << min(12 + (size - 1).bit_length() // 3, 17)


def _check(problem: Problem) -> None:
    if problem.dim > MAX_DIM:
        raise ValueError(
            f"A probability takes up to {MAX_DIM:,} inputs, and there are {problem.dim:,}. "
            "Combine some, or estimate the mean of the indicator with `sj.Adaptive()`."
        )
    for before, budget in itertools.pairwise((0, *problem.budgets)):
        if budget - before < (least := _MIN_EXTENSION if before else MIN_BUDGET):
            raise ValueError(
                f"A probability needs at least {least}{' more' * (before > 0)} evaluations. "
                f"Raise `budget` to {before + least:,}."
            )


def _surrogate_round_ends(budget: int, max_rounds: int) -> list[int]:
    """Return the evaluations after each round that trains the surrogate.

    A wide first round takes at least a third of them, and the later rounds share the rest equally.
    """
    total = min(int(_LEARNING_FRACTION * budget), MAX_TRAINING)
    later = min(_LEARNING_ROUNDS, max_rounds) - 1
    first = int(total * max(_FIRST_ROUND_FRACTION, 1 / (later + 1)))
    return [first + (total - first) * number // max(later, 1) for number in range(later + 1)]


def _search_round_ends(budget: int, max_rounds: int) -> list[int]:
    """Return the evaluations after each round of a search on the limit state itself.

    Equal rounds share half of a small budget, or 3/8 of a large one, up to a limit.
    """
    total = min(budget // 2 if budget < 4_096 else 3 * budget // 8, _MAX_SEARCH_POINTS)
    rounds = 4 if total < 256 else 5 if total < 1_024 else 6 if total < 6_000 else 8
    rounds = min(rounds, max_rounds)
    return [total * number // rounds for number in range(1, rounds + 1)]


def _doubling_round_ends(spent: int, budget: int, size: int) -> list[int]:
    """Return the ends of rounds that double from `size`, so that a tolerance is checked often."""
    ends = []
    while budget - spent >= 2 * size:
        spent, size = spent + size, 2 * size
        ends.append(spent)
    return [*ends, budget]
