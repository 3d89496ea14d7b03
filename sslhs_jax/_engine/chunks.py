"""How much work goes into one compiled step.

Replications run in chunks, and the cells of a round in blocks. Memory is counted in "numbers",
which are array elements.
"""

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
from .rounds import RoundProgram

MAX_ARRAY_SIZE = 500_000_000

_CPU_SAMPLES = 6_400
"""The most points in a CPU's batch. These are enough to hide the cost of starting a kernel."""
_CPU_NUMBERS = 2**19
"""The most numbers in a CPU's batch. These are few enough to stay in the cache."""
_CPU_STORED_NUMBERS = 2**21
"""The most numbers stored between steps. The system maps larger arrays afresh at every call."""
_CPU_MODEL_NUMBERS = 2**24
"""The most numbers that a batch of the model computes on a core. Few models hold all at once."""
_CPU_CACHED_NUMBERS, _CPU_LEAST_POINTS = 2**21, 512
"""A model is faster in batches of this many numbers, provided that they keep this many points."""
_MODEL_CAPACITY_FACTOR = 8
"""A model's `work` already counts its temporaries, so it may exceed `Placement.capacity`."""

_MOST_PADDING = 0.2
"""The most padding that blocks may add, as a fraction of the real work."""
_FEW_EVALUATIONS = 2**14
"""A run that stops sooner may exceed that padding. Smaller blocks would slow a long run."""
_SMALL_JOB = 2**21  # Evaluations, over all replications.
_FEW_ROUNDS = 32


class Chunking(NamedTuple):
    """Replications run in `chunks` groups of `size`. `blocks` has a size for each round kind."""

    replications: int
    chunks: int
    size: int
    blocks: tuple[int, ...]
    placement: Placement
    apart: int = 0
    """The model's batch size if it is compiled apart from the method, and otherwise 0."""
    points: int | None = None
    """The points that a large model takes at a time, if they are fewer than a cell has."""

    def kernel(self, plan: CompiledPlan[Any], kind: int) -> RoundProgram:
        return RoundProgram(plan.round_kinds[kind], plan.scratch, self.blocks[kind], self.points)

    def numbers(self, chunk: int) -> Int[np.ndarray, " size"]:
        """Return the indices of a chunk's replications. Padding repeats the last index."""
        numbers = chunk * self.size + np.arange(self.size, dtype=np.int32)
        return np.minimum(numbers, self.replications - 1)

    def count(self, chunk: int) -> int:
        return min(self.size, self.replications - chunk * self.size)


class _ArraySizes(NamedTuple):
    """How many numbers the arrays of one run hold."""

    cells: tuple[int, ...]
    """The size of one cell, for each kind of round."""
    summaries: int
    state: int
    result: int


def is_small(
    plan: CompiledPlan[Any], outputs: int, replications: int, placement: Placement
) -> bool:
    """Tell whether compiling costs far more than running, so that the model is compiled apart.

    A new model then reuses the method's compiled code. The price is that each round takes three
    calls, and stores its points and values in memory.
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

    `work` counts the numbers that the model computes for a point. `apart` says whether the model
    is compiled apart from the method.
    """
    check_size(plan, outputs, replications)
    round_kinds, sizes = plan.round_kinds, _array_sizes(plan, outputs)
    capacity = _CPU_STORED_NUMBERS if placement.is_cpu else placement.capacity
    points = _points_at_once(work, placement, chunk_size)
    cells = [
        _cells_at_once(kind.samples, numbers, placement, points)
        for kind, numbers in zip(round_kinds, sizes.cells, strict=True)
    ]
    # A CPU batches replications first, which needs no padding. A GPU takes whole rounds first.
    limits = [(count, kind.max_cells) for count, kind in zip(cells, round_kinds, strict=True)]
    runs = [count if placement.is_cpu else count // max_cells for count, max_cells in limits]
    most_runs = chunk_size or max(1, min(*runs, capacity // (sizes.summaries + sizes.state)))

    # Take the fewest passes that this limit allows, and divide the runs evenly among them.
    workers = placement.devices * placement.threads
    passes = -(-replications // (most_runs * workers))
    runs_per_worker = -(-replications // (passes * workers))
    blocks = tuple(max(1, min(count // runs_per_worker, max_cells)) for count, max_cells in limits)
    size = runs_per_worker * placement.devices
    chunking = Chunking(replications, -(-replications // size), size, blocks, placement)
    if points // runs_per_worker < max(kind.samples for kind in round_kinds):
        chunking = chunking._replace(points=max(1, points // runs_per_worker))
    if not placement.is_cpu:
        return chunking
    if apart:
        return _with_the_model_apart(chunking, plan, outputs, may_stop, points)
    kinds, counts = np.array([(each.kind, each.cells) for each in plan.schedule], np.int64).T
    blocks = tuple(
        _block_for_schedule(plan, np.where(kinds == kind, counts, 0), most, may_stop)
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
        blocks=tuple(min(block, _block_when_apart(kind.max_cells)) for block, kind in pairs),
        apart=_block_for_schedule(plan, points, most, may_stop),
        points=None,
    )


def replay_block(job: Job, integrand: Evaluable) -> tuple[int, int]:
    """Return the batch sizes for replaying a run in a derivative: in cells, and in model points."""
    plan, placement = job.plan, within_transformation()
    samples = plan.cell_size
    points = _points_at_once(integrand.work, placement, job.chunk_size and 1)
    numbers = samples * (plan.dim + integrand.outputs)
    return _cells_at_once(samples, numbers, placement, points), points


def model_batch(job: Job, placement: Placement) -> int:
    """Return the most points that the model takes at a time, when it is compiled alone."""
    points = _points_at_once(job.integrand.work, placement, job.chunk_size)
    return _cells_at_once(1, job.plan.dim + job.integrand.outputs, placement, points)


def over_runs(job: Job, function: Callable[[Any], Any], stacked: PyTree) -> Any:
    """Map over runs, in batches, a function that evaluates the model about as often as a run."""
    per_point = job.plan.dim + job.integrand.outputs + job.integrand.work // _MODEL_CAPACITY_FACTOR
    most = within_transformation().runs_at_once(job.plan.evaluations * per_point)
    return in_batches(function, stacked, min(most, job.chunk_size or most))


def _block_for_schedule(
    plan: CompiledPlan[Any], needed: Int[np.ndarray, " rounds"], most: int, may_stop: bool
) -> int:
    rows = [(each.evaluations, each.concludes) for each in plan.schedule]
    evaluations, concludes = np.array(rows, np.int64).T
    return block_with_little_padding(
        range(most, 0, -1), needed, evaluations, may_stop & (concludes > 0)
    )


def block_with_little_padding(
    candidates: Iterable[int],
    needed: Int[np.ndarray, " rounds"],
    evaluations: Int[np.ndarray, " rounds"],
    may_stop: Bool[np.ndarray, " rounds"],
) -> int:
    """Return the first candidate block size whose padding stays within `_MOST_PADDING`.

    Each round has `needed` items, and is padded to whole blocks. The bound applies to the total so
    far, at every round after which the run may end.
    """
    may_end = may_stop & (evaluations.cumsum() >= _FEW_EVALUATIONS)
    may_end[-1] = True

    def pads_little(block: int) -> bool:
        padding = -needed % block
        return bool((padding.cumsum() <= _MOST_PADDING * needed.cumsum())[may_end].all())

    return next(filter(pads_little, candidates))


def _block_when_apart(cells: int) -> int:
    """Choose a block size. A loop is slow to compile, so a small round is one block."""
    return cells if cells <= 8 else max(8, cells // 8)


def _points_at_once(work: int, placement: Placement, chunk_size: int | None) -> int:
    """Count the points for which the model's own arrays fit in memory."""
    capacity = (
        _CPU_MODEL_NUMBERS if placement.is_cpu else placement.capacity * _MODEL_CAPACITY_FACTOR
    )
    points = max(1, capacity // max(work, 1))
    if placement.is_cpu:
        points = min(points, max(_CPU_LEAST_POINTS, _CPU_CACHED_NUMBERS // max(work, 1)))
    return points if chunk_size is None else min(points, chunk_size * _CPU_SAMPLES)


def _cells_at_once(samples: int, numbers: int, placement: Placement, points: int) -> int:
    """Count the cells in a batch of at most `points`. A cell has `samples` points and `numbers`."""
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
        sizes = _array_sizes(plan, outputs)
        working = [
            (
                max(sizes.cells),
                "One stratum's samples",
                "Take fewer samples a stratum, or fewer outputs",
            ),
            (sizes.summaries, "One level's summaries", "Lower `budget`, or return fewer outputs"),
        ]
        result = sizes.result
    kept = result * replications, "The result", "Split `replications` over several keys"
    for size, what, remedy in (*working, kept):
        if size > MAX_ARRAY_SIZE:
            raise ValueError(
                f"{what} would hold {size:,} numbers, over the limit of {MAX_ARRAY_SIZE:,}. "
                f"{remedy}."
            )


@functools.lru_cache(maxsize=64)
def _array_sizes(plan: CompiledPlan[Any], outputs: int) -> _ArraySizes:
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
    return _ArraySizes(per_cell, per_round, per_run, per_result)
