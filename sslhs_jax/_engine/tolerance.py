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
_NEAR = 4  # How far above the tolerance the estimate before the last may be.


class Tolerance(NamedTuple):
    relative: Float[Array, "1 outputs"]
    absolute: Float[Array, "1 outputs"]
    partner: Int[Array, " outputs"]
    """The other part of a complex output, or -1."""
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

        Stopping at the first small error bar would favour those that are small by luck. So the
        estimate before must have come near. While every sample is equal, nothing counts. An error
        bar with under `least_dof` degrees of freedom rests on a few points, and must have room.
        """
        reach, allowed = self._reach_and_allowed(estimate)
        near = varies.any() & (reach <= _NEAR * allowed).all()
        is_shaky = (least_dof * estimate.inverse_dof > 1).reshape(reach.shape)
        is_met = (namespace(reach).where(is_shaky, _NEAR * reach, reach) <= allowed).all()
        may_stop = (passed > 0) & (evaluations >= self.min_evaluations)
        return near.astype(np.int32) * (1 + (may_stop & is_met))

    def shortfall(self, estimate: Estimate) -> Float[Array, ""]:
        """Return the most by which an interval is too wide, as a factor."""
        reach, allowed = self._reach_and_allowed(estimate)
        return namespace(reach).where(reach > 0, reach / allowed, 0).max()

    def of_one_of_two(self) -> "Tolerance":
        """Return that of each of two independent parts, whose sum is to meet this one."""
        return self._replace(relative=self.relative / 2**0.5, absolute=self.absolute / 2**0.5)

    def _reach_and_allowed(self, estimate: Estimate) -> tuple[Array, Array]:
        reach = self._magnitude(interval_factor(0.95, estimate.inverse_dof) * estimate.stderr)
        return reach, self.absolute + self.relative * self._magnitude(estimate.mean)

    def _magnitude(self, parts: Float[Array, " outputs"]) -> Float[Array, "copies outputs"]:
        parts = parts.reshape(-1, len(self.partner))  # A central difference has several copies.
        xp = namespace(parts, self.partner)
        return xp.hypot(parts, xp.where(self.partner[None] < 0, 0, parts[:, self.partner]))


def check_tolerances(rtol: PyTree, atol: PyTree) -> None:
    for name, given in (("rtol", rtol), ("atol", atol)):
        for value in jax.tree.leaves(given):
            if not isinstance(value, jax.core.Tracer) and not _is_tolerance(value):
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


def _is_tolerance(value: Any) -> bool:
    value = np.asarray(value)
    return value.dtype.kind in "iuf" and bool(np.all(np.isfinite(value) & (value >= 0)))
