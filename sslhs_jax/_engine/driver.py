"""The loop over chunks of replications and their rounds."""

import dataclasses
import functools
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from .._numerics.error_bars import Estimate
from .._workarounds.staging import holds_tracer, is_staged
from . import learning_driver, programs, steps
from .chunks import Chunking, choose_chunking, is_small
from .job import Job, is_reviewed_after
from .learning import LearningPlan
from .placement import (
    Placement,
    aligned_zeros,
    choose_placement,
    side_by_side,
    within_transformation,
)
from .plan import CompiledPlan
from .progress import Progress, progress_bar
from .run import Outcome, Run

# Small rounds are joined into one compiled call, but only up to these numbers of evaluations,
# because Ctrl-C has to wait for the call in progress.
_CALL_EVALUATIONS_PER_RUN, _CALL_EVALUATIONS_PER_CHUNK = 2**15, 2**19


def run_replications(
    job: Job,
    *,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    stop_at_failure: bool = False,
) -> Outcome:
    """Return the runs' outcomes, stacked.

    With `stop_at_failure`, the runs after one that failed may be skipped, and hold only filler.
    """
    learns = isinstance(job.plan, LearningPlan)
    if is_staged() or holds_tracer(job):
        if devices is not None:
            raise ValueError(
                "`devices` has no effect under `jit` or `vmap`. Call `sj.estimate` outside them, "
                "or shard a batch of keys yourself."
            )
        if learns:
            return learning_driver.run_traced(job)
        return programs.run_traced(_chunking(job, within_transformation(), apart=False), job)
    if learns:
        return learning_driver.run_eagerly(job, devices, progress, stop_at_failure)

    job, chunking, threads = _get_ready(job, devices)
    placement, abandoned = chunking.placement, threading.Event()
    with progress_bar(job.replications * job.plan.evaluations, progress) as bar:
        run_chunk = functools.partial(_run_chunk, chunking, job, bar, abandoned)
        if chunking.chunks == 1 and placement.mesh is None:
            return run_chunk(0)
        with side_by_side(run_chunk, chunking.chunks, threads) as chunks:
            try:
                return _stack(chunking, map(placement.fetch, chunks), stop_at_failure)
            finally:
                abandoned.set()


def _get_ready(job: Job, devices: Sequence[Any] | None) -> tuple[Job, Chunking, int]:
    """Choose the devices and batch sizes, and compile. Also return how many threads to use.

    Only tracing shows whether a program could deadlock if it ran twice at once. If it could, and it
    was placed on several CPU devices, a second pass places it again.
    """
    for one_at_a_time in (False, True):
        placement = choose_placement(devices, job.replications, may_block=one_at_a_time)
        apart = is_small(job.plan, job.integrand.outputs, job.replications, placement)
        plan = job.plan.with_spare_capacity() if apart else job.plan
        placed = placement.share(dataclasses.replace(job, plan=plan))
        chunking = _chunking(placed, placement, apart)
        may_block = steps.compile_ahead(chunking, placed) and placement.is_cpu
        if not may_block or placement.mesh is None:
            break
    return placed, chunking, 1 if may_block else placement.threads


def _chunking(job: Job, placement: Placement, apart: bool) -> Chunking:
    outputs, may_stop = job.integrand.outputs, job.tolerance is not None
    settings = job.chunk_size, may_stop, apart, job.integrand.work
    return choose_chunking(job.plan, outputs, job.replications, placement, *settings)


def _run_chunk(
    chunking: Chunking, job: Job, bar: Progress, abandoned: threading.Event, chunk: int
) -> Outcome:
    """Take a chunk through its rounds. Wait for a GPU only to show progress or to stop early."""
    plan, placement = job.plan, chunking.placement
    joins_rounds = placement.is_cpu and not (bar.is_shown or chunking.apart)
    per_call = min(_CALL_EVALUATIONS_PER_RUN, _CALL_EVALUATIONS_PER_CHUNK // chunking.size)
    runs = steps.start(chunking, job, chunk)
    next_round, shown = 0, 0
    while next_round < len(plan.schedule) and not abandoned.is_set():
        rounds = _next_call(job, next_round, per_call if joins_rounds else -1)
        last, next_round = plan.schedule[rounds[-1]], rounds.stop
        before, runs = runs, steps.advance(chunking, job, runs, rounds)
        if placement.is_cpu:  # Ctrl-C cannot cancel queued calls, so keep the queue short.
            before.rounds.block_until_ready()
        if bar.is_shown:
            spent = int(placement.fetch(runs.counters.evaluations)[: chunking.count(chunk)].sum())
            if chunk == 0 and last.concludes:
                bar.show_estimate(_first_estimate(plan, runs))
            bar.add(spent - shown)
            shown = spent
        if is_reviewed_after(job, last) and placement.fetch(runs._replace(state=None)).ended.all():
            break
    return steps.finish(chunking, job, runs)


@functools.partial(jax.jit, static_argnums=0)
def _first_estimate(plan: CompiledPlan[Any], runs: Run) -> Estimate:
    run = jax.tree.map(lambda field: field[0], runs)
    return plan.conclude(run.state, run.rounds, run.varies).estimate


def _next_call(job: Job, first: int, most_evaluations: int) -> range:
    """Return the rounds for one call, from `first` on. A CPU call costs more than a small round."""
    schedule, last = job.plan.schedule, first
    evaluations = schedule[first].evaluations
    while last + 1 < len(schedule) and not is_reviewed_after(job, schedule[last]):
        evaluations += schedule[last + 1].evaluations
        if evaluations > most_evaluations or schedule[last + 1].kind != schedule[first].kind:
            break
        last += 1
    return range(first, last + 1)


def _stack(chunking: Chunking, chunks: Iterable[Outcome], stop_at_failure: bool) -> Outcome:
    """Gather chunks on the host, so that a device holds only those in progress."""

    def allocate(field: np.ndarray) -> np.ndarray:
        return aligned_zeros((chunking.replications, *field.shape[1:]), field.dtype)

    for chunk, outcomes in enumerate(chunks):
        if chunk == 0:
            stacked = jax.tree.map(allocate, outcomes)
        first, count = chunk * chunking.size, chunking.count(chunk)
        for all_, new in zip(jax.tree.leaves(stacked), jax.tree.leaves(outcomes), strict=True):
            all_[first : first + count] = new[:count]
        if stop_at_failure and outcomes.counters.failed.any():
            break
    return jax.device_put(stacked, may_alias=True)
