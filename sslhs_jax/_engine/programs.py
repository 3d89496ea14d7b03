"""The compiled programs of a run: its start, its rounds, and its end."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._arguments import Key
from .._quadrature.record import Index
from .._workarounds.platforms import for_each
from . import rounds, run
from .chunks import Chunking
from .job import Job
from .placement import Placement
from .plan import CompiledPlan, TracedRound
from .run import Outcome, Run
from .tolerance import Tolerance

propose = jax.jit(rounds.propose, static_argnums=(0, 1))
evaluate = jax.jit(rounds.evaluate, static_argnums=0)
absorb = jax.jit(rounds.absorb, static_argnums=0)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def start(
    plan: CompiledPlan[Any],
    outputs: int,
    placement: Placement,
    key: Key,
    numbers: Int[Array, " runs"],
) -> Run:
    def start_all(key: Key, numbers: Int[Array, " runs"]) -> Run:
        return for_each(functools.partial(run.start_run, plan, outputs, key), numbers)

    return placement.spread(start_all)(key, numbers)


@functools.partial(jax.jit, static_argnums=(0, 1))
def take_rounds(chunking: Chunking, kind: int, job: Job, runs: Run, span: Int[Array, " 2"]) -> Run:
    """Take the rounds from `span[0]` to `span[1]` inclusive. A GPU is given one round a call."""
    advance = functools.partial(_take_round, chunking, kind, True, job)
    if not chunking.placement.is_cpu:  # A GPU would have to wait for a loop's condition.
        return advance(runs, span[0])
    return lax.fori_loop(span[0], span[1] + 1, lambda number, runs: advance(runs, number), runs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def review(
    plan: CompiledPlan[Any], placement: Placement, tolerance: Tolerance, number: Index, runs: Run
) -> Run:
    def review_all(shared: tuple[Tolerance, Index], runs: Run) -> Run:
        tolerance, number = shared
        return for_each(functools.partial(run.review, plan, tolerance, number), runs)

    return placement.spread(review_all)((tolerance, number), runs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def finish(plan: CompiledPlan[Any], placement: Placement, runs: Run) -> Outcome:
    finish_one = functools.partial(run.finish, plan)
    return placement.spread(lambda _, runs: for_each(finish_one, runs))((), runs)


@functools.partial(jax.jit, static_argnums=0)
def run_traced(chunking: Chunking, job: Job) -> Outcome:
    """The whole of `driver.run_replications` as one program, for a user's transformation."""
    plan, placement = job.plan, chunking.placement
    # Skip the cells of ended runs only if there is a tolerance. Skipping makes a loop's trip count
    # depend on the run, and under `vmap` such a loop has to mask every array that it carries.

    skips = job.tolerance is not None
    kinds = [
        functools.partial(_take_round, chunking, i, skips, job)
        for i in range(len(plan.round_kinds))
    ]

    def advance(runs: Run, number: Index) -> tuple[Run, None]:
        runs = lax.switch(plan.look_up("kind", number), kinds, runs, number)
        if job.tolerance is not None:
            runs = review(plan, placement, job.tolerance, number, runs)
        return runs, None

    def run_chunk(numbers: Int[Array, " runs"]) -> Outcome:
        runs = start(plan, job.integrand.outputs, placement, job.key, numbers)
        runs, _ = lax.scan(advance, runs, jnp.arange(len(plan.schedule), dtype=jnp.int32))
        return finish(plan, placement, runs)

    capacity = chunking.chunks * chunking.size
    numbers = jnp.minimum(jnp.arange(capacity, dtype=jnp.int32), job.replications - 1)
    chunks = lax.map(run_chunk, numbers.reshape(chunking.chunks, -1))
    return jax.tree.map(lambda a: a.reshape(capacity, *a.shape[2:])[: job.replications], chunks)


def _take_round(
    chunking: Chunking, kind: int, skip_if_ended: bool, job: Job, runs: Run, number: Index
) -> Run:
    def advance(shared: tuple[Job, Index], runs: Run) -> Run:
        job, number = shared
        round_ = TracedRound.of(jnp.asarray(job.plan.rows)[number])
        if skip_if_ended:  # Deciding this here spares Python from waiting on every round.
            round_ = round_._replace(cells=jnp.where(runs.ended.all(), 0, round_.cells))
        return rounds.take_round(chunking.kernel(job.plan, kind), job.integrand, runs, round_)

    return chunking.placement.spread(advance)((job, number), runs)
