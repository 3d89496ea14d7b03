"""The compiled programs that take a chunk of replications from its start to its end.

A round has three steps: `propose`, `evaluate` and `absorb`. A study calls them separately, because
its values come from outside. So does a small job, so that a new model does not compile the method
again. `take_rounds` fuses the three for a batch of packets at a time, which is fastest.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._arguments import Key
from .._model.integrand import Evaluable
from .._quadrature.record import Index
from .._workarounds.platforms import for_each, in_batches
from .chunks import Chunking
from .job import Job
from .placement import Placement
from .plan import CompiledPlan, Packet, RoundKind, TracedRound
from .run import Outcome, Run, check_run, close_round, finish_run, start_run, summarise_packet
from .tolerance import Tolerance


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def start(
    plan: CompiledPlan[Any],
    outputs: int,
    placement: Placement,
    key: Key,
    numbers: Int[Array, " runs"],
) -> Run:
    return placement.for_each(functools.partial(start_run, plan, outputs), key, numbers)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def propose(
    kind: RoundKind[Any], batch: int, width: int, runs: Run, row: Int[Array, " numbers"]
) -> tuple[Packet, Float[Array, "runs width dim"]]:
    """Return the round's packets, and their points in one list, padded to at least `width`."""
    round_ = TracedRound.of(row)

    def draw(run: Run, index: Index) -> Packet:
        return kind.propose(run.state, run.key, round_, index)

    packets = _tabulate(draw, runs, round_.packets, kind.max_packets, batch)
    points = packets.points.reshape(len(packets.points), -1, kind.dim)
    return packets, jnp.pad(points, [(0, 0), (0, max(0, width - points.shape[1])), (0, 0)])


@functools.partial(jax.jit, static_argnums=0)
def evaluate(
    batch: int, integrand: Evaluable, points: Float[Array, "runs width dim"], count: Index
) -> Float[Array, "runs width outputs"]:
    """Evaluate the first `count` points of each run."""
    return _tabulate(lambda row, at: integrand(row[at]), points, count, points.shape[1], batch)


@functools.partial(jax.jit, static_argnums=(0, 1))
def absorb(
    kind: RoundKind[Any],
    batch: int,
    runs: Run,
    row: Int[Array, " numbers"],
    packets: Packet,
    values: Float[Array, "runs width outputs"],
) -> Run:
    """Fold the values at the points of `propose` into the runs."""
    round_, values = TracedRound.of(row), values[:, : kind.max_packets * kind.samples]
    values = values.reshape(len(values), kind.max_packets, kind.samples, -1)

    def summarise(of_run: tuple[Packet, Array], index: Index) -> PyTree:
        packet, values = jax.tree.map(lambda all_: all_[index], of_run)
        return summarise_packet(kind, packet, values.T)

    summaries = _tabulate(summarise, (packets, values), round_.packets, kind.max_packets, batch)
    return for_each(functools.partial(close_round, kind, round_), runs, *summaries)


@functools.partial(jax.jit, static_argnums=(0, 1))
def take_rounds(chunking: Chunking, kind: int, job: Job, runs: Run, span: Int[Array, " 2"]) -> Run:
    """Take the rounds from `span[0]` to `span[1]` inclusive. A GPU is given one round a call."""

    def take(number: Index, runs: Run) -> Run:
        take_here = functools.partial(_take_round, chunking, kind, skips_ended=True)
        return chunking.placement.spread(take_here)((job, number), runs)

    if not chunking.placement.is_cpu:  # A GPU would have to wait for a loop's condition.
        return take(span[0], runs)
    return lax.fori_loop(span[0], span[1] + 1, take, runs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def check(
    plan: CompiledPlan[Any], placement: Placement, tolerance: Tolerance, number: Index, runs: Run
) -> Int[Array, " runs"]:
    """Return the runs' `checks_passed` after round `number`, which brought an estimate."""
    return placement.for_each(functools.partial(check_run, plan), (tolerance, number), runs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def finish(plan: CompiledPlan[Any], placement: Placement, runs: Run) -> Outcome:
    return placement.for_each(lambda _, run: finish_run(plan, run), None, runs)


@functools.partial(jax.jit, static_argnums=0)
def run_traced(chunking: Chunking, job: Job) -> Outcome:
    """Run the whole job as one program, for a user's transformation."""
    plan, placement, tolerance = job.plan, chunking.placement, job.tolerance
    # Skip the packets of ended runs only if there is a tolerance. Skipping makes a loop's trip
    # count depend on the run, and under `vmap` such a loop has to mask every array that it carries.
    by_kind = [
        functools.partial(_take_round, chunking, kind, skips_ended=tolerance is not None)
        for kind in range(len(plan.round_kinds))
    ]
    schedule = [(number, each.kind, each.concludes) for number, each in enumerate(plan.schedule)]

    def advance(runs: Run, entry: Int[Array, " 3"]) -> tuple[Run, None]:
        number, kind, concludes = entry
        runs = lax.switch(kind, by_kind, (job, number), runs)
        if tolerance is not None:
            passed = check(plan, placement, tolerance, number, runs)
            runs = runs._replace(checks_passed=jnp.where(concludes, passed, runs.checks_passed))
        return runs, None

    def run_chunk(numbers: Int[Array, " runs"]) -> Outcome:
        runs = start(plan, job.integrand.outputs, placement, job.key, numbers)
        runs, _ = lax.scan(advance, runs, jnp.asarray(np.array(schedule, np.int32)))
        return finish(plan, placement, runs)

    return over_chunks(run_chunk, job.replications, chunking.size)


def over_chunks(
    run_chunk: Callable[[Int[Array, " size"]], Outcome], replications: int, size: int
) -> Outcome:
    """Loop over chunks of the replications' indices. Padding repeats the last index."""
    padded_length = -(-replications // size) * size
    numbers = jnp.minimum(jnp.arange(padded_length, dtype=jnp.int32), replications - 1)
    chunks = lax.map(run_chunk, numbers.reshape(-1, size))
    return jax.tree.map(lambda a: a.reshape(padded_length, *a.shape[2:])[:replications], chunks)


def _take_round(
    chunking: Chunking, which: int, shared: tuple[Job, Index], runs: Run, *, skips_ended: bool
) -> Run:
    """Take one device's runs through a round of the kind `which`, with the three steps fused."""
    job, number = shared
    kind, round_ = job.plan.round_kinds[which], TracedRound.of(jnp.asarray(job.plan.rows)[number])
    if skips_ended:  # Deciding this here spares Python from waiting on every round.
        round_ = round_._replace(packets=jnp.where(runs.ended.all(), 0, round_.packets))

    def summarise(run: Run, index: Index) -> PyTree:
        packet = kind.propose(run.state, run.key, round_, index)
        if chunking.model_batch:
            values = in_batches(job.integrand, packet.points, chunking.model_batch).T
        else:
            values = jax.vmap(job.integrand, in_axes=1, out_axes=1)(packet.points.T)
        return summarise_packet(kind, packet, values)

    summaries = _tabulate(
        summarise, runs, round_.packets, kind.max_packets, chunking.batches[which]
    )
    return for_each(functools.partial(close_round, kind, round_), runs, *summaries)


def _tabulate(
    function: Callable[[Any, Index], PyTree], runs: PyTree, count: Index, capacity: int, batch: int
) -> PyTree:
    """Stack `function(run, index)` for each run and each index under `count`, up to `capacity`.

    The number of batches is traced, and the shapes depend only on `capacity`. So one compilation
    serves every round of a kind, and only the last batch of a round computes any padding.
    """
    batch = min(batch, capacity)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def compute_batch(first: Index) -> PyTree:
        # Padding repeats the last index, so the model meets no point outside the design.
        indices = first + jnp.arange(batch, dtype=first.dtype)
        indices = jnp.minimum(indices, jnp.maximum(count - 1, 0))
        return for_each(lambda run: jax.vmap(function, (None, 0))(run, indices), runs)

    def store_batch(number: Index, stored: PyTree) -> PyTree:
        first = number * batch
        insert = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=1)
        return jax.tree.map(insert, stored, compute_batch(first))

    if batch == capacity:  # Avoid the loop, whose condition a GPU would have to wait for.
        return compute_batch(jnp.zeros_like(count))
    padded_length = -(-capacity // batch) * batch
    empty = jax.tree.map(
        lambda new: jnp.zeros((new.shape[0], padded_length, *new.shape[2:]), new.dtype),
        jax.eval_shape(compute_batch, count),
    )
    stored = lax.fori_loop(jnp.zeros_like(count), -(-count // batch), store_batch, empty)
    return jax.tree.map(lambda all_: all_[:, :capacity], stored)
