"""Run a method that learns on a JAX model. XLA compiles only the model.

Replications advance in lockstep, so that the model gets all their points in one batch. A step takes
one round, or one piece of a large round. Under a transformation, each step is an evaluation of the
model and a callback to the host.
"""

import functools
import itertools
import pickle
from collections.abc import Callable, Sequence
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
from . import programs
from .chunks import batch_with_little_padding, check_size, most_points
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
    key, context, tolerance = at_hand((job.key, job.context, job.tolerance))
    model, size, piece = _in_batches_of_one_size(job, placement), _chunk_size(job), _max_piece(job)

    def run_chunk(numbers: range, bar: Progress) -> list[Outcome]:
        with host_arithmetic():
            runs = [
                Replication(plan, key, number, context.for_replication(number), integrand.outputs)
                for number in numbers
            ]
        while active := [run for run in runs if not run.done]:
            with host_arithmetic():
                points = [run.ask(piece) for run in active]
            values = model(np.concatenate(points))
            with host_arithmetic():
                for run, run_values in zip(active, np.split(values, len(active)), strict=True):
                    run.tell(run_values, tolerance)
            if runs[0].checked.estimate.stderr.any():
                bar.show_estimate(runs[0].checked.estimate)
            bar.add(len(values))
        with host_arithmetic():
            return [run.outcome() for run in runs]

    outcomes: list[Outcome] = []
    with progress_bar(job.replications * plan.evaluations, progress) as bar:
        for first in range(0, job.replications, size):
            outcomes += run_chunk(range(job.replications)[first : first + size], bar)
            if stop_at_failure and any(each.counters.failed for each in outcomes[first:]):
                break
    return stack_trees(outcomes + outcomes[-1:] * (job.replications - len(outcomes)))


def _in_batches_of_one_size(
    job: Job[LearningPlan], placement: Placement
) -> Callable[[Float[np.ndarray, "count dim"]], Float[np.ndarray, "count outputs"]]:
    """Return the integrand as a function of any number of points, which is compiled only once."""
    assert isinstance(job.integrand, Integrand)
    inputs, model = job.integrand.inputs, placement.replicate(job.integrand.model)
    runs_per_device = -(-_chunk_size(job) // placement.devices)
    size = placement.devices * _model_batch(job, placement, runs_per_device)

    def evaluate(unit: Float[np.ndarray, "count dim"]) -> Float[np.ndarray, "count outputs"]:
        points = in_units(inputs, unit)
        batches = (padded(points[i : i + size], size, points[i]) for i in range(0, len(unit), size))
        values = [placement.fetch(_evaluate(placement, model, batch)) for batch in batches]
        # A comparison in the model would turn a NaN input into a plausible number.
        is_valid = np.isfinite(points).all(1, keepdims=True)
        return np.where(is_valid, np.concatenate(values)[: len(points)], np.nan)

    return evaluate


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
    size, (pieces, _) = _chunk_size(job), _pieces(job)
    host, counts = _Callbacks(job, int(pieces.max())), jnp.array(np.append(pieces, 0), jnp.int32)
    batch = max(1, _model_batch(job, placement, size) // size)

    def for_every_run(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), tree)

    def step(carried: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        number, (runs, points, _) = carried
        values = programs.evaluate(batch, integrand, points, counts[number])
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

    return programs.over_chunks(run_chunk, job.replications, size)


Step = tuple[UInt8[np.ndarray, " bytes"], Float[np.ndarray, "piece dim"], Bool[Any, ""]]
"""A pickled run, its next points, and whether it is done."""


class _Callbacks:
    """The host's side of a traced run, with the shapes that JAX must know in advance."""

    def __init__(self, job: Job[LearningPlan], piece: int) -> None:
        self._plan, self._outputs, self._bytes = job.plan, job.integrand.outputs, _state_bytes(job)
        self._piece, precision = piece, jnp.result_type(float)
        self.step_like = (
            jax.ShapeDtypeStruct((self._bytes,), np.uint8),
            jax.ShapeDtypeStruct((self._piece, job.plan.dim), precision),
            jax.ShapeDtypeStruct((), bool),
        )
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), job.context)
        key, context = np.zeros(2, np.uint32), blank.for_replication(0)
        with host_arithmetic():
            outcome = Replication(job.plan, key, 0, context, self._outputs).outcome()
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
        assert len(data) <= self._bytes, "`_state_bytes` is too small for this method."
        return padded(data, self._bytes), padded(points, self._piece, points[0]), run.done

    def _load(self, data: UInt8[np.ndarray, " bytes"]) -> Replication:
        """Unpickle a run. That is safe, since the bytes never leave the program that made them."""
        run = Replication.__new__(Replication)
        vars(run).update(pickle.loads(data.data), plan=self._plan)
        return run


def _max_piece(job: Job[LearningPlan]) -> int:
    return max(1, min(_MAX_PIECE, _MAX_PIECE_NUMBERS // (job.plan.dim + job.integrand.outputs)))


def _pieces(job: Job[LearningPlan]) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " steps"]]:
    """Return the number of points in each step, and whether that step brings an estimate."""
    ends = {each.end: each.concludes for each in job.plan.rounds}
    rounds, piece = itertools.pairwise((0, *ends)), _max_piece(job)
    starts = [first for start, end in rounds for first in range(start, end, piece)]
    stops = [*starts[1:], job.plan.evaluations]
    return np.subtract(stops, starts), np.array([ends.get(stop, False) for stop in stops], int)


def _chunk_size(job: Job[LearningPlan]) -> int:
    """Count the runs in lockstep. The chunks are even, so that the last is not mostly padding."""
    sizes, _ = _pieces(job)
    most = min(_STEP_POINTS // int(sizes.max()), _STEP_BYTES // _state_bytes(job))
    chunks = -(-job.replications // (job.chunk_size or max(most, 1)))
    return -(-job.replications // chunks)


def _model_batch(job: Job[LearningPlan], placement: Placement, runs: int) -> int:
    """Choose the power of two of points that the model takes, when `runs` go in lockstep."""
    sizes, concludes = _pieces(job)
    most = min(most_points(job, placement), 2 * runs * int(sizes.max()))
    candidates = (1 << bits for bits in reversed(range(most.bit_length())))
    may_stop = concludes * (job.tolerance is not None)
    return batch_with_little_padding(sizes, may_stop, runs * sizes, candidates)


def _state_bytes(job: Job[LearningPlan]) -> int:
    """Bound the size of a pickled run, by counting generously the float64s of each of its parts."""
    plan, outputs, dim = job.plan, job.integrand.outputs, job.plan.dim
    prior = sum(leaf.size // len(leaf) for leaf in (job.context and job.context.prior) or ())
    kept = min(plan.evaluations, _MAX_STATE_POINTS) * (dim + outputs + 4)
    asked = _max_piece(job) * (dim + 2)
    points = min(kept + asked, plan.evaluations * (2 * dim + outputs + 6))
    nets = plan.most_nets * (16 * outputs + 6 * dim + 48)
    estimate, tables = 32 * outputs, 1_024 * (dim + 4)
    return 8 * (2 * prior + points + nets + estimate + tables)
