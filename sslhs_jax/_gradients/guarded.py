"""An integrand that returns its guards too, as a function of the inputs' normal scores."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs.scores import InScores
from .._model.integrand import Integrand
from .._tracing.dependence import Depends
from .._tracing.guards import MAX_GUARDS, Guards, Reading
from .._workarounds.staging import all_steps

Scores = Float[Array, " dim"]


class Probe(NamedTuple):
    """What one evaluation tells of a line. Slopes and rates are derivatives along it."""

    time: Float[Array, "*probes"]
    values: Float[Array, "*probes outputs"]
    slopes: Float[Array, "*probes outputs"]
    guards: Float[Array, "*probes guards"]
    rates: Float[Array, "*probes guards"]


class Guarded:
    """The guards that the leaves at `places` move. It lives for one trace."""

    def __init__(
        self, integrand: Integrand, places: tuple[int, ...], *, with_kinks: bool = False
    ) -> None:
        self.integrand, self.places = jax.lax.stop_gradient(integrand), places
        self.reading = Reading(with_kinks)
        self.is_free: Bool[np.ndarray, " dim"] = ~np.array(integrand.inputs.is_discrete)
        """Lines keep the other inputs fixed, since those have only steps."""
        self._origin = jnp.zeros(integrand.inputs.dim)
        self._run = jax.jit(self._interpreted())
        signs, floors = map(len, jax.eval_shape(self._run, integrand, self._origin)[1])
        self.reading.is_opaque |= signs + floors > MAX_GUARDS
        self.count = (signs + floors) * int(signs + floors <= MAX_GUARDS and self.is_free.any())
        self.at_integers: Bool[np.ndarray, " guards"] = np.arange(signs + floors) >= signs

    def __call__(
        self, integrand: Integrand, scores: Scores
    ) -> tuple[Float[Array, " outputs"], Float[Array, " guards"]]:
        values, guards = self._run(integrand, scores)
        return values, jnp.concatenate(guards)

    def probe(self, origin: Scores, direction: Scores, time: Float[Array, ""]) -> Probe:
        def along(time: Float[Array, ""]) -> tuple[Array, Array]:
            return self(self.integrand, origin + time * direction)

        if self.has_forward_mode:
            (values, guards), slopes = jax.jvp(along, (time,), (jnp.ones_like(time),))
        else:
            three = jax.vmap(along)(time + _step() * jnp.arange(-1, 2))
            values, guards = (each[1] for each in three)
            slopes = tuple(_gentler(*jnp.diff(each, axis=0)) / _step() for each in three)
        slopes, rates = (jnp.where(jnp.isfinite(each), each, 0) for each in slopes)
        return Probe(time, values, slopes, guards, rates)

    def normal(self, scores: Scores, guard: Int[Array, ""]) -> Scores:
        """Return the gradient of one guard in the free inputs."""

        def picked(scores: Scores) -> Float[Array, ""]:
            return self(self.integrand, scores)[1][guard]

        if self._has_reverse_mode:
            return jnp.where(self.is_free, jax.grad(picked)(scores), 0)
        steps = _step() * np.eye(len(scores) + 1, len(scores))
        values = jax.lax.map(picked, scores[None] + steps)
        return jnp.where(self.is_free, values[:-1] - values[-1], 0) / _step()

    @property
    def costs(self) -> tuple[int, int]:
        """The evaluations that a probe takes, and those that a normal takes."""
        return 3 - 2 * self.has_forward_mode, 1 + len(self.is_free) * (not self._has_reverse_mode)

    @functools.cached_property
    def has_forward_mode(self) -> bool:
        """A `custom_vjp` has none, as in most solvers of differential equations."""
        return self._works(lambda f, scores: jax.jvp(f, (scores,), (scores,)))

    @functools.cached_property
    def _has_reverse_mode(self) -> bool:
        """A `while_loop` has none, and a callback has neither."""
        return self._works(lambda f, scores: jax.grad(lambda z: f(z)[1].sum())(scores))

    def _works(self, differentiate: Callable[[Any, Scores], Any]) -> bool:
        function = functools.partial(self, self.integrand)
        try:
            traced = jax.make_jaxpr(functools.partial(differentiate, function))(self._origin)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return not any(step.primitive.name == "custom_lin" for step in all_steps(traced.jaxpr))

    def _interpreted(self) -> Callable[[Integrand, Scores], tuple[Array, Guards]]:
        traced = jax.make_jaxpr(type(self.integrand).at)(self.integrand, self._origin)
        moves_point = min(self.places) < len(jax.tree.leaves(self.integrand.inputs))
        of = [
            Depends.MOVES if place in self.places else Depends.NOTHING
            for place in range(len(traced.jaxpr.invars) - 1)
        ]
        of.append(Depends.ON_POINT | Depends.VARIES | Depends(Depends.MOVES.value * moves_point))

        def run(integrand: Integrand, scores: Scores) -> tuple[Array, Guards]:
            inputs = integrand.inputs
            point = (inputs if isinstance(inputs, InScores) else InScores.of(inputs)).quantile(
                scores
            )
            given = [*jax.tree.leaves(integrand), point]
            (values,), guards = self.reading.run(traced.jaxpr, traced.consts, given, of)
            return values, guards

        return run


def _gentler(before: Array, after: Array) -> Array:
    """Average two differences, unless one is far larger, and so may span a jump."""
    agree = jnp.abs(after - before) <= jnp.minimum(jnp.abs(before), jnp.abs(after)) / 4
    return jnp.where(
        agree, (before + after) / 2, jnp.where(abs(after) < abs(before), after, before)
    )


def _step() -> float:
    """For a difference in normal scores. It leaves room for a solver's own error."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)
