"""What runs have learned, in a line."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from .lesson import Lesson


def describe_lessons(
    lesson: Lesson, cells: Int[np.ndarray, "*runs nets"], is_split: Bool[np.ndarray, "*runs"]
) -> str:
    """Take one run's lesson and design, or those of many stacked, as NumPy arrays."""
    subtracts = lesson.subtracts.any(-1)
    is_rotated = (lesson.mirrors != 0).any((-2, -1))
    terms = (lesson.polynomial.coefficients != 0).any(-1).sum(-1)
    left = np.where(lesson.subtracts, lesson.residual**2, 0).max(-1)
    strata = (cells > 0).sum(-1)

    def typical(numbers: Any, runs: Any) -> float:
        return float(np.median(np.asarray(numbers)[runs]))

    def in_runs(runs: Any) -> str:
        return "" if runs.all() else f" in {runs.sum():,} of the runs"

    parts = []
    if subtracts.any():
        parts.append(
            f"a polynomial of {typical(terms, subtracts):.0f} terms that leaves "
            f"{typical(left, subtracts):.0e} of the variance{in_runs(subtracts)}"
        )
    if is_rotated.any():
        parts.append(f"a rotation of the inputs{in_runs(is_rotated)}")
    if is_split.any():
        parts.append(f"{typical(strata, is_split):.0f} strata{in_runs(is_split)}")
    return f"Learned: {'; '.join(parts) or 'plain Sobol nets serve best'}."
