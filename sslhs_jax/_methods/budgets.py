"""Sizes that schedules share."""

import itertools
from collections.abc import Iterator

from .method import Problem

MIN_BUDGET = 16

_FIRST_CHECK = 64  # An error bar from fewer points is too rough to stop a run.


def check_budgets(name: str, budgets: tuple[int, ...]) -> None:
    if budgets[0] < MIN_BUDGET:
        raise ValueError(
            f"{name} needs at least {MIN_BUDGET} evaluations. "
            f"Raise `budget` to {MIN_BUDGET}, or use `sj.LatinHypercube()`."
        )


def checkpoints(problem: Problem, per_doubling: int) -> Iterator[tuple[int, int]]:
    """Yield each total of evaluations at which a run brings an estimate, with its budget then."""
    ladder = [
        _FIRST_CHECK * (4 + step) // 4 << k for k in range(26) for step in range(per_doubling)
    ]
    for before, budget in itertools.pairwise((0, *problem.budgets)):
        if problem.may_stop:
            yield from ((end, budget) for end in ladder if 1.1 * before < end < budget / 1.1)
        yield budget, budget


def rounded_up(size: int, bits: int = 1) -> int:
    """Return the next number that has at most so many leading binary digits."""
    unit = 1 << max(size.bit_length() - bits, 0)
    return -(-size // unit) * unit
