"""One replication in progress: the method's state, and a watch over the model's values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arguments import Key
from .._quadrature.record import Index
from .._sampling.streams import substream_key
from .plan import Cell, CompiledPlan, Phase, Turn
from .tolerance import CHECKS_TO_STOP, Tolerance


class Tally(NamedTuple):
    """What has been seen of the model's values."""

    evaluations: Int[Array, "*cells"]
    failures: Int[Array, "*cells"]
    """Points at which any output was NaN or infinite."""
    failing_point: Float[Array, "*cells dim"]
    least: Float[Array, "*cells outputs"]
    greatest: Float[Array, "*cells outputs"]

    @staticmethod
    def empty(dim: int, outputs: int, xp: Any = jnp) -> "Tally":
        none, unseen = xp.zeros((), np.int32), xp.full(outputs, np.inf, float)
        return Tally(none, none, xp.zeros(dim), unseen, -unseen)

    def with_values(
        self, points: np.ndarray, values: Float[np.ndarray, "count outputs"], is_excused: np.ndarray
    ) -> "Tally":
        """Count more evaluations, on the host. A failure that `is_excused` stops no run."""
        failed, counted = ~np.isfinite(values).all(1) & ~is_excused, values[~is_excused]
        fields: tuple[Any, ...] = (
            self.evaluations + len(values),
            self.failures + failed.sum(),
            points[failed.argmax()] if failed.any() else self.failing_point,
            np.minimum(self.least, counted.min(0, initial=np.inf)),
            np.maximum(self.greatest, counted.max(0, initial=-np.inf)),
        )
        return Tally(*fields)

    @property
    def failed(self) -> Bool[Array, "*cells"]:
        return self.failures > 0

    @property
    def varies(self) -> Bool[Array, "*cells outputs"]:
        return self.least < self.greatest


class Run(NamedTuple):
    key: Key
    state: PyTree
    tally: Tally
    rounds: Int[Array, "*replications"]
    """The number of the last that it took, plus one."""
    checks_passed: Int[Array, "*replications"]
    """Progress toward stopping at a tolerance, as `Tolerance.check` counts it."""

    @property
    def failed(self) -> Bool[Array, "*replications"]:
        return self.tally.failed

    @property
    def converged(self) -> Bool[Array, "*replications"]:
        return self.checks_passed == CHECKS_TO_STOP

    @property
    def ended(self) -> Bool[Array, "*replications"]:
        return self.failed | self.converged

    @property
    def varies(self) -> Bool[Array, "*replications outputs"]:
        return self.tally.varies


def start_run(plan: CompiledPlan[Any], outputs: int, key: Key, replication: Index) -> Run:
    """A run's key depends on its number alone, and not on how many runs there are."""
    none, tally = jnp.zeros((), jnp.int32), Tally.empty(plan.dim, outputs)
    return Run(substream_key(key, replication), plan.init(outputs), tally, none, none)


def take_values(
    phase: Phase[Any], cell: Cell, values: Float[Array, "outputs samples"]
) -> tuple[PyTree, Tally]:
    """Reduce the values of one cell to the method's summary and a tally."""
    values = jnp.where(cell.live[None], values, values[:, :1])
    failed = cell.live & ~jnp.isfinite(values).all(0)
    last_failed = jnp.where(failed, jnp.arange(len(failed), dtype=jnp.int32), 0).max()
    tally = Tally(
        evaluations=cell.live.sum(dtype=jnp.int32),
        failures=failed.sum(dtype=jnp.int32),
        failing_point=cell.points.T[:, last_failed],
        least=values.min(1),
        greatest=values.max(1),
    )
    return phase.summarise(cell, values), tally


def close_round(
    phase: Phase[Any],
    scratch: tuple[str, ...],
    turn: Turn,
    run: Run,
    summaries: PyTree,
    tallies: Tally,
) -> Run:
    """Take in a round's cells. A run that has ended stays as it is, but for its `scratch`."""
    live = jnp.arange(phase.max_cells) < turn.cells
    state = phase.update(run.state, turn, summaries)
    spoilt = run.state._replace(**{field: getattr(state, field) for field in scratch})
    new = run._replace(state=state, tally=_add(run.tally, tallies, live))

    def unless_ended(before: Array, after: Array) -> Array:
        return after if before is after else jnp.where(run.ended, before, after)

    return jax.tree.map(
        unless_ended, run._replace(state=spoilt), new._replace(rounds=turn.number + 1)
    )


def review(plan: CompiledPlan[Any], tolerance: Tolerance, number: Index, run: Run) -> Run:
    """After a round, see whether a run that took it may stop."""
    estimate = plan.conclude(run.state, run.rounds, run.varies).estimate
    before = jnp.maximum(run.checks_passed, int(plan.stops_at_once))
    passed = tolerance.check(estimate, run.varies, before, run.tally.evaluations, plan.least_dof)
    is_news = (run.rounds == number + 1) & (plan.look_up("concludes", number) > 0)
    return run._replace(checks_passed=jnp.where(is_news, passed, run.checks_passed))


def _add(seen: Tally, cells: Tally, live: Bool[Array, " cells"]) -> Tally:
    failures = jnp.where(live, cells.failures, 0)
    return Tally(
        evaluations=seen.evaluations + cells.evaluations.sum(where=live, dtype=jnp.int32),
        failures=failures.sum(dtype=jnp.int32),
        failing_point=cells.failing_point[jnp.argmax(failures > 0)],
        least=jnp.minimum(seen.least, jnp.where(live[:, None], cells.least, jnp.inf).min(0)),
        greatest=jnp.maximum(
            seen.greatest, jnp.where(live[:, None], cells.greatest, -jnp.inf).max(0)
        ),
    )
