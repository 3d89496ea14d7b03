"""One replication: its progress through the rounds, diagnostics of its values, and its outcome."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arguments import Key
from .._numerics.arrays import AnyArray, binary_scale, namespace, ratio_or_zero, sorted_together
from .._quadrature.failure import FailureFlags, FailureRecord
from .._quadrature.record import Index, Record, StratifiedSample
from .._sampling.streams import substream_key
from .._workarounds.platforms import only_if
from .plan import Cell, CompiledPlan, Conclusion, Plan, RoundKind, TracedRound
from .tolerance import CHECKS_TO_STOP, Tolerance

_RARE_PROBABILITY = 0.027
"""An output is concentrated if it varies only on an event less probable than this."""
_SUSPECT_KURTOSIS = 65
"""The tail of an output is examined only if its kurtosis is above this."""
_RANKS = (4, 16, 64)
"""A tail is measured between its 4 most extreme values, the next 12, and the next 48."""


class Counters(NamedTuple):
    """Running counts and extremes of the model's values."""

    evaluations: Int[Array, "*cells"]
    failures: Int[Array, "*cells"]
    """Points at which any output was NaN or infinite."""
    failing_point: Float[Array, "*cells dim"]
    least: Float[Array, "*cells outputs"]
    greatest: Float[Array, "*cells outputs"]

    @staticmethod
    def empty(dim: int, outputs: int, xp: Any = jnp) -> "Counters":
        zero, infinite = xp.zeros((), np.int32), xp.full(outputs, np.inf, float)
        return Counters(zero, zero, xp.zeros(dim), infinite, -infinite)

    def with_values(
        self, points: np.ndarray, values: Float[np.ndarray, "count outputs"], is_excused: np.ndarray
    ) -> "Counters":
        """Add evaluations, in NumPy. An excused point counts as an evaluation and nothing else."""
        failed, counted = ~np.isfinite(values).all(1) & ~is_excused, values[~is_excused]
        fields: tuple[Any, ...] = (
            self.evaluations + len(values),
            self.failures + failed.sum(),
            points[failed.argmax()] if failed.any() else self.failing_point,
            np.minimum(self.least, counted.min(0, initial=np.inf)),
            np.maximum(self.greatest, counted.max(0, initial=-np.inf)),
        )
        return Counters(*fields)

    @property
    def failed(self) -> Bool[Array, "*cells"]:
        return self.failures > 0

    @property
    def varies(self) -> Bool[Array, "*cells outputs"]:
        return self.least < self.greatest


class Run(NamedTuple):
    """One replication of a compiled plan, in progress."""

    key: Key
    state: PyTree
    counters: Counters
    rounds: Int[Array, "*replications"]
    """The index of the last round taken, plus one."""
    checks_passed: Int[Array, "*replications"]
    """Progress toward stopping at a tolerance, as `Tolerance.check` counts it."""

    @property
    def failed(self) -> Bool[Array, "*replications"]:
        return self.counters.failed

    @property
    def converged(self) -> Bool[Array, "*replications"]:
        return self.checks_passed == CHECKS_TO_STOP

    @property
    def ended(self) -> Bool[Array, "*replications"]:
        return self.failed | self.converged

    @property
    def varies(self) -> Bool[Array, "*replications outputs"]:
        return self.counters.varies


def start_run(plan: CompiledPlan[Any], outputs: int, key: Key, replication: Index) -> Run:
    """A run's key depends on its number alone, and not on how many runs there are."""
    zero, counters = jnp.zeros((), jnp.int32), Counters.empty(plan.dim, outputs)
    return Run(substream_key(key, replication), plan.init(outputs), counters, zero, zero)


def take_values(
    kind: RoundKind[Any], cell: Cell, values: Float[Array, "outputs samples"]
) -> tuple[PyTree, Counters]:
    """Reduce the values of one cell to the method's summary and the cell's counters."""
    values = jnp.where(cell.mask[None], values, values[:, :1])
    failed = cell.mask & ~jnp.isfinite(values).all(0)
    last_failed = jnp.where(failed, jnp.arange(len(failed), dtype=jnp.int32), 0).max()
    counters = Counters(
        evaluations=cell.mask.sum(dtype=jnp.int32),
        failures=failed.sum(dtype=jnp.int32),
        failing_point=cell.points.T[:, last_failed],
        least=values.min(1),
        greatest=values.max(1),
    )
    return kind.summarise(cell, values), counters


def close_round(
    kind: RoundKind[Any],
    scratch: tuple[str, ...],
    round_: TracedRound,
    run: Run,
    summaries: PyTree,
    cell_counters: Counters,
) -> Run:
    """Fold a round's cells into the run. A run that has ended changes only in its `scratch`."""
    mask = jnp.arange(kind.max_cells) < round_.cells
    state = kind.update(run.state, round_, summaries)
    new_scratch = {field: getattr(state, field) for field in scratch}
    if_ended = run._replace(state=run.state._replace(**new_scratch))
    counters = _add(run.counters, cell_counters, mask)
    if_running = run._replace(state=state, counters=counters, rounds=round_.number + 1)

    def unless_ended(before: Array, after: Array) -> Array:
        return after if before is after else jnp.where(run.ended, before, after)

    return jax.tree.map(unless_ended, if_ended, if_running)


def review(plan: CompiledPlan[Any], tolerance: Tolerance, number: Index, run: Run) -> Run:
    """Check the tolerance after round `number`, if the run took it and it brought an estimate."""
    estimate = plan.conclude(run.state, run.rounds, run.varies).estimate
    before = jnp.maximum(run.checks_passed, int(plan.stops_at_once))
    passed = tolerance.check(estimate, run.varies, before, run.counters.evaluations, plan.least_dof)
    is_new_estimate = (run.rounds == number + 1) & (plan.look_up("concludes", number) > 0)
    return run._replace(checks_passed=jnp.where(is_new_estimate, passed, run.checks_passed))


def _add(seen: Counters, cells: Counters, mask: Bool[Array, " cells"]) -> Counters:
    failures = jnp.where(mask, cells.failures, 0)
    return Counters(
        evaluations=seen.evaluations + cells.evaluations.sum(where=mask, dtype=jnp.int32),
        failures=failures.sum(dtype=jnp.int32),
        failing_point=cells.failing_point[jnp.argmax(failures > 0)],
        least=jnp.minimum(seen.least, jnp.where(mask[:, None], cells.least, jnp.inf).min(0)),
        greatest=jnp.maximum(
            seen.greatest, jnp.where(mask[:, None], cells.greatest, -jnp.inf).max(0)
        ),
    )


class ValueDiagnostics(NamedTuple):
    """Signs in a run's values that its error bar may not hold: a rare event, or a heavy tail."""

    concentrated: Bool[AnyArray, " outputs"]
    heavy_tailed: Bool[AnyArray, " outputs"]


def diagnose_values(sample: StratifiedSample, counters: Counters) -> ValueDiagnostics:
    """Diagnose the values that a run kept, each weighted by the probability that it stands for."""
    xp, outputs = namespace(sample.values, counters.least), len(counters.least)
    if sample.values.shape[1] == 0:
        return ValueDiagnostics(xp.zeros(outputs, bool), xp.zeros(outputs, bool))
    extremes = xp.stack([counters.least, counters.greatest], axis=1)
    weights = sample.weights.ravel()
    one_point = 1 / counters.evaluations.astype(float)  # The probability of one evaluation.
    scale = binary_scale(extremes, 1)[:, None]
    values = sample.values.swapaxes(0, 1).reshape(outputs, -1) / scale
    extremes = extremes / scale - values[:, :1]
    values = xp.where(sample.mask.reshape(1, -1), values - values[:, :1], 0)

    mean = (weights[None] * values).sum(1, keepdims=True)
    distances = ratio_or_zero(abs(values - mean), abs(extremes - mean).max(1, keepdims=True))
    first, second, fourth = ((weights[None] * distances**power).sum(1) for power in (1, 2, 4))
    # If the kept values fall far short of the run's extremes, then an earlier round hit an event
    # that they lack. That event adds up to one point's weight to the variance.
    lost = one_point * xp.maximum(1 - 3 * distances.max(1), 0) ** 2
    # For the indicator of an event of small probability p, first^2 / (4 second) is about p.
    concentrated = first**2 < 4 * _RARE_PROBABILITY * (second + lost)
    if len(weights) < 2 * _RANKS[-1]:
        return ValueDiagnostics(concentrated, xp.zeros(outputs, bool))

    def if_suspect(is_suspect: Any, extremes: Any, values: Any) -> Bool[Array, ""]:
        read_tail = functools.partial(_has_heavy_tail, weights, extremes, one_point)
        return only_if(is_suspect, read_tail, values, xp.array(False))  # Sorting is slow.

    has_high_kurtosis = fourth > _SUSPECT_KURTOSIS * second**2
    by_output = has_high_kurtosis, extremes, values
    if xp is np:
        return ValueDiagnostics(concentrated, np.array([*map(if_suspect, *by_output)]))
    return ValueDiagnostics(concentrated, jax.vmap(if_suspect)(*by_output))


def _has_heavy_tail(
    weights: Float[Array, " samples"],
    extremes: Float[Array, " 2"],
    one_point: Float[Array, ""],
    values: Float[Array, " samples"],
) -> Bool[Array, ""]:
    """Tell whether distances from the median grow as p^-s, for s over 1/2, as p falls.

    Here p is the probability of going that far, and such a tail has no variance. The exponent s is
    the slope of log(distance) against -log(p). It must hold along the whole tail, since a bounded
    peak flattens at its top, and the slope of a lognormal fades.
    """
    xp, last = namespace(values), _RANKS[-1]
    values, weights = sorted_together(values, weights)
    quartiles = xp.array([0.25, 0.5, 0.75])
    low, median, high = values[(weights.cumsum()[None] < quartiles[:, None]).sum(1)]
    distances = xp.where(weights > 0, xp.abs(values - median), 0)
    order = (
        np.argsort(-distances)[:last]
        if xp is np
        else lax.top_k(distances.astype(np.float32), last)[1]
    )
    log_distance = _log(distances[order])
    log_rarity = -_log(weights[order].cumsum() - weights[order] / 2)

    # Each of these is a point (log distance, log rarity) on the tail's log-log plot.
    groups = [slice(*ends) for ends in zip((0, *_RANKS[:-1]), _RANKS, strict=True)]
    far, middle, near = (xp.stack([log_distance[g].mean(), log_rarity[g].mean()]) for g in groups)
    bulk = xp.stack([_log((high - low) / 2), xp.log(2.0)])
    top_slope, middle_slope = _slope(far, middle), _slope(middle, near)
    centred = log_rarity[:48] - log_rarity[:48].mean()
    fitted_slope = (centred * log_distance[:48]).sum() / (centred**2).sum()

    # If the whole run is much larger than the kept sample, its extreme must continue the slope.
    whole_run = xp.stack([_log(xp.abs(extremes - median).max()), -xp.log(one_point)])
    tail_continues = (whole_run[1] < far[1] + 2) | (_slope(whole_run, middle) > 0.45)

    is_steep = (fitted_slope > 0.58) & (top_slope + fitted_slope > 1.05)
    is_steady = (
        (top_slope > 0.35) & (middle_slope > 0.4) & (log_distance[0] - log_distance[3] > 0.03)
    )
    is_peak = (middle_slope > 2) | (_slope(near, bulk) > 1.4)
    return is_steep & is_steady & tail_continues & ~is_peak


def _slope(outer: Float[Array, " 2"], inner: Float[Array, " 2"]) -> Float[Array, ""]:
    rise, run = outer - inner
    return rise / namespace(run).maximum(run, 0.1)


def _log(positive: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    xp = namespace(positive)
    return xp.log(xp.maximum(positive, np.finfo(positive.dtype).tiny))


class Outcome(NamedTuple):
    """What is left of a run once it has ended."""

    conclusion: Conclusion
    record: Record
    counters: Counters
    converged: Bool[Array, "*replications"]
    diagnostics: ValueDiagnostics
    flags: FailureFlags
    is_indicator: Bool[Array, "*replications"]
    """Whether a limit state ranged from exactly 0 to exactly 1, as if 1 meant failure."""


def finish(plan: CompiledPlan[Any], run: Run) -> Outcome:
    conclusion = plan.conclude(run.state, run.rounds, run.varies)
    record = plan.freeze(run.state, run.key, run.rounds, conclusion)
    return outcome_of(plan, conclusion, record, run.counters, run.converged)


def outcome_of(
    plan: Plan,
    conclusion: Conclusion,
    record: Record,
    counters: Counters,
    converged: Bool[Array, ""],
) -> Outcome:
    """Diagnose a run's values, and gather its outcome. The arrays may be NumPy's."""
    concentrated, heavy_tailed = diagnose_values(record.sample(), counters)
    has_few_dof = conclusion.estimate.inverse_dof >= 1 / plan.rare_event_dof
    diagnostics = ValueDiagnostics(
        concentrated & has_few_dof & counters.varies, heavy_tailed & counters.varies
    )
    is_indicator = plan.is_probability & ((counters.least == 0) & (counters.greatest == 1)).all()
    no_flags = FailureFlags(*[namespace(counters.least).array(False)] * 3)
    flags = record.flags if isinstance(record, FailureRecord) else no_flags
    return Outcome(conclusion, record, counters, converged, diagnostics, flags, is_indicator)
