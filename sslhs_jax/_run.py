"""One replication in progress: the method's state, and a watch over the model's values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ._method import Cell, Plan


class Tally(NamedTuple):
    """What has been seen of the model's values."""

    evaluations: Int[Array, "*cells"]
    failures: Int[Array, "*cells"]
    """Points at which any output was NaN or infinite."""
    failing_point: Float[Array, "*cells dim"]
    least: Float[Array, "*cells outputs"]
    greatest: Float[Array, "*cells outputs"]


class Run(NamedTuple):
    key: PRNGKeyArray
    state: PyTree
    tally: Tally

    @property
    def failed(self) -> Bool[Array, "*replications"]:
        return self.tally.failures > 0


def start_run(plan: Plan[Any, Any], outputs: int, key: PRNGKeyArray) -> Run:
    none, unseen = jnp.zeros((), jnp.int32), jnp.full(outputs, jnp.inf, float)
    return Run(key, plan.init(outputs), Tally(none, none, jnp.zeros(plan.dim), unseen, -unseen))


def take_values(
    plan: Plan[Any, Any], cell: Cell, values: Float[Array, "outputs samples"]
) -> tuple[PyTree, Tally]:
    """Reduce the values of one cell to the method's summary and a tally."""
    values = jnp.where(cell.live[None], values, values[:, :1])
    failed = cell.live & ~jnp.isfinite(values).all(0)
    tally = Tally(
        evaluations=cell.live.sum(dtype=jnp.int32),
        failures=failed.sum(dtype=jnp.int32),
        failing_point=cell.points[jnp.argmax(failed)],
        least=values.min(1),
        greatest=values.max(1),
    )
    return plan.summarise(cell, values), tally


def close_round(
    plan: Plan[Any, Any], round_: Int[Array, ""], run: Run, summaries: PyTree, tallies: Tally
) -> Run:
    """Take in a round's cells. A run stays as it was at the round in which it failed."""
    live = jnp.arange(plan.max_cells) < plan.cells(round_)
    failures = jnp.where(live, tallies.failures, 0)
    seen = run.tally
    tally = Tally(
        evaluations=seen.evaluations + tallies.evaluations.sum(where=live, dtype=jnp.int32),
        failures=failures.sum(dtype=jnp.int32),
        failing_point=tallies.failing_point[jnp.argmax(failures > 0)],
        least=jnp.minimum(seen.least, jnp.where(live[:, None], tallies.least, jnp.inf).min(0)),
        greatest=jnp.maximum(
            seen.greatest, jnp.where(live[:, None], tallies.greatest, -jnp.inf).max(0)
        ),
    )
    state = plan.update(run.state, round_, summaries)
    return Run(
        run.key,
        _select(run.failed | (tally.failures > 0), run.state, state),
        _select(run.failed, seen, tally),
    )


def _select(condition: Bool[Array, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
