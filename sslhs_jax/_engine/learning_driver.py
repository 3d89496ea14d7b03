"""Run a method that learns on a JAX model. XLA compiles only the model.

Replications advance in lockstep, so that the model gets all their points in one batch. A step takes
one round, or one piece of a large round. Under a transformation, each step is an evaluation of the
model and a callback to the host.
"""

import functools
import itertools
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt8

from .._arguments import Key
from .._inputs.mapping import in_units
from .._model.integrand import Integrand
from .._numerics.arrays import padded
from .._tracing.program import Program
from .._workarounds.deadlocks import may_block
from .._workarounds.host import for_each_on_host, host_arithmetic, stack_trees
from .._workarounds.platforms import any_in_batch
from .._workarounds.staging import at_hand
from . import rounds
from .chunks import block_with_little_padding, check_size, model_batch
from .job import Job
from .learning import Context, LearningPlan, Replication
from .placement import Placement, choose_placement, within_transformation
from .progress import Progress, progress_bar
from .run import Outcome

_MAX_PIECE, _MAX_PIECE_NUMBERS = 2**13, 2**21
"""A round with more points than this, or more inputs and outputs in all, is taken in pieces."""
_STEP_POINTS, _STEP_BYTES = 2**16, 2**27
"""Limits on the runs in lockstep: the points that they ask for, and the size of their states."""
_MAX_STATE_POINTS = 2**16
"""No method's state keeps more points than this."""


def run_eagerly(
    job: Job[LearningPlan], devices: Sequence[Any] | None, progress: bool, stop_at_failure: bool
) -> Outcome:
    plan, integrand = job.plan, job.integrand
    assert isinstance(integrand, Integrand)
    check_size(plan, integrand.outputs, job.replications)
    can_deadlock = may_block(integrand.model.code.jaxpr)
    placement = choose_placement(devices, job.replications, may_block=can_deadlock)
    key, context = at_hand((job.key, job.context))
    model, size = _Model(job, placement), _runs_in_step(job)

    outcomes: list[Outcome] = []
    with progress_bar(job.replications * plan.evaluations, progress) as bar:
        for first in range(0, job.replications, size):
            with host_arithmetic():
                runs = [
                    Replication(
                        plan, key, number, context.for_replication(number), integrand.outputs
                    )
                    for number in range(first, min(first + size, job.replications))
                ]
            outcomes += _run_to_the_end(job, runs, model, bar)
            if stop_at_failure and any(run.counters.failed for run in runs):
                break
    return stack_trees(outcomes + outcomes[-1:] * (job.replications - len(outcomes)))


def _run_to_the_end(
    job: Job[LearningPlan], runs: list[Replication], model: "_Model", bar: Progress
) -> list[Outcome]:
    tolerance = at_hand(job.tolerance)
    while active := [run for run in runs if not run.done]:
        with host_arithmetic():
            points = [run.ask(_max_piece(job)) for run in active]
        values = model(np.concatenate(points))
        with host_arithmetic():
            for run, run_values in zip(active, np.split(values, len(active)), strict=True):
                run.tell(run_values, tolerance)
        if runs[0].checked.estimate.stderr.any():
            bar.show_estimate(runs[0].checked.estimate)
        bar.add(len(values))
    with host_arithmetic():
        return [run.outcome() for run in runs]


class _Model:
    """Evaluates any number of points in batches of one size, so it is compiled once."""

    def __init__(self, job: Job[LearningPlan], placement: Placement) -> None:
        assert isinstance(job.integrand, Integrand)
        self._inputs, self._model = job.integrand.inputs, placement.share(job.integrand.model)
        self._placement = placement
        runs_per_device = -(-_runs_in_step(job) // placement.devices)
        self._size = placement.devices * _model_block(job, placement, runs_per_device)

    def __call__(self, unit: Float[np.ndarray, "count dim"]) -> Float[np.ndarray, "count outputs"]:
        points, size, placement = in_units(self._inputs, unit), self._size, self._placement
        batches = (padded(points[i : i + size], size, points[i]) for i in range(0, len(unit), size))
        values = [placement.fetch(_evaluate(placement, self._model, batch)) for batch in batches]
        # A comparison in the model would turn a NaN input into a plausible number.
        is_valid = np.isfinite(points).all(1, keepdims=True)
        return np.where(is_valid, np.concatenate(values)[: len(points)], np.nan)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    placement: Placement, model: Program, points: Float[Array, "count dim"]
) -> Float[Array, "count outputs"]:
    return placement.spread(lambda model, points: jax.vmap(model)(points))(model, points)


@jax.jit
def run_traced(job: Job[LearningPlan]) -> Outcome:
    """Do the work of `run_eagerly` as one program, for a user's transformation.

    JAX may drop or repeat a callback, so the host can keep no state between steps. Each callback
    takes its run as pickled bytes, and returns it as bytes.
    """
    plan, integrand, placement = job.plan, job.integrand, within_transformation()
    check_size(plan, integrand.outputs, job.replications)
    host, size = _Callbacks(job), _runs_in_step(job)
    counts = jnp.array([*_piece_sizes(job), 0], jnp.int32)
    block = _model_block(job, placement, size)

    def for_every_run(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), tree)

    def step(carried: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        number, (runs, points, _) = carried
        values = rounds.evaluate(max(1, block // size), integrand, points, counts[number])
        told = runs, values, *for_every_run((counts[number], job.tolerance))
        return number + 1, for_each_on_host(host.tell, host.step_like, told)

    def any_active(carried: tuple[Array, tuple[Array, ...]]) -> Bool[Array, ""]:
        _, (_, _, is_done) = carried
        return any_in_batch(~is_done)

    def run_chunk(numbers: Int[Array, " runs"]) -> Outcome:
        assert job.context is not None
        starts = for_every_run(job.key), numbers, jax.vmap(job.context.for_replication)(numbers)
        first = jnp.int32(0), for_each_on_host(host.start, host.step_like, starts)
        _, (runs, _, _) = lax.while_loop(any_active, step, first)
        return for_each_on_host(host.finish, host.outcome_like, runs)

    chunks = -(-job.replications // size)
    numbers = jnp.minimum(jnp.arange(chunks * size, dtype=jnp.int32), job.replications - 1)
    outcomes = lax.map(run_chunk, numbers.reshape(chunks, size))
    return jax.tree.map(
        lambda a: a.reshape(len(numbers), *a.shape[2:])[: job.replications], outcomes
    )


Step = tuple[UInt8[np.ndarray, " bytes"], Float[np.ndarray, "piece dim"], Bool[Any, ""]]
"""A pickled run, its next points, and whether it is done."""


class _Callbacks:
    """The host's side of a traced run, with the shapes that JAX must know in advance."""

    def __init__(self, job: Job[LearningPlan]) -> None:
        self._plan, self._outputs, self._bytes = job.plan, job.integrand.outputs, _state_bytes(job)
        self._piece, precision = max(_piece_sizes(job)), jnp.result_type(float)
        self.step_like = (
            jax.ShapeDtypeStruct((self._bytes,), np.uint8),
            jax.ShapeDtypeStruct((self._piece, job.plan.dim), precision),
            jax.ShapeDtypeStruct((), bool),
        )
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), job.context)
        with host_arithmetic():
            outcome = Replication(
                job.plan, np.zeros(2, np.uint32), 0, blank.for_replication(0), self._outputs
            ).outcome()
        self.outcome_like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), outcome)

    def start(self, arguments: tuple[Key, int, Context]) -> Step:
        return self._ask_and_pickle(Replication(self._plan, *arguments, self._outputs))

    def tell(self, arguments: tuple[Any, ...]) -> Step:
        data, values, count, tolerance = arguments
        if not (run := self._load(data)).done:
            run.tell(values[:count], tolerance)
        return self._ask_and_pickle(run)

    def finish(self, data: UInt8[np.ndarray, " bytes"]) -> Outcome:
        return self._load(data).outcome()

    def _ask_and_pickle(self, run: Replication) -> Step:
        middle = np.full((1, self._plan.dim), 0.5)
        points = middle if run.done else run.ask(self._piece)
        data = np.frombuffer(pickle.dumps(vars(run) | {"plan": None}), np.uint8)
        assert len(data) <= self._bytes, "`_state_bytes` leaves too little room for this method."
        return padded(data, self._bytes), padded(points, self._piece, points[0]), run.done

    def _load(self, data: UInt8[np.ndarray, " bytes"]) -> Replication:
        """Unpickle a run. That is safe, since the bytes never leave the program that made them."""
        run = Replication.__new__(Replication)
        vars(run).update(pickle.loads(data.data), plan=self._plan)
        return run


def _max_piece(job: Job[LearningPlan]) -> int:
    return max(1, min(_MAX_PIECE, _MAX_PIECE_NUMBERS // (job.plan.dim + job.integrand.outputs)))


def _pieces(job: Job[LearningPlan]) -> Iterator[tuple[int, bool]]:
    """Yield the number of points in each step, and whether a run may end after that step."""
    piece, starts = _max_piece(job), (0, *(each.end for each in job.plan.rounds))
    for start, round_ in zip(starts, job.plan.rounds, strict=False):
        for first, last in itertools.pairwise([*range(start, round_.end, piece), round_.end]):
            yield last - first, round_.concludes and last == round_.end


def _piece_sizes(job: Job[LearningPlan]) -> list[int]:
    return [size for size, _ in _pieces(job)]


def _runs_in_step(job: Job[LearningPlan]) -> int:
    """Count the runs in lockstep. The chunks are even, so that the last is not mostly padding."""
    most = min(_STEP_POINTS // max(_piece_sizes(job)), _STEP_BYTES // _state_bytes(job))
    chunks = -(-job.replications // (job.chunk_size or max(most, 1)))
    return -(-job.replications // chunks)


def _model_block(job: Job[LearningPlan], placement: Placement, runs: int) -> int:
    """Count the points that the model takes at a time, when `runs` replications go in lockstep."""
    sizes, concludes = map(np.array, zip(*_pieces(job), strict=True))
    most = min(model_batch(job, placement), runs * sizes.max())
    powers_of_two = (1 << bits for bits in range(int(most).bit_length(), -1, -1))
    candidates = (size for size in powers_of_two if size <= model_batch(job, placement))
    return block_with_little_padding(
        candidates, runs * sizes, sizes, concludes & (job.tolerance is not None)
    )


def _state_bytes(job: Job[LearningPlan]) -> int:
    """Bound the size of a pickled run: its points, its nets, its estimate and its tables."""
    plan, outputs, dim = job.plan, job.integrand.outputs, job.plan.dim
    prior = sum(leaf.size // len(leaf) for leaf in (job.context and job.context.prior) or ())
    points = min(plan.evaluations, _MAX_STATE_POINTS) * (dim + outputs + 4) + _max_piece(job) * (
        dim + 2
    )
    points = min(points, plan.evaluations * (2 * dim + outputs + 6))
    nets = plan.most_nets * (16 * outputs + 6 * dim + 48)
    return 8 * (2 * prior + points + nets + 32 * outputs + 1_024 * (dim + 4))
