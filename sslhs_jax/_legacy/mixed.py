"""The result of replications that did not all end under one release's schedule."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.outcome import Outcome
from .._inputs import Inputs
from .._learners.basis import Basis, basis_for
from .._methods.protocol import Plan, Record, Sample, Training
from .._quadrature.rule import ROW


class Kept(NamedTuple):
    sample: Sample
    points: Float[Array, "cells samples dim"]
    basis: Basis


@dataclasses.dataclass(frozen=True)
class MixedPlan(Plan[None]):
    """It only reads samples that are kept whole, and is never run."""

    _rounds = phases = init = conclude = keep = quadrature = None  # type: ignore[assignment]

    @property
    def source(self) -> str:
        return "Auto"

    def describe(self, evaluations: int) -> str:
        return "Auto"

    def sample(self, record: Record) -> Sample:
        return record.kept.sample._replace(may_be_sorted=False)

    def sample_points(self, record: Record) -> Float[Array, "cells samples dim"]:
        return jnp.where(record.kept.sample.live[..., None], record.kept.points, 0.5)

    def training(self, record: Record) -> Training:
        return Training(record.kept.basis, self.prior(record).sample, None)


def as_mixed(plan: Plan[Any], outcome: Outcome, inputs: Inputs) -> Outcome:
    """Take the outcome of one run, with its leading axis."""

    def kept(record: Record) -> Kept:
        values, live, stratum, _ = plan.sample(record)
        rows = values.reshape(*values.shape[:2], -1, ROW).swapaxes(1, 2)
        stratum = jnp.repeat(stratum, rows.shape[1])
        sample = Sample(rows.reshape(-1, *rows.shape[2:]), live.reshape(-1, ROW), stratum, None)  # type: ignore[arg-type]
        return Kept(
            sample, plan.sample_points(record).reshape(-1, ROW, plan.dim), basis_for(inputs)
        )

    return outcome._replace(record=outcome.record._replace(kept=jax.vmap(kept)(outcome.record)))
