"""The rule for stopping early."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arguments import MAX_BUDGET, whole_number
from .._model.outputs import Layout
from .._numerics.arrays import namespace
from .._numerics.error_bars import Estimate, interval_factor

CHECKS_TO_STOP = 2
_NEAR = 4  # The factor by which the estimate before the last may miss the tolerance.


class Tolerance(NamedTuple):
    relative: Float[Array, "1 outputs"]
    absolute: Float[Array, "1 outputs"]
    partner: Int[Array, " outputs"]
    """The index of the other part of a complex output, or -1 for a real output."""
    min_evaluations: Int[Array, ""]

    def check(
        self,
        estimate: Estimate,
        varies: Bool[Array, " outputs"],
        passed: int | Int[Array, ""],
        evaluations: Int[Array, ""],
        least_dof: int,
    ) -> Int[Array, ""]:
        """Return 2 if the run may stop, else 1 if the next estimate may stop it, else 0.

        `passed` is the answer for the estimate before. Stopping at the first small error bar would
        favour those that are small by luck, so that estimate must have come near the tolerance. No
        check passes while every sample is equal. An error bar with under `least_dof` degrees of
        freedom rests on a few points, so it must beat the tolerance by the factor `_NEAR`.
        """
        half_width, allowed = self._half_width_and_allowed(estimate)
        near = varies.any() & (half_width <= _NEAR * allowed).all()
        has_few_dof = (least_dof * estimate.inverse_dof > 1).reshape(half_width.shape)
        cautious_width = namespace(half_width).where(has_few_dof, _NEAR * half_width, half_width)
        is_met = (cautious_width <= allowed).all()
        may_stop = (passed > 0) & (evaluations >= self.min_evaluations)
        return near.astype(np.int32) * (1 + (may_stop & is_met))

    def shortfall(self, estimate: Estimate) -> Float[Array, ""]:
        """Return the largest ratio of an interval's half-width to what the tolerance allows."""
        half_width, allowed = self._half_width_and_allowed(estimate)
        return namespace(half_width).where(half_width > 0, half_width / allowed, 0).max()

    def of_one_of_two(self) -> "Tolerance":
        """Return the tolerance for each of two independent terms, whose sum must meet this one."""
        return self._replace(relative=self.relative / 2**0.5, absolute=self.absolute / 2**0.5)

    def _half_width_and_allowed(self, estimate: Estimate) -> tuple[Array, Array]:
        half_width = self._magnitude(interval_factor(0.95, estimate.inverse_dof) * estimate.stderr)
        return half_width, self.absolute + self.relative * self._magnitude(estimate.mean)

    def _magnitude(self, parts: Float[Array, " outputs"]) -> Float[Array, "copies outputs"]:
        parts = parts.reshape(-1, len(self.partner))  # A central difference has several copies.
        xp = namespace(parts, self.partner)
        return xp.hypot(parts, xp.where(self.partner[None] < 0, 0, parts[:, self.partner]))


def check_tolerances(rtol: PyTree, atol: PyTree) -> None:
    for name, given in (("rtol", rtol), ("atol", atol)):
        for value in jax.tree.leaves(given):
            if isinstance(value, jax.core.Tracer):
                continue
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array >= 0)):
                raise ValueError(f"`{name}` must be a finite number from 0 up, not {value!r}.")


def read_min_evaluations(min_evaluations: Any, budget: int) -> int:
    least = whole_number("`min_evaluations`", min_evaluations, 0, MAX_BUDGET)
    if least > budget:
        raise ValueError(f"`min_evaluations` is over the budget of {budget:,}. Raise `budget`.")
    return least


def make_tolerance(
    rtol: PyTree, atol: PyTree, min_evaluations: int, layout: Layout
) -> Tolerance | None:
    if rtol is None and atol is None:
        return None
    try:
        relative, absolute = (layout.spread(0 if each is None else each) for each in (rtol, atol))
    except ValueError as error:
        raise ValueError(
            "`rtol` and `atol` must each be one number, or have the shape of the model's output."
        ) from error
    partner = jnp.asarray(layout.partners())
    return Tolerance(relative[None], absolute[None], partner, jnp.int32(min_evaluations))
