"""The function whose mean is wanted: unit cube -> inputs -> model."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import Inputs, UnitCube
from .._tracing.program import Program


class Evaluable(eqx.Module):
    """A function from the unit cube to a flat vector, whose parameters are its leaves."""

    @property
    @abc.abstractmethod
    def outputs(self) -> int: ...

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """The numbers that it computes for a point."""

    @abc.abstractmethod
    def __call__(self, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]: ...


class Integrand(Evaluable):
    inputs: Inputs
    model: Program

    @property
    def outputs(self) -> int:
        return self.model.code.description.size

    @property
    def work(self) -> int:
        return self.model.work

    def at(self, point: Float[Array, " dim"]) -> Float[Array, " outputs"]:
        """Take a point in the inputs' own units."""
        return self.model(point)

    def __call__(self, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]:
        if isinstance(self.inputs, UnitCube):
            return self.at(unit)
        point = self.inputs.quantile(unit)
        # A comparison in the model would turn a NaN input into a plausible number.
        return jnp.where(jnp.isfinite(point).all(), self.at(point), jnp.nan)
