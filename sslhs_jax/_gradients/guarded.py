"""An integrand that also returns its guards, as a function of the inputs' normal scores.

A guard is a number inside the model whose zero marks a jump, such as `a - b` for `a > b`. The guard
of a step such as `floor(x)` is `x`, and marks a jump at every integer.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs.base import InScores
from .._model.integrand import Integrand
from .._numerics.arrays import run_eps
from .._tracing.continuity import MAX_GUARDS
from .._tracing.jumps import Jumps, run_with_guards
from .._tracing.steps import inlined
from .._workarounds.staging import all_equations

Scores = Float[Array, " dim"]
Rows = Float[Array, "count dim"]

# Up to this many inputs, a finite difference in each costs about one reverse pass of a solver.
_FEW_INPUTS = 8


class Reading:
    """The static analysis of a traced integrand: its jumps, and how it can be differentiated.

    The program's arguments are the integrand's leaves and then the point. `run` takes them, and
    returns the outputs and the guards. `at_integers` marks the guards whose thresholds are the
    integers, which follow those whose threshold is 0.
    """

    def __init__(self, program: Any, moved: tuple[int, ...], with_kinks: bool) -> None:
        body, self.with_kinks = inlined(program), with_kinks
        self.jumps, self._arguments = Jumps(body, moved, with_kinks), program.in_avals
        self.run = jax.jit(functools.partial(run_with_guards, self.jumps, body))
        at_zero = at_integer = 0
        if self.jumps.followed:
            at_zero, at_integer = map(len, jax.eval_shape(self.run, self._arguments)[1])
        if at_zero + at_integer > MAX_GUARDS:
            self.jumps.unread += self.jumps.followed
            at_zero = at_integer = 0
        self.at_integers: Bool[np.ndarray, " guards"] = np.arange(at_zero + at_integer) >= at_zero
        self.step_names = {step.name for step in body.all_steps()}

    @functools.cached_property
    def has_forward_mode(self) -> bool:
        """A `custom_vjp` has no forward mode. Most solvers of differential equations use one."""
        if "custom_vjp_call" in self.step_names:
            return False
        return self._works(lambda f, point: jax.jvp(f, (point,), (point,)))

    @functools.cached_property
    def has_reverse_mode(self) -> bool:
        """A `while_loop` has no reverse mode, and a callback has neither mode."""
        return self._works(lambda f, point: jax.grad(lambda y: sum(map(jnp.sum, f(y)[1])))(point))

    def _works(self, differentiate: Callable[[Any, Array], Any]) -> bool:
        def attempt(*arguments: Array) -> Any:
            return differentiate(lambda point: self.run([*arguments[:-1], point]), arguments[-1])

        try:
            traced = jax.make_jaxpr(attempt)(*self._arguments)
        except (TypeError, ValueError, NotImplementedError):
            return False
        # Forward mode through a `custom_vjp` traces to `custom_lin`, and fails only when it runs.
        return not any(step.primitive.name == "custom_lin" for step in all_equations(traced.jaxpr))


def read(
    integrand: Integrand, indices: tuple[int, ...], with_kinks: bool = False, afresh: bool = False
) -> Reading:
    """Analyse the integrand, for a derivative in its leaves at `indices`.

    Equal programs share a cached reading, whose tracebacks may be another model's. A warning that
    names a line of code must ask for a reading `afresh`.
    """
    point = jax.ShapeDtypeStruct((integrand.inputs.dim,), jnp.result_type(float))
    moves_point = min(indices) < len(jax.tree.leaves(integrand.inputs))
    moved = (*indices, -1) if moves_point else indices
    if afresh:
        return Reading(jax.make_jaxpr(lambda *a: _at(*a))(integrand, point), moved, with_kinks)
    return _shared_reading(jax.jit(_at).trace(integrand, point).jaxpr, moved, with_kinks)


def _at(integrand: Integrand, point: Float[Array, " dim"]) -> Float[Array, " outputs"]:
    return integrand.at(point)


_shared_reading = functools.lru_cache(maxsize=64)(Reading)


class Guarded(eqx.Module):
    """An integrand with the guards that its leaves at `indices` move.

    As a pytree it has just the integrand's leaves, so the same indices serve both.
    """

    integrand: Integrand
    indices: tuple[int, ...] = eqx.field(static=True)
    reading: Reading = eqx.field(static=True)

    @staticmethod
    def of(integrand: Integrand, indices: tuple[int, ...], with_kinks: bool = False) -> "Guarded":
        reading = read(integrand, indices, with_kinks)
        return Guarded(jax.lax.stop_gradient(integrand), indices, reading)

    @property
    def is_free(self) -> Bool[np.ndarray, " dim"]:
        """Mark the continuous inputs. Lines move in these, and keep the discrete ones fixed."""
        return ~np.array(self.integrand.inputs.is_discrete)

    @property
    def count(self) -> int:
        """The number of guards, or 0 if there is no continuous input for a line to move in."""
        return len(self.reading.at_integers) * int(self.is_free.any())

    @property
    def costs(self) -> tuple[int, int]:
        """The model evaluations that one point costs in `probes`, and in `normals`."""
        per_normal = 1 + len(self.is_free) if self.has_normals_by_differences else 1
        return 1 if self.reading.has_forward_mode else 3, per_normal

    @property
    def has_normals_by_differences(self) -> bool:
        """A solver's reverse mode costs several solves, and takes far longer to compile."""
        is_small_solver = not self.reading.has_forward_mode and len(self.is_free) <= _FEW_INPUTS
        return is_small_solver or not self.reading.has_reverse_mode


@jax.jit
def _values_and_guards(
    guarded: Guarded, scores: Scores
) -> tuple[Float[Array, " outputs"], Float[Array, " guards"]]:
    inputs = guarded.integrand.inputs
    point = (inputs if isinstance(inputs, InScores) else InScores.of(inputs)).quantile(scores)
    (values,), guards = guarded.reading.run([*jax.tree.leaves(guarded), point])
    return values, jnp.concatenate(guards)


@jax.jit
def probes(guarded: Guarded, points: Rows, directions: Rows) -> Float[Array, "count columns"]:
    """Evaluate points on lines, with derivatives along the lines' `directions`.

    Each row holds the outputs, the guards, the outputs' derivatives and the guards' derivatives.
    """

    def both(scores: Scores) -> Float[Array, " outputs+guards"]:
        return jnp.concatenate(_values_and_guards(guarded, scores))

    if not guarded.reading.has_forward_mode:
        return probes_by_differences(both, points, directions)
    found, rates = jax.vmap(functools.partial(jax.jvp, both))((points,), (directions,))
    return jnp.hstack([found, jnp.where(jnp.isfinite(rates), rates, 0)])


def probes_by_differences(
    function: Callable[[Scores], Array], points: Rows, directions: Rows
) -> Float[Array, "count columns"]:
    """Return the values of `function`, and its derivatives along `directions` by differences.

    A derivative is the mean of the backward and forward differences. If they disagree by over a
    quarter, the larger may span a jump, so the smaller is used.
    """
    shifts = _difference_step() * jnp.arange(-1, 2)[:, None, None] * directions[None]
    lower, found, upper = jax.vmap(jax.vmap(function))(points[None] + shifts)
    before, after = found - lower, upper - found
    agree = abs(after - before) <= jnp.minimum(abs(before), abs(after)) / 4
    gentler = jnp.where(abs(after) < abs(before), after, before)
    rates = jnp.where(agree, (before + after) / 2, gentler) / _difference_step()
    return jnp.hstack([found, jnp.where(jnp.isfinite(rates), rates, 0)])


def one_guard(guarded: Guarded, scores: Scores, guard: Int[Array, ""]) -> Float[Array, ""]:
    every = _values_and_guards(guarded, scores)[1]
    return jnp.where(guard == jnp.arange(len(every)), every, 0).sum()


@jax.jit
def normals(guarded: Guarded, points: Rows, guards: Int[Array, " count"]) -> Rows:
    """Return the gradient of one guard at each point."""
    guard_at = functools.partial(one_guard, guarded)
    if not guarded.has_normals_by_differences:
        return jax.vmap(jax.grad(guard_at))(points, guards)
    steps = _difference_step() * jnp.eye(points.shape[1] + 1, points.shape[1])
    found = jax.lax.map(lambda step: jax.vmap(guard_at)(points + step[None], guards), steps)
    return (found[:-1] - found[-1:]).T / _difference_step()


def _difference_step() -> float:
    """Return the step of a difference, in normal scores. It is well above a solver's own error."""
    return run_eps() ** (1 / 3)
