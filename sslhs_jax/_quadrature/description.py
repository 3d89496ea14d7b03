"""What runs have learned, in a line."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from .control_variate import MAX_FOLDS, ControlVariate
from .design import Design


def describe_learning(design: Design, control: ControlVariate | None) -> str:
    """Take those of one run, or those of many stacked, as NumPy arrays."""
    parts = []

    def in_runs(runs: Bool[Any, "*runs"]) -> str:
        return "" if runs.all() else f" in {runs.sum():,} of the runs"

    if control is not None and (is_used := control.surrogates.blend.any((-3, -2, -1))).any():
        fits = jax.tree.map(lambda field: np.asarray(field)[is_used][:, 0], control.surrogates)
        process, polynomial = fits.blend.sum((0, 2))
        kind = "a Gaussian process" if process > polynomial else "a polynomial"
        left = np.median(np.where(fits.blend.any(1), fits.unexplained, 0).max(-1))
        parts.append(f"{kind} that leaves {left:.0e} of the variance{in_runs(is_used)}")
    if (is_rotated := design.reflections.any((-2, -1))).any():
        parts.append(f"a rotation of the inputs{in_runs(is_rotated)}")
    if (
        is_split := design.spread.any((-2, -1)) | ((design.allocation > 0).sum(-1) > MAX_FOLDS)
    ).any():
        strata = np.median(np.asarray((design.allocation > 0).sum(-1))[is_split])
        parts.append(f"{strata:.0f} strata{in_runs(is_split)}")
    line = f"Learned: {'; '.join(parts) or 'plain Sobol nets serve best'}."
    if control is not None and np.any(control.is_in_sample):
        line += (
            "\nNote: one fit saw every point, so the mean is biased. Averaging runs keeps the bias."
        )
    return line
