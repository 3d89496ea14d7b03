"""Take a chunk of a compiled plan through its rounds from Python, and compile its calls ahead."""

import functools
import operator
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.error_bars import Estimate
from .._workarounds.compiling import Call, compile_in_parallel, notes_on
from . import programs
from .chunks import Chunking
from .job import Job
from .plan import CompiledPlan, CompiledRound
from .progress import Progress
from .run import Outcome, Run

# A CPU call costs more than a small round, so small rounds are joined into one call. Ctrl-C has to
# wait for the call in progress, so a call holds at most these numbers of evaluations.
_CALL_EVALUATIONS_PER_RUN, _CALL_EVALUATIONS_PER_CHUNK = 2**15, 2**19

_compiling = threading.Lock()


def run_chunk(
    chunking: Chunking, job: Job, bar: Progress, abandoned: threading.Event, chunk: int
) -> Outcome:
    """Take a chunk through its rounds. Wait for a GPU only to show progress or to stop early."""
    plan, placement = job.plan, chunking.placement
    joins_rounds = placement.is_cpu and not (bar.is_shown or chunking.is_apart)
    per_call = min(_CALL_EVALUATIONS_PER_RUN, _CALL_EVALUATIONS_PER_CHUNK // chunking.size)
    runs, shown = _start(operator.call, chunking, job, chunk), 0
    for rounds in _join_rounds(job, per_call if joins_rounds else 0):
        if abandoned.is_set():
            break
        last = plan.schedule[rounds[-1]]
        before, runs = runs, _advance(operator.call, chunking, job, runs, rounds)
        if placement.is_cpu:  # Ctrl-C cannot cancel queued calls, so keep the queue short.
            before.rounds.block_until_ready()
        if bar.is_shown:
            spent = int(placement.fetch(runs.counters.evaluations)[: chunking.count(chunk)].sum())
            if chunk == 0 and last.concludes:
                bar.show_estimate(_first_estimate(plan, runs))
            bar.add(spent - shown)
            shown = spent
        if _is_checked(job, last) and placement.fetch(runs._replace(state=None)).ended.all():
            break
    return programs.finish(plan, placement, runs)


def _start(call: Call, chunking: Chunking, job: Job, chunk: int) -> Run:
    outputs, numbers = job.integrand.outputs, chunking.numbers(chunk)
    return call(programs.start, job.plan, outputs, chunking.placement, job.key, numbers)


def _advance(call: Call, chunking: Chunking, job: Job, runs: Run, rounds: range) -> Run:
    """Take `rounds`, which are all of one kind."""
    plan, number = job.plan, rounds[-1]
    last, row = plan.schedule[number], plan.rows[number]
    if chunking.is_apart:
        kind, batch = plan.round_kinds[last.kind], chunking.batches[last.kind]
        packets, points = call(programs.propose, kind, batch, plan.width, runs, row)
        count = np.int32(last.packets * kind.samples)
        values = call(programs.evaluate, chunking.model_batch, job.integrand, points, count)
        runs = call(programs.absorb, kind, batch, runs, row, packets, values)
    else:
        span = np.array([rounds[0], number], np.int32)
        runs = call(programs.take_rounds, chunking, last.kind, job, runs, span)
    if not _is_checked(job, last):
        return runs
    passed = call(programs.check, plan, chunking.placement, job.tolerance, np.int32(number), runs)
    return runs._replace(checks_passed=passed)


def _is_checked(job: Job, round_: CompiledRound) -> bool:
    return job.tolerance is not None and round_.concludes


def _join_rounds(job: Job, most_evaluations: int) -> Iterator[range]:
    """Yield the rounds of each call. They are of one kind, and only the last may stop a run."""
    schedule, first, evaluations = job.plan.schedule, 0, 0
    for number, round_ in enumerate(schedule):
        evaluations += round_.evaluations
        if number and (
            evaluations > most_evaluations
            or round_.kind != schedule[first].kind
            or _is_checked(job, schedule[number - 1])
        ):
            yield range(first, number)
            first, evaluations = number, round_.evaluations
    yield range(first, len(schedule))


@functools.partial(jax.jit, static_argnums=0)
def _first_estimate(plan: CompiledPlan[Any], runs: Run) -> Estimate:
    run = jax.tree.map(lambda field: field[0], runs)
    return plan.conclude(run.state, run.rounds, run.varies).estimate


def compile_ahead(chunking: Chunking, job: Job) -> bool:
    """Compile the job's programs in parallel, and tell whether any must not run twice at once."""

    def make_each_call(call: Call) -> None:
        plan, placement = job.plan, chunking.placement
        # On a mesh the start is really run, since its output shapes alone would lack the sharding.
        runs = _start(call if placement.mesh is None else operator.call, chunking, job, 0)
        distinct = {(a.kind, _is_checked(job, a)): number for number, a in enumerate(plan.schedule)}
        for number in distinct.values():
            _advance(call, chunking, job, runs, range(number, number + 1))
        call(programs.finish, plan, placement, runs)

    leaves, tree = jax.tree.flatten(job)
    with _compiling:
        found = notes_on((chunking, tree, *map(jax.typeof, leaves), jnp.result_type(float)))
        if not found:
            is_jitted = not jax.config.values["jax_disable_jit"]
            found.append(is_jitted and compile_in_parallel(make_each_call))
    return found[0]
