"""How much work goes into one compiled step."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from .._learners.blend import MAX_SAMPLES
from .._model.integrand import Evaluable
from .._quadrature.rule import MAX_KEPT
from .._workarounds.platforms import in_batches
from .job import Job
from .learning import LearningPlan
from .placement import Placement, within_transformation
from .plan import CompiledPlan, Plan
from .rounds import Kernel

MAX_ARRAY_SIZE = 500_000_000

_CPU_SAMPLES = 6_400  # Enough to hide the cost of starting a kernel.
_CPU_NUMBERS = 2**19  # Few enough to stay in the cache.
_CPU_STORED_NUMBERS = 2**21  # Larger arrays are mapped afresh by the system at every call.
_MOST_PADDING = 0.2
_SMALL_JOB = 2**21  # Evaluations.
_FEW_ROUNDS = 32
_FEW_EVALUATIONS = 2**14  # Blocks for a run that stops sooner would be slow for a long one.
_CPU_MODEL_NUMBERS = 2**24  # In the model's own arrays, for each core. Most are never all held.
_CPU_CACHED_NUMBERS, _CPU_LEAST_POINTS = 2**21, 512  # Fewer are faster, while a batch stays wide.
_EXACT_NUMBERS = 8  # A model's count includes its temporaries, so it needs less room.


class Chunking(NamedTuple):
    """Replications run in `chunks` groups of `size`, and a phase's cells in `blocks`."""

    replications: int
    chunks: int
    size: int
    blocks: tuple[int, ...]
    placement: Placement
    apart: int = 0
    """If the model is compiled apart from the method, the points that it takes at a time."""
    points: int | None = None
    """The points that a large model takes at a time, if they are fewer than a cell has."""

    def kernel(self, plan: CompiledPlan[Any], kind: int) -> Kernel:
        return Kernel(plan.round_kinds[kind], plan.scratch, self.blocks[kind], self.points)

    def numbers(self, chunk: int) -> Int[np.ndarray, " size"]:
        """Number a chunk's replications. Padding repeats the last."""
        numbers = chunk * self.size + np.arange(self.size, dtype=np.int32)
        return np.minimum(numbers, self.replications - 1)

    def count(self, chunk: int) -> int:
        return min(self.size, self.replications - chunk * self.size)


class _Held(NamedTuple):
    """How many numbers the arrays of one run hold."""

    cells: tuple[int, ...]
    """For a cell of each phase."""
    summaries: int
    state: int
    result: int


def is_small(
    plan: CompiledPlan[Any], outputs: int, replications: int, placement: Placement
) -> bool:
    """Tell whether compiling costs far more than running, so that the model should stand apart.

    Apart, a round takes three calls and passes through memory.
    """
    has_many_short_rounds = len(plan.round_kinds) == 1 and len(plan.schedule) > _FEW_ROUNDS
    return (
        placement.is_cpu
        and placement.mesh is None
        and replications * plan.evaluations <= _SMALL_JOB
        and plan.width * (plan.dim + outputs) <= _CPU_STORED_NUMBERS
        and not has_many_short_rounds
    )


@functools.lru_cache(maxsize=256)
def choose_chunking(
    plan: CompiledPlan[Any],
    outputs: int,
    replications: int,
    placement: Placement,
    chunk_size: int | None = None,
    may_stop: bool = False,
    apart: bool = False,
    work: int = 0,
) -> Chunking:
    """Size the batches, or refuse a problem whose arrays would not fit in memory.

    `work` counts the numbers that the model computes for a point.
    """
    check_size(plan, outputs, replications)
    round_kinds, held = plan.round_kinds, _numbers_held(plan, outputs)
    capacity = _CPU_STORED_NUMBERS if placement.is_cpu else placement.capacity
    points = _points_at_once(work, placement, chunk_size)
    cells = [
        _cells_at_once(kind.samples, numbers, placement, points)
        for kind, numbers in zip(round_kinds, held.cells, strict=True)
    ]
    # A CPU batches replications first, which needs no padding. A GPU takes whole rounds first.
    runs = [
        n if placement.is_cpu else n // p.max_cells for n, p in zip(cells, round_kinds, strict=True)
    ]
    most = chunk_size or max(1, min(*runs, capacity // (held.summaries + held.state)))
    lanes = placement.devices * placement.threads
    turns = -(-replications // (most * lanes))
    each = -(-replications // (turns * lanes))
    blocks = tuple(
        max(1, min(n // each, p.max_cells)) for n, p in zip(cells, round_kinds, strict=True)
    )
    size = each * placement.devices
    chunking = Chunking(replications, -(-replications // size), size, blocks, placement)
    if points // each < max(kind.samples for kind in round_kinds):
        chunking = chunking._replace(points=max(1, points // each))
    if not placement.is_cpu:
        return chunking
    if apart:
        return _with_the_model_apart(chunking, plan, outputs, may_stop, points)
    kinds, counts = np.array([round_[:2] for round_ in plan.schedule], np.int64).T
    blocks = tuple(
        _thrifty_block(plan, np.where(kinds == kind, counts, 0), most, may_stop)
        for kind, most in enumerate(blocks)
    )
    return chunking._replace(blocks=blocks)


def _with_the_model_apart(
    chunking: Chunking, plan: CompiledPlan[Any], outputs: int, may_stop: bool, at_once: int
) -> Chunking:
    round_kinds = plan.round_kinds
    points = np.array([round_.evaluations for round_ in plan.schedule], np.int64)

    most = _cells_at_once(1, plan.dim + outputs, chunking.placement, at_once)
    most = max(1, most // chunking.size)
    pairs = zip(chunking.blocks, round_kinds, strict=True)
    return chunking._replace(
        blocks=tuple(min(block, _few_of(kind.max_cells)) for block, kind in pairs),
        apart=_thrifty_block(plan, points, most, may_stop),
        points=None,
    )


def replay_block(job: Job, integrand: Evaluable) -> tuple[int, int]:
    """Count the cells that a derivative takes at a time, and the points that the model does."""
    plan, placement = job.plan, within_transformation()
    samples = plan.cell_size
    points = _points_at_once(integrand.work, placement, job.chunk_size and 1)
    numbers = samples * (plan.dim + integrand.outputs)
    return _cells_at_once(samples, numbers, placement, points), points


def model_batch(job: Job, placement: Placement) -> int:
    """Count the most points that a model takes at a time, when it is compiled alone."""
    points = _points_at_once(job.integrand.work, placement, job.chunk_size)
    return _cells_at_once(1, job.plan.dim + job.integrand.outputs, placement, points)


def over_runs(job: Job, function: Callable[[Any], Any], stacked: PyTree) -> Any:
    """Map a function that evaluates the model about as often as each run did."""
    a_point = job.plan.dim + job.integrand.outputs + job.integrand.work // _EXACT_NUMBERS
    most = within_transformation().runs_at_once(job.plan.evaluations * a_point)
    return in_batches(function, stacked, min(most, job.chunk_size or most))


def _thrifty_block(
    plan: CompiledPlan[Any], needed: Int[np.ndarray, " rounds"], most: int, may_stop: bool
) -> int:
    evaluations, concludes = np.array([round_[2:4] for round_ in plan.schedule], np.int64).T
    return thrifty_block(range(most, 0, -1), needed, evaluations, may_stop & (concludes > 0))


def thrifty_block(
    candidates: Iterable[int],
    needed: Int[np.ndarray, " rounds"],
    evaluations: Int[np.ndarray, " rounds"],
    may_stop: Bool[np.ndarray, " rounds"],
) -> int:
    """Shrink a block until filling each round's last one adds little, wherever the run ends."""
    may_end = may_stop & (evaluations.cumsum() >= _FEW_EVALUATIONS)
    may_end[-1] = True

    def is_thrifty(block: int) -> bool:
        return bool(((-needed % block).cumsum() <= _MOST_PADDING * needed.cumsum())[may_end].all())

    return next(filter(is_thrifty, candidates))


def _few_of(cells: int) -> int:
    """A loop costs time to compile, so a small phase takes all its cells at once."""
    return cells if cells <= 8 else max(8, cells // 8)


def _points_at_once(work: int, placement: Placement, chunk_size: int | None) -> int:
    """Count the points for which the model's own arrays have room."""
    capacity = _CPU_MODEL_NUMBERS if placement.is_cpu else placement.capacity * _EXACT_NUMBERS
    points = max(1, capacity // max(work, 1))
    if placement.is_cpu:
        points = min(points, max(_CPU_LEAST_POINTS, _CPU_CACHED_NUMBERS // max(work, 1)))
    return points if chunk_size is None else min(points, chunk_size * _CPU_SAMPLES)


def _cells_at_once(samples: int, numbers: int, placement: Placement, points: int) -> int:
    if placement.is_cpu:
        return max(1, min(min(points, _CPU_SAMPLES) // samples, _CPU_NUMBERS // numbers))
    return max(1, min(points // samples, placement.capacity // numbers))


def check_size(plan: Plan, outputs: int, replications: int) -> None:
    """Refuse a problem whose arrays would not fit in memory."""
    if isinstance(plan, LearningPlan):
        points = min(plan.known + plan.evaluations, MAX_SAMPLES)
        # A fit holds a few copies of its values, and a result those of the pilot and the block.
        working = [
            (4 * points * outputs, "The fit", "Return fewer outputs, or use `sj.Adaptive()`")
        ]
        result = points * plan.dim + min(plan.evaluations, points + MAX_KEPT) * outputs
    else:
        held = _numbers_held(plan, outputs)
        working = [
            (
                max(held.cells),
                "One stratum's samples",
                "Take fewer samples a stratum, or fewer outputs",
            ),
            (held.summaries, "One level's summaries", "Lower `budget`, or return fewer outputs"),
        ]
        result = held.result
    kept = result * replications, "The result", "Split `replications` over several keys"
    for size, what, remedy in (*working, kept):
        if size > MAX_ARRAY_SIZE:
            raise ValueError(
                f"{what} would hold {size:,} numbers, over the limit of {MAX_ARRAY_SIZE:,}. "
                f"{remedy}."
            )


@functools.lru_cache(maxsize=64)
def _numbers_held(plan: CompiledPlan[Any], outputs: int) -> _Held:
    def state_and_record() -> tuple[Any, Any]:
        state, one = plan.init(outputs), jnp.int32(1)
        conclusion = plan.conclude(state, one, jnp.ones(outputs, bool))
        return state, plan.freeze(state, jnp.zeros(2, jnp.uint32), one, conclusion)

    round_kinds, shapes = plan.round_kinds, jax.eval_shape(state_and_record)
    per_cell = tuple(
        kind.samples * (plan.dim + kind.work + kind.drawing_work + outputs) for kind in round_kinds
    )
    per_round = max(kind.max_cells * kind.summary_size(outputs) for kind in round_kinds)
    per_run, per_result = (sum(leaf.size for leaf in jax.tree.leaves(each)) for each in shapes)
    return _Held(per_cell, per_round, per_run, per_result)
