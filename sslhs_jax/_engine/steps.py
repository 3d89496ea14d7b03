"""The calls of `programs.py` that take a chunk through a step, and their compilation in advance."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._workarounds.compiling import Ahead, make_room_to_compile
from .._workarounds.deadlocks import cores
from . import programs
from .chunks import Chunking
from .job import Job, is_reviewed_after
from .plan import CompiledRound
from .run import Outcome, Run

Call = Callable[..., Any]
"""A function of a program and its arguments, which either runs the program or only compiles it."""

_compiling = threading.Lock()


def _run(program: Any, *arguments: Any) -> Any:
    return program(*arguments)


def start(chunking: Chunking, job: Job, chunk: int, call: Call = _run) -> Run:
    outputs, numbers = job.integrand.outputs, chunking.numbers(chunk)
    return call(programs.start, job.plan, outputs, chunking.placement, job.key, numbers)


def advance(chunking: Chunking, job: Job, runs: Run, rounds: range, call: Call = _run) -> Run:
    """Take `rounds`, which are all of one kind."""
    plan, placement = job.plan, chunking.placement
    last, row = plan.schedule[rounds[-1]], plan.rows[rounds[-1]]
    if chunking.apart:
        kernel = chunking.kernel(plan, last.kind)
        cells, points = call(programs.propose, kernel, plan.width, runs, row)
        count = np.int32(last.cells * kernel.kind.samples)
        values = call(programs.evaluate, chunking.apart, job.integrand, points, count)
        runs = call(programs.absorb, kernel, runs, row, cells, values)
    else:
        span = np.array([rounds[0], rounds[-1]], np.int32)
        runs = call(programs.take_rounds, chunking, last.kind, job, runs, span)
    if is_reviewed_after(job, last):
        runs = call(programs.review, plan, placement, job.tolerance, np.int32(rounds[-1]), runs)
    return runs


def finish(chunking: Chunking, job: Job, runs: Run, call: Call = _run) -> Outcome:
    return call(programs.finish, job.plan, chunking.placement, runs)


def compile_ahead(chunking: Chunking, job: Job) -> bool:
    """Compile the job's programs in parallel, and tell whether any must not run twice at once."""
    leaves, tree = jax.tree.flatten(job)
    signature = (chunking, tree, *map(jax.typeof, leaves), jnp.result_type(float))
    with _compiling:
        found = _compiled(signature)
        if not found:
            make_room_to_compile(_compiled)
            found.append(not jax.config.values["jax_disable_jit"] and _compile(chunking, job))
    return found[0]


@functools.lru_cache(maxsize=1_024)
def _compiled(signature: Hashable) -> list[bool]:
    """Return a cached list for `compile_ahead` to put its answer in. It is empty until then."""
    return []


def _compile(chunking: Chunking, job: Job) -> bool:
    def kind(round_: CompiledRound) -> tuple[int, bool]:
        return round_.kind, is_reviewed_after(job, round_)

    one_of_each = {kind(each): range(at, at + 1) for at, each in enumerate(job.plan.schedule)}
    with Ahead(cores()) as ahead:
        # On a mesh the start is really run, since its output shapes alone would lack the sharding.

        runs = start(chunking, job, 0, ahead.add if chunking.placement.mesh is None else _run)
        for rounds in one_of_each.values():
            advance(chunking, job, runs, rounds, ahead.add)
        finish(chunking, job, runs, ahead.add)
    return ahead.may_block
