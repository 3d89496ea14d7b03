"""The sizes of chunks and batches, which set how much work goes into one compiled step.

Memory is counted in "numbers", which are array elements.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .._learners.blend import MAX_SAMPLES
from .._model.integrand import Evaluable
from .._quadrature.rule import MAX_KEPT
from .._quadrature.rule_record import PACKET
from .._workarounds.platforms import in_batches
from .job import Job
from .learning import LearningPlan
from .placement import Placement, within_transformation
from .plan import CompiledPlan, Plan

MAX_ARRAY_SIZE = 500_000_000
"""The most numbers in one array, which is 4 GB in float64."""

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
"""The most padding that batches may add, as a fraction of the real work."""
_FEW_EVALUATIONS = 2**14
"""A run that stops sooner may exceed that padding. Smaller batches would slow a long run."""
_SMALL_JOB, _FEW_ROUNDS = 2**21, 32
"""The most evaluations, over all runs, and short rounds for which the model is compiled apart."""
_FEW_BATCHES = 8
"""A loop is slow to compile, so such a job takes a round of up to this many packets at once."""


class Chunking(NamedTuple):
    """Replications run in chunks of `size`."""

    replications: int
    size: int
    batches: tuple[int, ...]
    """The packets of a run that are taken at a time, for each kind of round."""
    placement: Placement
    is_apart: bool
    """Whether the model is compiled apart from the method."""
    model_batch: int | None
    """The points of a run that the model takes at a time, unless it takes whole packets."""

    @property
    def chunks(self) -> int:
        return -(-self.replications // self.size)

    def numbers(self, chunk: int) -> Int[np.ndarray, " size"]:
        """Return the indices of a chunk's replications. Padding repeats the last index."""
        numbers = chunk * self.size + np.arange(self.size, dtype=np.int32)
        return np.minimum(numbers, self.replications - 1)

    def count(self, chunk: int) -> int:
        return min(self.size, self.replications - chunk * self.size)


class _ArraySizes(NamedTuple):
    """How many numbers the arrays of one run hold."""

    packets: tuple[int, ...]
    """The size of one packet, for each kind of round."""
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
    is_apart: bool = False,
    work: int = 0,
) -> Chunking:
    """Size the chunks and batches, or refuse a problem whose arrays would not fit in memory.

    `work` counts the numbers that the model computes for a point.
    """
    check_size(plan, outputs, replications)
    kinds, sizes = plan.round_kinds, _array_sizes(plan, outputs)
    capacity = _CPU_STORED_NUMBERS if placement.is_cpu else placement.capacity
    points = _points_at_once(work, placement, chunk_size)
    limits = [
        (_packets_at_once(kind.samples, numbers, placement, points), kind.max_packets)
        for kind, numbers in zip(kinds, sizes.packets, strict=True)
    ]
    # A CPU batches replications first, which needs no padding. A GPU takes whole rounds first.
    runs = [most if placement.is_cpu else most // in_round for most, in_round in limits]
    most_runs = chunk_size or max(1, min(*runs, capacity // (sizes.summaries + sizes.state)))

    # Take the fewest passes that this limit allows, and divide the runs evenly among them.
    workers = placement.devices * placement.threads
    passes = -(-replications // (most_runs * workers))
    runs_per_worker = -(-replications // (passes * workers))
    batches = [max(1, min(most // runs_per_worker, in_round)) for most, in_round in limits]
    is_model_large = points // runs_per_worker < max(kind.samples for kind in kinds)
    model_batch = max(1, points // runs_per_worker) if is_model_large else None

    rounds = [(each.kind, each.packets, each.evaluations, each.concludes) for each in plan.schedule]
    kind_of, packets, evaluations, concludes = np.array(rounds, np.int64).T
    pads_little = functools.partial(batch_with_little_padding, evaluations, may_stop * concludes)
    if is_apart:
        most = _packets_at_once(1, plan.dim + outputs, placement, points) // runs_per_worker
        model_batch = pads_little(evaluations, range(max(1, most), 0, -1))
        for i, kind in enumerate(kinds):
            batches[i] = min(batches[i], max(_FEW_BATCHES, kind.max_packets // _FEW_BATCHES))
    elif placement.is_cpu:
        for i, most in enumerate(batches):
            batches[i] = pads_little(packets * (kind_of == i), range(most, 0, -1))
    size = runs_per_worker * placement.devices
    return Chunking(replications, size, tuple(batches), placement, is_apart, model_batch)


def replay_batch(job: Job, integrand: Evaluable) -> tuple[int, int]:
    """Return the batch sizes, in packets and in the model's points, for a derivative's replay."""
    plan, placement = job.plan, within_transformation()
    is_compiled = isinstance(plan, CompiledPlan)
    samples = plan.round_kinds[plan.schedule[-1].kind].samples if is_compiled else PACKET
    points = _points_at_once(integrand.work, placement, job.chunk_size and 1)
    numbers = samples * (plan.dim + integrand.outputs)
    return _packets_at_once(samples, numbers, placement, points), points


def most_points(job: Job, placement: Placement) -> int:
    """Return the most points that the model takes at a time, when it is compiled alone."""
    points = _points_at_once(job.integrand.work, placement, job.chunk_size)
    return _packets_at_once(1, job.plan.dim + job.integrand.outputs, placement, points)


def over_runs(job: Job, function: Callable[[Any], Any], stacked: PyTree) -> Any:
    """Map over runs, in batches, a function that evaluates the model about as often as a run."""
    per_point = job.plan.dim + job.integrand.outputs + job.integrand.work // _MODEL_CAPACITY_FACTOR
    most = within_transformation().runs_at_once(job.plan.evaluations * per_point)
    return in_batches(function, stacked, min(most, job.chunk_size or most))


def batch_with_little_padding(
    evaluations: Int[np.ndarray, " rounds"],
    may_stop: Int[np.ndarray, " rounds"],
    needed: Int[np.ndarray, " rounds"],
    candidates: Iterable[int],
) -> int:
    """Return the first candidate batch size whose padding stays within `_MOST_PADDING`.

    Each round has `needed` items, and is padded to whole batches. The bound applies to the total so
    far, at every round after which the run may end.
    """
    may_end = (may_stop > 0) & (evaluations.cumsum() >= _FEW_EVALUATIONS)
    may_end[-1] = True
    allowed = _MOST_PADDING * needed.cumsum()
    return next(
        size for size in candidates if ((-needed % size).cumsum() <= allowed)[may_end].all()
    )


def _points_at_once(work: int, placement: Placement, chunk_size: int | None) -> int:
    """Count the points for which the model's own arrays fit in memory."""
    work = max(work, 1)
    if placement.is_cpu:
        cached = max(_CPU_LEAST_POINTS, _CPU_CACHED_NUMBERS // work)
        points = max(1, min(cached, _CPU_MODEL_NUMBERS // work))
    else:
        points = max(1, placement.capacity * _MODEL_CAPACITY_FACTOR // work)
    return points if chunk_size is None else min(points, chunk_size * _CPU_SAMPLES)


def _packets_at_once(samples: int, numbers: int, placement: Placement, points: int) -> int:
    """Count the packets in a batch of at most `points`. Each has `samples` points and `numbers`."""
    if placement.is_cpu:
        return max(1, min(min(points, _CPU_SAMPLES) // samples, _CPU_NUMBERS // numbers))
    return max(1, min(points // samples, placement.capacity // numbers))


def check_size(plan: Plan, outputs: int, replications: int) -> None:
    """Refuse a problem whose arrays would not fit in memory."""
    if isinstance(plan, LearningPlan):
        points = min(plan.known + plan.evaluations, MAX_SAMPLES)
        # A fit holds a few copies of its values, and a result those of the pilot and the block.
        working, what = 4 * points * outputs, "The fit"
        remedy = "Return fewer outputs, or use `sj.Adaptive()`"
        result = points * plan.dim + min(plan.evaluations, points + MAX_KEPT) * outputs
    else:
        sizes = _array_sizes(plan, outputs)
        working, what, result = max(*sizes.packets, sizes.summaries), "One round", sizes.result
        remedy = "Lower `budget`, take fewer samples a stratum, or return fewer outputs"
    kept = result * replications, "The result", "Split `replications` over several keys"
    for size, array, advice in (working, what, remedy), kept:
        if size > MAX_ARRAY_SIZE:
            raise ValueError(
                f"{array} would hold {size:,} numbers, over the limit of {MAX_ARRAY_SIZE:,}. "
                f"{advice}."
            )


@functools.lru_cache(maxsize=64)
def _array_sizes(plan: CompiledPlan[Any], outputs: int) -> _ArraySizes:
    def state_and_record() -> tuple[Any, Any]:
        state, one = plan.init(outputs), jnp.int32(1)
        conclusion = plan.conclude(state, one, jnp.ones(outputs, bool))
        return state, plan.freeze(state, jnp.zeros(2, jnp.uint32), one, conclusion)

    round_kinds, shapes = plan.round_kinds, jax.eval_shape(state_and_record)
    per_packet = tuple(kind.samples * (plan.dim + kind.work + outputs) for kind in round_kinds)
    per_round = max(kind.max_packets * kind.summary_size(outputs) for kind in round_kinds)
    per_run, per_result = (sum(leaf.size for leaf in jax.tree.leaves(each)) for each in shapes)
    return _ArraySizes(per_packet, per_round, per_run, per_result)
