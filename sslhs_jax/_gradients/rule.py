"""What every derivative rule shares, and the hook by which JAX reaches one."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.job import Job
from .._engine.run import Outcome
from .._inputs.base import Inputs, InScores, Product
from .._inputs.reading import may_have_gaps
from .._model.integrand import Integrand
from .._tracing.program import with_derivative_rules
from .._workarounds.custom_rules import Directions, derivative, moved_leaves, zeros_tied_to
from .diagnostics import Diagnostics, with_warnings

Derivatives = Float[Array, "replications outputs"]


class Sources(NamedTuple):
    """The indices of the integrand's differentiated leaves, grouped by their estimator."""

    scored: tuple[int, ...]
    """Parameters of discrete inputs. Their pathwise derivative is 0, so they use the score."""
    smooth: tuple[int, ...]
    """All the others, which use the pathwise derivative and the flow."""
    with_gaps: tuple[int, ...]
    """The `smooth` parameters of inputs whose quantile function may jump."""

    @staticmethod
    def of(integrand: Integrand, indices: tuple[int, ...]) -> "Sources":
        view = integrand.inputs
        inputs = view.inputs if isinstance(view, InScores) else view
        groups = inputs.groups if isinstance(inputs, Product) else (inputs,)
        # The inputs' leaves come first among the integrand's, so they have the same indices.
        owners = [group for group in groups for _ in jax.tree.leaves(group)]
        moved = {index: owners[index] for index in indices if index < len(owners)}
        scored = tuple(
            index
            for index, group in moved.items()
            if any(group.is_discrete) and _has_a_score(view, index)
        )
        smooth = tuple(index for index in indices if index not in scored)
        with_gaps = (index for index in smooth if index in moved and may_have_gaps(moved[index]))
        return Sources(scored, smooth, tuple(with_gaps))


def _has_a_score(inputs: Inputs, index: int) -> bool:
    """Tell whether the inputs' log density has a derivative in the leaf at `index`."""

    def score(tangent: Array, zeros: Float[Array, " dim"]) -> Array:
        return derivative(lambda moved: moved.density_shift(zeros, zeros), inputs, {index: tangent})

    try:
        jax.eval_shape(score, jax.tree.leaves(inputs)[index], jnp.zeros(inputs.dim))
    except ValueError:
        return False
    return True


# The custom JVP, through which JAX's transformations reach a derivative rule.


class Gradient(eqx.Module):
    """A user's choice of how `result.mean` is differentiated."""

    @abc.abstractmethod
    def _derivative(
        self, job: Job, runs: Outcome, directions: Directions
    ) -> tuple[Derivatives, Diagnostics]:
        """Return the derivative along `directions`, which are tangents of the job's integrand."""

    def _tangent(
        self, job: Job, runs: Outcome, directions: Directions, callbacks: bool
    ) -> Derivatives:
        """Return the derivative as JAX gets it, and issue its warnings."""
        along = functools.partial(self._derivative, job, runs)
        return with_warnings(along, directions, runs.counters.failed, callbacks)

    def _with_args(self, args: Any, job: Job) -> "Gradient":
        """Return the rule for a job whose model was traced with these `args`."""
        return self


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def zero_with_derivative(
    gradient: Gradient, callbacks: bool, job: Job, runs: Outcome
) -> Derivatives:
    """Return zeros, whose derivatives are those of the means of the finished `runs`.

    The caller adds them to the means. `callbacks` allows warnings through host callbacks.
    """
    sources = job.integrand, runs.conclusion.estimate.mean
    return zeros_tied_to(sources, (job.replications, job.integrand.outputs))


@functools.partial(zero_with_derivative.defjvp, symbolic_zeros=True)
def _jvp(
    gradient: Gradient, callbacks: bool, primals: tuple[Job, Outcome], tangents: Any
) -> tuple[Derivatives, Derivatives]:
    job, runs = primals
    zeros = zero_with_derivative(gradient, callbacks, job, runs)
    directions = moved_leaves(tangents[0].integrand)
    if not directions:
        return zeros, jnp.zeros_like(zeros)
    return zeros, gradient._tangent(with_derivative_rules(job), runs, directions, callbacks)
