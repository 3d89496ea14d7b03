"""The result of an estimate."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PyTree

from .._engine.plan import Plan
from .._engine.run import Outcome
from .._inputs import Inputs, UnitCube, read_inputs
from .._inputs.mapping import MAX_LEVELS, in_units, with_steps
from .._inputs.names import Names, by_name
from .._learners.basis import RANKS
from .._model.outputs import Layout
from .._numerics.arrays import namespace
from .._numerics.error_bars import interval_factor
from .._quadrature.failure import FailureRecord
from .._quadrature.record import Record
from .._sampling.strata import Strata
from .._workarounds.derivative_checks import without_derivatives
from .._workarounds.staging import as_jax, at_hand, frozen
from .distribution import Distribution, SampleDistribution, Statistic
from .kept import as_complex
from .origin import Origin, as_constants
from .printing import Columns, Tabular, components, format_runs, is_concrete, long_form, named_lines
from .sample_statistics import CONFIDENCES
from .sensitivity import (
    IndexReader,
    Sensitivity,
    index_spec_for,
    indices_of_runs,
    refuse_a_derivative,
)
from .status import NOTES, Diagnosis, Status
from .surrogate.value import NOT_TRACED, Surrogate, surrogate_of_runs


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a result knows of its problem, apart from arrays."""

    dim: int
    is_probability: bool
    checkpoints: tuple[int, ...]
    """The number of evaluations so far, after each round that gives an estimate."""
    layout: Layout
    blocks: tuple[int, ...]
    """For each input, the first input of its correlated block, as in `Inputs.blocks`."""
    on_unit_cube: bool
    names: Names | None = None

    @staticmethod
    def of(plan: Plan, layout: Layout, inputs: Inputs) -> "Setting":
        of_inputs = inputs.blocks, isinstance(inputs, UnitCube), inputs.names
        return Setting(plan.dim, plan.is_probability, plan.checkpoints, layout, *of_inputs)


class History(NamedTuple):
    """How many values of each run are substitutes, and whether its study is still going on."""

    substitutions: Int[ArrayLike, "*replications"]
    in_progress: Bool[ArrayLike, "*replications"]


class Levels(eqx.Module):
    """The sequence of estimators. The level is the first axis after any replications.

    Attributes:
        mean: Each level's own estimate.
        variance: The estimated variance of that estimate.
        weight: Its weight in the result, which all outputs share. It is 0 for a level that a
            run with a tolerance did not reach.
    """

    mean: PyTree[Inexact[Array, "..."]]
    variance: PyTree[Float[Array, "..."]]
    weight: Float[Array, "*replications levels"]


class Result(eqx.Module, Tabular):
    """An estimate of the mean: an immutable pytree, made by `sj.estimate` or `sj.probability`.

    With `replications`, every array has a leading axis over them.

    Attributes:
        mean: The estimate, in the shape of the model's output.
        stderr: Its standard error, in the same shape.
        evaluations: The model evaluations that went into it.
        status: How the run ended, as a value of `sj.Status`.
        substitutions: How many of the evaluations failed, and were given a substitute.
        levels: The estimators that were combined.
        strata: The last level's strata, in the unit cube. Entries left unused hold empty boxes.
    """

    mean: PyTree[Inexact[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    evaluations: Int[Array, "*replications"]
    status: Int[Array, "*replications"]
    substitutions: Int[Array, "*replications"]
    levels: Levels
    strata: Strata
    _diagnostic: Int[Array, "*replications"]
    """A `Status` that questions the error bar. It is printed even if `status` holds another."""
    _inverse_dof: PyTree[Float[Array, "..."]]
    _record: Record
    """The record without its strata, which `strata` holds. `_full_record` joins the two."""
    _setting: Setting = eqx.field(static=True)
    _design_point: Float[Array, "*replications dim"] | None = None
    _origin: Origin = eqx.field(default_factory=Origin)

    @property
    def design_point(self) -> Any:
        """Of a probability: the most likely failing point that was seen, in the inputs' own units.

        It has the form that the limit state takes, and is NaN if no point failed. Likelihood is
        measured as usual, in the inputs' independent normal scores.
        """
        self._need_a_probability("design_point")
        assert self._design_point is not None
        return by_name(self._design_point, self._setting.names)

    @property
    def reliability_index(self) -> Statistic:
        """Of a probability p: the generalised index β = -Φ⁻¹(p), with its error and intervals.

        It is infinite if p is 0 or 1. Its `value` has the derivatives of `mean`.
        """
        self._need_a_probability("reliability_index")
        value = -ndtri(jnp.clip(self.mean, 0, 1))
        low, high = (jnp.stack(a, -1) for a in zip(*map(self.interval, CONFIDENCES), strict=True))
        return Statistic(value, self.stderr / norm.pdf(frozen(value)), -ndtri(high), -ndtri(low))

    @property
    def importance_factors(self) -> Any:
        """Of a probability: each input's fraction of the way to failure. They sum to 1.

        An input's factor follows the square of its mean normal score among the failures, plus any
        growth of its variance there. For a flat boundary these are FORM's α². They have the form of
        `design_point`, and are NaN if no point failed. Of correlated inputs, each stands for the
        part that the inputs before it do not explain.
        """
        factors = self._need_a_probability("importance_factors").importance_factors
        return by_name(as_constants(factors, self.mean), self._setting.names)

    def interval(self, confidence: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return `(low, high)`: a Student's t interval for each output.

        For a complex output they are opposite corners of a square around the mean. Both ends
        have the derivatives of `mean`.

        Args:
            confidence: The chance that the interval holds the true mean, between 0 and 1.

        >>> low, high = sj.estimate(jnp.prod, 2, key=0, budget=1_000).interval(0.9999)
        >>> bool(low < 0.25 < high)
        True
        """

        def half_width(mean: Array, stderr: Array, inverse_dof: Array) -> Array:
            margin = interval_factor(confidence, inverse_dof) * stderr
            return jax.lax.complex(margin, margin) if jnp.iscomplexobj(mean) else margin

        margin = jax.tree.map(half_width, self.mean, frozen(self.stderr), self._inverse_dof)
        low, high = (jax.tree.map(move, self.mean, margin) for move in (jnp.subtract, jnp.add))
        if self._setting.is_probability:
            return jnp.maximum(low, 0), jnp.minimum(high, 1)
        return self._setting.layout.in_order((low, high))

    def distribution(self) -> Distribution:
        """Return the distribution of each output, without evaluating the model again.

        Raises:
            ValueError: For a probability, or for complex outputs.

        >>> result = sj.estimate(lambda y: 10 * y[0], 1, key=0, budget=5_000)
        >>> print(f"{result.distribution().quantile(0.9).value:.1f}")
        9.0
        """
        self._refuse_a_probability("distribution")
        layout, names = self._setting.layout, self._setting.names
        has_noise = names is not None and names.has_noise
        return SampleDistribution(
            self.mean, layout, self._full_record, self._failed, self._origin, has_noise
        )

    def sensitivity(self, groups: Mapping[str, Any] | None = None) -> Sensitivity:
        """Return Sobol indices of the whole model, without evaluating it again.

        Args:
            groups: Names for sets of inputs, each a list of their names or positions. The indices
                are then those of these sets, which may not overlap, and need not cover all inputs.

        Raises:
            ValueError: If an input is correlated with one outside its group.

        >>> result = sj.estimate(lambda y: y[0] + 2 * y[1], 2, key=0, budget=1_000)
        >>> result.sensitivity().first_order.round(1).tolist() == jnp.array([0.2, 0.8]).tolist()
        True
        """
        setting = self._setting
        self._refuse_a_probability("sensitivity")
        spec, labels = index_spec_for(groups, setting.names, setting.blocks)
        runs = self._full_record, self._failed, self._inputs_summary()
        reader = IndexReader(setting.layout, spec, indices_of_runs, runs)
        indices = Sensitivity._of(reader, labels, self.status.ndim)
        return setting.layout.in_order(without_derivatives(indices, self.mean, refuse_a_derivative))

    def surrogate(self, inputs: Any = None) -> Surrogate:
        """Return a fit of the model to the run's values, without evaluating it again.

        With `replications`, it is one fit to the values of all.

        Args:
            inputs: Those of the run. They are needed only if the result has been through `jit`,
                `jax.tree.map` or `pickle`, which keep nothing but its arrays.

        Raises:
            ValueError: For a probability, a run that failed, or if the inputs are missing.

        >>> result = sj.estimate(lambda y: y[0] * y[1], 2, key=0, budget=64, method=sj.Auto())
        >>> print(f"{result.surrogate()(jnp.array([0.5, 0.4])):.3f}")
        0.200
        """
        setting, origin = self._setting, self._origin
        self._refuse_a_probability("surrogate")
        if not is_concrete(self.status):
            raise TypeError(NOT_TRACED)
        if np.asarray(self._failed).any():
            raise ValueError("The run failed. Pass its finite values to `sj.Surrogate.fit`.")
        spared = 0 if self._record.spared is None else self._record.spared
        if origin.true_runs is None and np.any(np.asarray(self.substitutions) > spared):
            raise ValueError(
                "This result no longer knows which of its values are substitutes. Call "
                "`study.result().surrogate()`, or pass the true runs to `sj.Surrogate.fit`."
            )
        if inputs is None and origin.inputs is None and not setting.on_unit_cube:
            raise ValueError(
                "This result has been through `jit`, `jax.tree.map` or `pickle`, and so has lost "
                "its inputs. Pass them again, as in `result.surrogate(inputs)`."
            )
        checked = read_inputs(inputs) if inputs is not None else origin.inputs
        checked = checked or UnitCube(setting.dim)
        if (checked.dim, checked.names) != (setting.dim, setting.names):
            raise ValueError("These are not the run's inputs. For others, use `with_inputs`.")
        return surrogate_of_runs(checked, setting.layout, self._full_record, origin.true_runs)

    def _inputs_summary(self) -> Float[Array, "*runs rows dim"]:
        """Return the inputs' quantiles for a basis. Lost inputs are taken as uniform."""
        if (summary := self._record.inputs_summary()) is not None:
            return summary
        if self._origin.inputs is not None and not self._setting.on_unit_cube:
            summary = with_steps(frozen(self._origin.inputs), RANKS)
        else:  # A uniform input's quantiles equal their ranks, and it has no steps.
            summary = np.r_[RANKS, np.zeros(MAX_LEVELS - 1)][:, None] * np.ones(self._setting.dim)
        summary = summary.astype(jnp.result_type(float))
        return namespace(summary).broadcast_to(summary, self.status.shape + summary.shape)

    def _from(self, origin: Origin) -> "Result":
        origin = Origin(origin.inputs, origin.true_runs, self._origin.zero_with_derivative)
        return dataclasses.replace(self, _origin=origin)

    def _with_derivatives(self, zeros: PyTree, of_statistics: Callable[..., Array]) -> "Result":
        """Give `mean` the derivatives of `zeros`, and let a distribution ask for its own."""
        fields = {"stderr": self.stderr, "levels": self.levels, "_design_point": self._design_point}
        changes = as_constants(fields, zeros) | {"mean": jax.tree.map(jnp.add, self.mean, zeros)}
        result = self._setting.layout.in_order(dataclasses.replace(self, **changes))
        return dataclasses.replace(result, _origin=Origin(zero_with_derivative=of_statistics))

    @property
    def _failed(self) -> Bool[Array, "*runs"]:
        return as_jax(at_hand(self.status) == Status.NON_FINITE)

    @property
    def _full_record(self) -> Record:
        return self._record.with_strata(self.strata)

    def _need_a_probability(self, field: str) -> FailureRecord:
        if not isinstance(self._record, FailureRecord):
            raise AttributeError(f"Only a result of `sj.probability` has `{field}`.")
        return self._record

    def _refuse_a_probability(self, method: str) -> None:
        if self._setting.is_probability:
            raise ValueError(
                f"A probability samples only near failure, so it has no `{method}`. Pass the limit "
                "state to `sj.estimate` for that, or read `result.design_point`."
            )

    def _columns(self) -> Columns:
        low, high = self.interval()
        fields = {"mean": self.mean, "stderr": self.stderr, "low": low, "high": high}
        columns = long_form(self._setting.layout.in_order(self.mean), fields, self.status.ndim)
        outputs = len(columns["mean"]) // self.status.size
        columns["evaluations"] = np.tile(np.ravel(self.evaluations), outputs)
        columns["status"] = [Status(code).name for code in np.ravel(self.status).tolist()] * outputs
        return columns

    def __repr__(self) -> str:
        if not is_concrete((self.mean, self.stderr, self.evaluations, self.status)):
            return eqx.tree_pformat(self)
        status, evaluations = np.asarray(self.status), np.asarray(self.evaluations)
        if status.size == 0:
            return "No runs"
        least, most = int(evaluations.min()), int(evaluations.max())
        cost = f"{self._record.describe(most)}, {'up to ' * (least < most)}{most:,} evaluations"
        parts = components((self._setting.layout.in_order(self.mean), self.stderr), status.ndim)
        lines = named_lines((name, format_runs(*runs)) for name, runs in parts)
        if status.ndim:
            lines = [f"{status.size:,} run{'s' * (status.size > 1)} of {cost} each", *lines]
        else:
            lines = [f"{lines[0]} ({cost})"] if len(lines) == 1 else [cost, *lines]
        # Until it ends, a study may learn more.
        if (learned := self._record.describe_learning()) and np.any(status != Status.IN_PROGRESS):
            lines.append(learned)
        return "\n".join([*lines, *(f"Note: {note}." for note in self._notes())])

    def _notes(self) -> Iterator[str]:
        """Yield a sentence for each status that calls for care."""
        status, diagnostic = np.asarray(self.status), np.asarray(self._diagnostic)
        for code, note in NOTES.items():
            if count := np.count_nonzero((status == code) | (diagnostic == code)):
                yield f"in {count:,} of {status.size:,} runs {note}" if status.ndim else note
        if count := np.asarray(self.substitutions).sum():
            yield f"{count:,} failed evaluations were given a substitute value"
        is_noted = np.isin(status, [Status.ALL_EQUAL, Status.ZERO_VARIANCE_LEVEL]).any()
        if not is_noted and any(np.any(np.asarray(a) == 0) for a in jax.tree.leaves(self.stderr)):
            yield f"for outputs with an error of 0, {NOTES[Status.ALL_EQUAL]}"


def assemble(
    setting: Setting,
    view: Inputs,
    outcomes: Outcome,
    history: History | None = None,
    *,
    replicated: bool,
    has_tolerance: bool,
) -> tuple[Result, Diagnosis]:
    """Turn stacked outcomes into the result. Unless replicated, drop their axis of length one.

    Outside a transformation this is NumPy, so that it compiles nothing.
    """
    # The record of many runs is most of a result, and stays on its device.
    record, outcomes = outcomes.record, outcomes._replace(record=None)  # type: ignore[arg-type]
    if history is None and record.spared is not None:
        history = History(record.spared, np.zeros(record.spared.shape, bool))
    outcomes, history = at_hand((outcomes, history))
    if not replicated:
        everything = outcomes, history, at_hand(record)
        outcomes, history, record = jax.tree.map(lambda field: field[0, ...], everything)
    with np.errstate(all="ignore"):
        fields, diagnosis = _read_outcomes(setting.layout, has_tolerance, outcomes, history)
    if isinstance(record, FailureRecord):
        distance, scores = at_hand(record.design_point)
        point = in_units(view, scores)
        is_found = distance[..., None] < np.inf
        fields["_design_point"] = namespace(point).where(is_found, point, np.nan)
    fields, record = as_jax((fields, record))
    parts = {"strata": record.strata, "_record": record.with_strata(None), "_setting": setting}
    return Result(**setting.layout.in_order(fields), **parts), diagnosis


def _read_outcomes(
    layout: Layout, has_tolerance: bool, outcome: Outcome, history: History | None
) -> tuple[dict[str, Any], Diagnosis]:
    """Return the result's fields. Where several statuses apply, the first one listed wins."""
    conclusion, counters = outcome.conclusion, outcome.counters
    xp = namespace(counters.failures)
    substitutions, in_progress = history or History(0 * counters.failures, False)
    failed = counters.failed | ~xp.isfinite(conclusion.estimate.mean).all(-1)
    diagnostics = {
        Status.INDICATOR: outcome.is_indicator,
        Status.NO_FAILURE: outcome.flags.no_failure,
        Status.ONLY_FAILURES: outcome.flags.only_failures,
        Status.UNEVEN_WEIGHTS: outcome.flags.incomplete,
        Status.HEAVY_TAIL: outcome.diagnostics.heavy_tailed.any(-1),
        Status.RARE_EVENT: outcome.diagnostics.concentrated.any(-1),
    }
    endings = {
        Status.NON_FINITE: failed,
        Status.NO_FAILURE: outcome.flags.no_failure,
        Status.ONLY_FAILURES: outcome.flags.only_failures,
        Status.ALL_EQUAL: ~counters.varies.any(-1),
        Status.ZERO_VARIANCE_LEVEL: conclusion.zero_variance_level,
        Status.IN_PROGRESS: in_progress,
        Status.BUDGET_EXHAUSTED: has_tolerance & ~outcome.converged,
        Status.SUBSTITUTED: xp.asarray(substitutions) > 0,
    }

    def unless_failed(field: Array) -> Array:
        is_failed = failed.reshape(failed.shape + (1,) * (field.ndim - failed.ndim))
        return xp.where(is_failed, np.nan, field)

    def first_that_applies(conditions: dict[Status, Any]) -> Int[Array, "*runs"]:
        status = xp.full(failed.shape, Status.OK, np.int32)
        for code, applies in reversed(conditions.items()):
            status = xp.where(applies, int(code), status)
        return status

    estimate, levels = jax.tree.map(unless_failed, (conclusion.estimate, conclusion.levels))
    by_level = layout.unflatten(levels.mean, as_complex), layout.unflatten(levels.stderr**2, xp.add)
    fields = {
        "mean": layout.unflatten(estimate.mean, as_complex),
        "stderr": layout.unflatten(estimate.stderr, xp.hypot),
        "evaluations": counters.evaluations,
        "status": first_that_applies(endings | diagnostics),
        "substitutions": xp.asarray(substitutions, np.int32),
        "levels": Levels(*by_level, conclusion.weights),
        "_diagnostic": first_that_applies({Status.NON_FINITE: failed} | diagnostics),
        "_inverse_dof": layout.unflatten(estimate.inverse_dof, xp.maximum),
    }
    collapsed = conclusion.zero_variance_level & ~counters.failed
    return fields, Diagnosis(
        counters.evaluations, counters.failures, counters.failing_point, collapsed
    )
