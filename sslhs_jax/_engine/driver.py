"""Run a job: choose its loop, spread its chunks over threads and devices, and gather them."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._workarounds.staging import holds_tracer, is_staged
from . import compiled_driver, learning_driver, programs
from .chunks import Chunking, choose_chunking, is_small
from .job import Job
from .learning import LearningPlan
from .placement import Placement, choose_placement, within_transformation
from .progress import progress_bar
from .run import Outcome

_XLA_ALIGNMENT = 64  # A CPU device takes over an array without a copy if it is aligned so.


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
        return programs.run_traced(_chunking(job, within_transformation(), is_apart=False), job)
    if learns:
        return learning_driver.run_eagerly(job, devices, progress, stop_at_failure)

    job, chunking, threads = _get_ready(job, devices)
    with progress_bar(job.replications * job.plan.evaluations, progress) as bar:
        run_chunk = functools.partial(compiled_driver.run_chunk, chunking, job, bar)
        if chunking.chunks == 1 and chunking.placement.mesh is None:
            return run_chunk(threading.Event(), 0)
        with contextlib.closing(_side_by_side(run_chunk, chunking.chunks, threads)) as chunks:
            return _gather(chunking, chunks, stop_at_failure)


def _get_ready(job: Job, devices: Sequence[Any] | None) -> tuple[Job, Chunking, int]:
    """Choose the devices and batch sizes, and compile. Also return how many threads to use.

    Only tracing shows whether a program could deadlock if it ran twice at once. If it could, and it
    was placed on several CPU devices, a second pass places it again.
    """
    for one_at_a_time in (False, True):
        placement = choose_placement(devices, job.replications, may_block=one_at_a_time)
        is_apart = is_small(job.plan, job.integrand.outputs, job.replications, placement)
        plan = job.plan.with_spare_capacity() if is_apart else job.plan
        placed = placement.replicate(dataclasses.replace(job, plan=plan))
        chunking = _chunking(placed, placement, is_apart)
        may_block = compiled_driver.compile_ahead(chunking, placed) and placement.is_cpu
        if not may_block or placement.mesh is None:
            break
    return placed, chunking, 1 if may_block else placement.threads


def _chunking(job: Job, placement: Placement, is_apart: bool) -> Chunking:
    outputs, may_stop = job.integrand.outputs, job.tolerance is not None
    settings = job.chunk_size, may_stop, is_apart, job.integrand.work
    return choose_chunking(job.plan, outputs, job.replications, placement, *settings)


def _side_by_side(
    run_chunk: Callable[[threading.Event, int], Outcome], chunks: int, threads: int
) -> Generator[Outcome, None, None]:
    """Yield the chunks' outcomes in order, and hold few at a time. Closing this abandons the rest.

    XLA runs small CPU kernels on one core, but serves different threads on different cores.
    """
    abandoned = threading.Event()
    if min(chunks, threads) == 1 or jax.config.values["jax_disable_jit"]:
        yield from (run_chunk(abandoned, chunk) for chunk in range(chunks))
        return
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def run_as_caller(chunk: int) -> Outcome:
        with jax.enable_x64(x64), jax.default_device(device):  # Both settings are thread-local.
            return run_chunk(abandoned, chunk)

    pool = ThreadPoolExecutor(threads)
    futures = (pool.submit(run_as_caller, chunk) for chunk in range(chunks))
    try:
        started = collections.deque(itertools.islice(futures, 2 * threads))
        while started:
            yield started.popleft().result()
            started.extend(itertools.islice(futures, 1))
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _gather(chunking: Chunking, chunks: Iterable[Outcome], stop_at_failure: bool) -> Outcome:
    """Stack the chunks on the host, so that a device holds only those in progress."""

    def aligned_zeros(field: np.ndarray) -> np.ndarray:
        shape = chunking.replications, *field.shape[1:]
        size = math.prod(shape) * field.itemsize
        buffer = np.zeros(size + _XLA_ALIGNMENT, np.uint8)
        start = -buffer.ctypes.data % _XLA_ALIGNMENT
        return buffer[start : start + size].view(field.dtype).reshape(shape)

    for chunk, outcomes in enumerate(map(chunking.placement.fetch, chunks)):
        if chunk == 0:
            stacked = jax.tree.map(aligned_zeros, outcomes)
        first, count = chunk * chunking.size, chunking.count(chunk)
        for all_, new in zip(jax.tree.leaves(stacked), jax.tree.leaves(outcomes), strict=True):
            all_[first : first + count] = new[:count]
        if stop_at_failure and outcomes.counters.failed.any():
            break
    return jax.device_put(stacked, may_alias=True)
