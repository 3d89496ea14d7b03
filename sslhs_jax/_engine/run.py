"""One replication: its progress through the rounds, and its outcome."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arguments import Key
from .._numerics.arrays import namespace
from .._quadrature.failure import FailureFlags, FailureRecord
from .._quadrature.record import Index, Record
from .._sampling.streams import substream_key
from .diagnostics import ValueDiagnostics, diagnose_values
from .plan import CompiledPlan, Conclusion, Packet, Plan, RoundKind, TracedRound
from .tolerance import CHECKS_TO_STOP, Tolerance


class Counters(NamedTuple):
    """Running counts and extremes of the model's values."""

    evaluations: Int[Array, "*packets"]
    failures: Int[Array, "*packets"]
    """Points at which any output was NaN or infinite."""
    failing_point: Float[Array, "*packets dim"]
    least: Float[Array, "*packets outputs"]
    greatest: Float[Array, "*packets outputs"]

    @staticmethod
    def empty(dim: int, outputs: int, xp: Any = jnp) -> "Counters":
        zero, infinite = xp.zeros((), np.int32), xp.full(outputs, np.inf, float)
        return Counters(zero, zero, xp.zeros(dim), infinite, -infinite)

    def with_values(
        self, points: np.ndarray, values: Float[np.ndarray, "count outputs"], is_excused: np.ndarray
    ) -> "Counters":
        """Add evaluations, in NumPy. An excused point counts as an evaluation and nothing else."""
        failed, counted = ~np.isfinite(values).all(1) & ~is_excused, values[~is_excused]
        fields: tuple[Any, ...] = (
            self.evaluations + len(values),
            self.failures + failed.sum(),
            points[failed.argmax()] if failed.any() else self.failing_point,
            np.minimum(self.least, counted.min(0, initial=np.inf)),
            np.maximum(self.greatest, counted.max(0, initial=-np.inf)),
        )
        return Counters(*fields)

    @property
    def failed(self) -> Bool[Array, "*packets"]:
        return self.failures > 0

    @property
    def varies(self) -> Bool[Array, "*packets outputs"]:
        return self.least < self.greatest


class Run(NamedTuple):
    """One replication of a compiled plan, in progress."""

    key: Key
    state: PyTree
    counters: Counters
    rounds: Int[Array, "*replications"]
    """The index of the last round taken, plus one."""
    checks_passed: Int[Array, "*replications"]
    """Progress toward stopping at a tolerance, as `Tolerance.check` counts it."""

    @property
    def converged(self) -> Bool[Array, "*replications"]:
        return self.checks_passed == CHECKS_TO_STOP

    @property
    def ended(self) -> Bool[Array, "*replications"]:
        return self.counters.failed | self.converged

    @property
    def varies(self) -> Bool[Array, "*replications outputs"]:
        return self.counters.varies


def start_run(plan: CompiledPlan[Any], outputs: int, key: Key, replication: Index) -> Run:
    """A run's key depends on its number alone, and not on how many runs there are."""
    zero, counters = jnp.zeros((), jnp.int32), Counters.empty(plan.dim, outputs)
    return Run(substream_key(key, replication), plan.init(outputs), counters, zero, zero)


def summarise_packet(
    kind: RoundKind[Any], packet: Packet, values: Float[Array, "outputs samples"]
) -> tuple[PyTree, Counters]:
    """Reduce the values of one packet to the method's summary and the packet's counters."""
    values = jnp.where(packet.mask[None], values, values[:, :1])
    failed = packet.mask & ~jnp.isfinite(values).all(0)
    last_failed = jnp.where(failed, jnp.arange(len(failed), dtype=jnp.int32), 0).max()
    counters = Counters(
        evaluations=packet.mask.sum(dtype=jnp.int32),
        failures=failed.sum(dtype=jnp.int32),
        failing_point=packet.points.T[:, last_failed],
        least=values.min(1),
        greatest=values.max(1),
    )
    return kind.summarise(packet, values), counters


def close_round(
    kind: RoundKind[Any], round_: TracedRound, run: Run, summaries: PyTree, by_packet: Counters
) -> Run:
    """Fold a round's packets into the run. A run that has ended changes only in its `scratch`."""
    mask, seen = jnp.arange(kind.max_packets) < round_.packets, run.counters
    failures = jnp.where(mask, by_packet.failures, 0)
    counters = Counters(
        seen.evaluations + by_packet.evaluations.sum(where=mask, dtype=jnp.int32),
        failures.sum(dtype=jnp.int32),
        by_packet.failing_point[jnp.argmax(failures > 0)],
        jnp.minimum(seen.least, jnp.where(mask[:, None], by_packet.least, jnp.inf).min(0)),
        jnp.maximum(seen.greatest, jnp.where(mask[:, None], by_packet.greatest, -jnp.inf).max(0)),
    )
    state = kind.update(run.state, round_, summaries)
    new_scratch = {field: getattr(state, field) for field in kind.scratch}
    if_ended = run._replace(state=run.state._replace(**new_scratch))
    if_running = run._replace(state=state, counters=counters, rounds=round_.number + 1)

    def unless_ended(before: Array, after: Array) -> Array:
        return after if before is after else jnp.where(run.ended, before, after)

    return jax.tree.map(unless_ended, if_ended, if_running)


def check_run(plan: CompiledPlan[Any], shared: tuple[Tolerance, Index], run: Run) -> Index:
    """Return `checks_passed` after the numbered round. A run that ended before keeps its own."""
    tolerance, number = shared
    estimate = plan.conclude(run.state, run.rounds, run.varies).estimate
    before = jnp.maximum(run.checks_passed, int(plan.stops_at_once))
    passed = tolerance.check(estimate, run.varies, before, run.counters.evaluations, plan.least_dof)
    return jnp.where(run.rounds == number + 1, passed, run.checks_passed)


class Outcome(NamedTuple):
    """What is left of a run once it has ended."""

    conclusion: Conclusion
    record: Record
    counters: Counters
    converged: Bool[Array, "*replications"]
    diagnostics: ValueDiagnostics
    flags: FailureFlags
    is_indicator: Bool[Array, "*replications"]
    """Whether a limit state ranged from exactly 0 to exactly 1, as if 1 meant failure."""


def finish_run(plan: CompiledPlan[Any], run: Run) -> Outcome:
    conclusion = plan.conclude(run.state, run.rounds, run.varies)
    record = plan.freeze(run.state, run.key, run.rounds, conclusion)
    return outcome_of(plan, conclusion, record, run.counters, run.converged)


def outcome_of(
    plan: Plan,
    conclusion: Conclusion,
    record: Record,
    counters: Counters,
    converged: Bool[Array, ""],
) -> Outcome:
    """Diagnose a run's values, and gather its outcome. The arrays may be NumPy's."""
    xp = namespace(counters.least)
    extremes = xp.stack([counters.least, counters.greatest], axis=1)
    concentrated, heavy_tailed = diagnose_values(record.sample(), extremes, counters.evaluations)
    has_few_dof = conclusion.estimate.inverse_dof >= 1 / plan.rare_event_dof
    diagnostics = ValueDiagnostics(
        concentrated & has_few_dof & counters.varies, heavy_tailed & counters.varies
    )
    is_indicator = plan.is_probability & ((counters.least == 0) & (counters.greatest == 1)).all()
    no_flags = FailureFlags(*[xp.array(False)] * 3)
    flags = record.flags if isinstance(record, FailureRecord) else no_flags
    return Outcome(conclusion, record, counters, converged, diagnostics, flags, is_indicator)
