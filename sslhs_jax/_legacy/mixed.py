"""The result of replications that did not all end under one release's schedule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.outcome import Outcome
from .._inputs import Inputs
from .._learners.basis import Basis, basis_for
from .._quadrature.record import Record, StratifiedSample, Training
from .._quadrature.rule import ROW


class MixedRecord(Record):
    kept: StratifiedSample
    points: Float[Array, "cells samples dim"]
    basis: Basis

    def sample(self) -> StratifiedSample:
        return self.kept

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        return jnp.where(self.kept.live[..., None], self.points, 0.5)

    def for_indices(self) -> Training:
        return Training(self.basis, self.prior().sample, None)


def as_mixed(outcome: Outcome, inputs: Inputs) -> Outcome:
    """Take the outcome of one run, with its leading axis."""

    def mixed(record: Record) -> MixedRecord:
        values, live, stratum, mass, _ = record.sample()
        rows = values.reshape(*values.shape[:2], -1, ROW).swapaxes(1, 2)
        stratum, rows = jnp.repeat(stratum, rows.shape[1]), rows.reshape(-1, *rows.shape[2:])
        kept = StratifiedSample(rows, live.reshape(-1, ROW), stratum, mass)
        points = record.sample_points().reshape(-1, ROW, inputs.dim)
        return MixedRecord(
            "Auto", "Auto", record.key, record.strata, kept, points, basis_for(inputs)
        )

    return outcome._replace(record=jax.vmap(mixed)(outcome.record))
