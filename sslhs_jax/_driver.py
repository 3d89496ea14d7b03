"""The loop over chunks of replications and rounds, in Python or inside a transformation."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._chunks import Chunking, choose_chunking
from ._integrand import Evaluable
from ._method import Cell, Index, Plan
from ._progress import progress_bar
from ._run import Run, start_run
from ._step import step
from ._tolerance import Tolerance


class Job(eqx.Module):
    """All that decides a set of runs."""

    plan: Plan[Any] = eqx.field(static=True)
    replications: int = eqx.field(static=True)
    integrand: Evaluable
    tolerance: Tolerance | None
    key: PRNGKeyArray


def run_replications(job: Job, *, progress: bool = False, stop_at_failure: bool = False) -> Run:
    """Return the finished runs, stacked. `stop_at_failure` may leave those after one unstarted."""
    plan, replications = job.plan, job.replications
    chunking = choose_chunking(plan, job.integrand.outputs, replications)
    # Under `jit` even a new constant is a tracer.
    if any(isinstance(leaf, jax.core.Tracer) for leaf in [jnp.zeros(()), *jax.tree.leaves(job)]):
        return _run_traced(chunking, job)

    all_runs = _start(job)
    total = replications * sum(round_.evaluations for round_ in plan.schedule)
    with progress_bar(total, progress) as advance_bar:
        for chunk in range(chunking.chunks):
            runs = _take_chunk(chunking, all_runs, np.int32(chunk))
            new_runs = min(chunking.size, replications - chunk * chunking.size)
            for number, round_ in enumerate(plan.schedule):
                runs = _advance(chunking, round_.phase, True, job, runs, np.int32(number))
                advance_bar(runs, new_runs * round_.evaluations)
                if job.tolerance is not None and round_.concludes and runs.ended.all():
                    break
            all_runs = _put_chunk(chunking, all_runs, np.int32(chunk), runs)
            if stop_at_failure and np.asarray(runs.tally.failures).any():
                break
    return all_runs


@functools.partial(jax.jit, static_argnums=0)
def _run_traced(chunking: Chunking, job: Job) -> Run:
    # Skip work only for a tolerance: under `vmap`, a trip count that varies masks every array.
    phases = [
        functools.partial(_advance, chunking, phase, job.tolerance is not None, job)
        for phase in range(len(job.plan.phases))
    ]

    def advance(runs: Run, round_: Index) -> tuple[Run, None]:
        return lax.switch(job.plan.look_up("phase", round_), phases, runs, round_), None

    def run_chunk(all_runs: Run, chunk: Index) -> tuple[Run, None]:
        runs = _take_chunk(chunking, all_runs, chunk)
        runs, _ = lax.scan(advance, runs, jnp.arange(len(job.plan.schedule), dtype=jnp.int32))
        return _put_chunk(chunking, all_runs, chunk, runs), None

    return lax.scan(run_chunk, _start(job), jnp.arange(chunking.chunks, dtype=jnp.int32))[0]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance(
    chunking: Chunking, phase: int, skip_if_ended: bool, job: Job, runs: Run, round_: Index
) -> Run:
    def values_of(cell: Cell, index: Index) -> Float[Array, "outputs samples"]:
        return jax.vmap(job.integrand, out_axes=1)(cell.points)

    plan, block = job.plan, chunking.blocks[phase]
    cells = plan.look_up("cells", round_)
    if skip_if_ended:  # Deciding this here spares Python from waiting on every round.
        cells = jnp.where(runs.ended.all(), 0, cells)
    return step(plan, plan.phases[phase], values_of, job.tolerance, runs, round_, cells, block)


@jax.jit
def _start(job: Job) -> Run:
    start = functools.partial(start_run, job.plan, job.integrand.outputs, job.key)
    return jax.vmap(start)(jnp.arange(job.replications, dtype=jnp.int32))


@functools.partial(jax.jit, static_argnums=0)
def _take_chunk(chunking: Chunking, all_runs: Run, chunk: Int[Array, ""]) -> Run:
    """Padding repeats the last run."""
    numbers = jnp.minimum(chunking.numbers(chunk), chunking.replications - 1)
    return jax.tree.map(lambda all_: all_[numbers], all_runs)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _put_chunk(chunking: Chunking, all_runs: Run, chunk: Int[Array, ""], runs: Run) -> Run:
    numbers = chunking.numbers(chunk)
    return jax.tree.map(lambda all_, new: all_.at[numbers].set(new, mode="drop"), all_runs, runs)
