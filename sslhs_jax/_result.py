"""The result of an estimate."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PyTree

from ._estimates import Estimate
from ._method import Plan
from ._outputs import Layout
from ._printing import format_result
from ._run import Run
from ._status import Diagnosis, Status
from ._strata import Strata
from ._student import interval_factor


class Levels(eqx.Module):
    """The sequence of estimators. The level is the first axis after any replications.

    Attributes:
        mean: Each level's own estimate.
        variance: The estimated variance of that estimate.
        weight: Its weight in the result. All outputs share the weights.
    """

    mean: PyTree[Inexact[Array, "..."]]
    variance: PyTree[Float[Array, "..."]]
    weight: Float[Array, "*replications levels"]


class Result(eqx.Module):
    """An estimate of the mean: an immutable pytree, made by `sj.estimate`.

    With `replications`, every array has a leading axis over them.

    Attributes:
        mean: The estimate, in the shape of the model's output.
        stderr: Its standard error, in the same shape.
        evaluations: The model evaluations that went into it.
        status: How the run ended, as a value of `sj.Status`.
        levels: The estimators that were combined.
        strata: The last level's strata, in the unit cube.
    """

    mean: PyTree[Inexact[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    evaluations: Int[Array, "*replications"]
    status: Int[Array, "*replications"]
    levels: Levels
    strata: Strata
    _inverse_dof: PyTree[Float[Array, "..."]]
    _plan: Plan[Any, Any] = eqx.field(static=True)

    def interval(self, confidence: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return `(low, high)`: a Student's t interval for each output.

        For a complex output they are opposite corners of a square around the mean.

        >>> low, high = sj.estimate(jnp.prod, 2, key=0, budget=1_000).interval(0.9999)
        >>> bool(low < 0.25 < high)
        True
        """

        def half_width(mean: Array, stderr: Array, inverse_dof: Array) -> Array:
            reach = interval_factor(confidence, inverse_dof) * stderr
            return jax.lax.complex(reach, reach) if jnp.iscomplexobj(mean) else reach

        reach = jax.tree.map(half_width, self.mean, self.stderr, self._inverse_dof)
        return jax.tree.map(jnp.subtract, self.mean, reach), jax.tree.map(jnp.add, self.mean, reach)

    def __repr__(self) -> str:
        fields = (self.mean, self.stderr, self.evaluations, self.status)
        # Transformations fill pytrees with tracers, shapes and placeholders.
        if self.status is not None and all(
            eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer)
            for leaf in jax.tree.leaves(fields)
        ):
            return format_result(*fields, self._plan.describe())
        return eqx.tree_pformat(self)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def assemble(
    plan: Plan[Any, Any], layout: Layout, replicated: bool, runs: Run
) -> tuple[Result, Diagnosis]:
    """Turn stacked runs into the result. Unless `replicated`, drop their axis of length one."""

    def conclude(run: Run) -> tuple[Result, Diagnosis]:
        varies = run.tally.least < run.tally.greatest
        conclusion = plan.conclude(run.state, varies)
        status = jnp.select(
            [run.failed, ~varies.any(), conclusion.zero_variance_level],
            [int(Status.NON_FINITE), int(Status.ALL_EQUAL), int(Status.ZERO_VARIANCE_LEVEL)],
            int(Status.OK),
        )

        def unless_failed(estimate: Estimate) -> Estimate:
            return jax.tree.map(lambda field: jnp.where(run.failed, jnp.nan, field), estimate)

        estimate, levels = unless_failed(conclusion.estimate), unless_failed(conclusion.levels)
        result = Result(
            mean=layout.unflatten(estimate.mean),
            stderr=layout.unflatten(estimate.stderr, jnp.hypot),
            evaluations=run.tally.evaluations,
            status=status.astype(jnp.int32),
            levels=Levels(
                layout.unflatten(levels.mean),
                layout.unflatten(levels.stderr**2, jnp.add),
                conclusion.weights,
            ),
            strata=conclusion.strata,
            _inverse_dof=layout.unflatten(estimate.inverse_dof, jnp.maximum),
            _plan=plan,
        )
        tally, collapsed = run.tally, conclusion.zero_variance_level & ~run.failed
        return result, Diagnosis(tally.evaluations, tally.failures, tally.failing_point, collapsed)

    return jax.vmap(conclude)(runs) if replicated else conclude(jax.tree.map(lambda a: a[0], runs))
