"""How a probability's budget is divided. Nothing here depends on the limit state's values."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..method import Problem, Round

MIN_BUDGET = 64
MAX_TRAINING = 384
"""Of the surrogate, whose time grows as the cube of this."""
MAX_SURROGATE_DIM = 40
"""In more inputs, those points tell it too little."""
MAX_THINNED = 2**16
"""A larger round is evaluated whole, since predicting its pool would take longer than it saves."""
LEARNING_POOL = 2_048

_LEAST_EXTENSION = 16
_LEAST_TO_FOLLOW_THE_MODEL = 2_048  # From here, the search finds more without the surrogate.
_LEARNING_SHARE, _FIRST_SHARE, _LEARNING_ROUNDS = 3 / 4, 1 / 3, 9
_MOST_SEARCHED = 12_288
_STOPPING_BUDGETS = {10: 256, MAX_SURROGATE_DIM: 512}
_STOPPING_BUDGET = 8_192
"""A run that may stop learns as one of such a budget does, by its most inputs."""
_LEAST_PLAIN_BLOCK = 768


class Step(NamedTuple):
    """What happens before each round but the first."""

    follows_model: bool
    """Whether the search reads the limit state's own values, or else the surrogate's."""
    most_pool: int
    """With 0, there is no surrogate."""


def schedule(problem: Problem, max_rounds: int | None, reuses: bool) -> Iterator[Round]:
    """Yield the rounds that learn, and then those that count, each of which is a block."""
    _check(problem.budgets)
    size, stops = problem.budgets[0], problem.may_stop and max_rounds is None
    if stops:
        usual = (budget for dim, budget in _STOPPING_BUDGETS.items() if problem.dim <= dim)
        size = min(size, next(usual, _STOPPING_BUDGET))
    has_surrogate = problem.dim <= MAX_SURROGATE_DIM
    follows_model = size >= _LEAST_TO_FOLLOW_THE_MODEL or not has_surrogate
    most = 0 if reuses else (max_rounds or _LEARNING_ROUNDS + 1) - 1
    learning = (_searching if follows_model else _learning)(size, most) if most else []

    spent = learning[-1] if learning else 0
    least = _LEAST_PLAIN_BLOCK if follows_model or not learning else size - spent
    blocks = [spent]
    for budget in problem.budgets:
        blocks += _blocks(blocks[-1], budget, least) if stops else [budget]
    thinned = [b - a for a, b in itertools.pairwise(blocks) if b - a <= MAX_THINNED]
    pool = max((_pool_size((each - 1).bit_length(), min) for each in thinned), default=0)
    pool = max(pool, LEARNING_POOL * (not follows_model)) * has_surrogate
    step = Step(follows_model, pool) if learning else None
    for number, end in enumerate([*learning, *blocks[1:]]):
        yield Round(end, end, step if number else None, concludes=end > spent)


def pool_size(size: Any) -> Any:
    """Return the pool of a round that counts. Its points cost no evaluations, only time."""
    return _pool_size(jnp.ceil(jnp.log2(size.astype(float)) - 1e-6).astype(jnp.int32), jnp.minimum)


def _pool_size(bits: Any, minimum: Any) -> Any:
    return 1 << minimum(12 + bits // 3, 17)


def _check(budgets: tuple[int, ...]) -> None:
    for before, budget in itertools.pairwise((0, *budgets)):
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


def _blocks(spent: int, budget: int, least: int) -> list[int]:
    """Double the blocks, so that a tolerance is checked along the way."""
    ends = []
    while budget - spent >= 2 * least:
        spent, least = spent + least, 2 * least
        ends.append(spent)
    return [*ends, budget]
