"""The loop over chunks of replications and rounds, in Python or inside a transformation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ._chunks import Chunking, choose_chunking
from ._method import Plan
from ._progress import progress_bar
from ._run import Run, start_run
from ._step import step
from ._tracing import Program


def run_replications(
    plan: Plan[Any, Any],
    model: Program,
    key: PRNGKeyArray,
    replications: int,
    *,
    progress: bool,
    stop_at_failure: bool,
) -> Run:
    """Return the finished runs, stacked. `stop_at_failure` may leave those after one unstarted."""
    outputs = model.code.description.size
    chunking = choose_chunking(plan, outputs, replications)
    # Under `jit` even a new constant is a tracer.
    if any(isinstance(leaf, jax.core.Tracer) for leaf in [key, jnp.zeros(()), *model.parameters]):
        return _run_traced(plan, chunking, outputs, model, key)

    all_runs = _start(plan, outputs, replications, key)
    with progress_bar(replications * plan.evaluations(plan.rounds), progress) as advance_bar:
        for chunk in range(chunking.chunks):
            runs = _take_chunk(chunking, all_runs, np.int32(chunk))
            new_runs = min(chunking.size, replications - chunk * chunking.size)
            for round_ in range(plan.rounds):
                runs = _advance(plan, chunking.block, model, runs, np.int32(round_))
                advance_bar(
                    runs, new_runs * (plan.evaluations(round_ + 1) - plan.evaluations(round_))
                )
            all_runs = _put_chunk(chunking, all_runs, np.int32(chunk), runs)
            if stop_at_failure and np.asarray(runs.tally.failures).any():
                break
    return all_runs


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_traced(
    plan: Plan[Any, Any], chunking: Chunking, outputs: int, model: Program, key: PRNGKeyArray
) -> Run:
    # No early exit: under `vmap`, a trip count that depends on the data would mask every array.
    def advance(runs: Run, round_: Int[Array, ""]) -> tuple[Run, None]:
        return step(plan, model, runs, round_, plan.cells(round_), chunking.block), None

    def run_chunk(all_runs: Run, chunk: Int[Array, ""]) -> tuple[Run, None]:
        runs = _take_chunk(chunking, all_runs, chunk)
        runs, _ = lax.scan(advance, runs, jnp.arange(plan.rounds, dtype=jnp.int32))
        return _put_chunk(chunking, all_runs, chunk, runs), None

    all_runs = _start(plan, outputs, chunking.replications, key)
    return lax.scan(run_chunk, all_runs, jnp.arange(chunking.chunks, dtype=jnp.int32))[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    plan: Plan[Any, Any], block: int, model: Program, runs: Run, round_: Int[Array, ""]
) -> Run:
    # Deciding here that nothing is left to do spares Python from waiting on every round.
    cells = jnp.where(runs.failed.all(), 0, plan.cells(round_))
    return step(plan, model, runs, round_, cells, block)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _start(plan: Plan[Any, Any], outputs: int, replications: int, key: PRNGKeyArray) -> Run:
    """Each run's key depends on its number alone, and not on how many runs there are."""
    numbers = jnp.arange(replications, dtype=jnp.uint32)
    return jax.vmap(lambda i: start_run(plan, outputs, jax.random.fold_in(key, i)))(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _take_chunk(chunking: Chunking, all_runs: Run, chunk: Int[Array, ""]) -> Run:
    """Padding repeats the last run."""
    numbers = jnp.minimum(chunking.numbers(chunk), chunking.replications - 1)
    return jax.tree.map(lambda all_: all_[numbers], all_runs)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _put_chunk(chunking: Chunking, all_runs: Run, chunk: Int[Array, ""], runs: Run) -> Run:
    numbers = chunking.numbers(chunk)
    return jax.tree.map(lambda all_, new: all_.at[numbers].set(new, mode="drop"), all_runs, runs)
