"""The result of replications that did not all end under one release's schedule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.outcome import Outcome
from .._quadrature.record import Record, StratifiedSample

_ROW = 4  # Every record's cells hold a multiple of so many points.


class MixedRecord(Record):
    kept: StratifiedSample
    points: Float[Array, "cells samples dim"]

    def sample(self) -> StratifiedSample:
        return self.kept

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        return jnp.where(self.kept.live[..., None], self.points, 0.5)


def as_mixed(outcome: Outcome) -> Outcome:
    """Take the outcome of one run."""
    record = jax.tree.map(jnp.asarray, outcome.record)
    values, live, stratum, mass, _ = record.sample()
    rows = values.reshape(*values.shape[:2], -1, _ROW).swapaxes(1, 2)
    stratum, rows = jnp.repeat(stratum, rows.shape[1]), rows.reshape(-1, *rows.shape[2:])
    kept = StratifiedSample(rows, live.reshape(-1, _ROW), stratum, mass)
    points = record.sample_points().reshape(-1, _ROW, record.strata.lower.shape[1])
    mixed = MixedRecord("Auto", "Auto", record.key, record.strata, kept, points)
    return outcome._replace(record=jax.device_get(mixed))
