"""One replication of a study, taken through its rounds by the values in a ledger.

`StudyRun` feeds those values to a run of the study's method. For a method that learns, that is a
`RecordedRun`. docs/development/format.md describes what the ledger holds of it.
"""

import contextlib
import copy
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arguments import Key
from .._engine.learning import Context, LearningPlan, Replication
from .._engine.plan import Plan
from .._engine.run import Outcome
from .._engine.stepwise import StepwiseRun
from .._engine.tolerance import Tolerance
from .._inputs import Inputs
from .._inputs.mapping import in_units
from .._legacy import replay_of
from .._legacy.replay import DamagedLesson, MustLearn, Numbers, Replay, as_mixed
from .._methods import Auto
from .._numerics.arrays import padded
from .._numerics.error_bars import Estimate, weighted_sum
from .._quadrature.design import Nodes
from .._quadrature.estimate import CheckedEstimate
from .._reuse import prior_from
from .._workarounds.host import host_arithmetic
from .ledger import NUMBER, Ledger
from .setup import Setup, same_round
from .storage import StudyFileError

# The saved format fixes how many points a record holds, and the names of its arrays.
_POINTS_PER_RECORD = 2**15
_NODES = ("cube", "net", "place")

# As in format 2, an extended study weights its parts by their evaluations to this power.
_POOLING_POWER = 3

# The fraction of a round that must have values before a surrogate fills in the rest: to give a
# first estimate, and to replace the estimate of an earlier round.
_LEAST_TOLD, _LEAST_TOLD_TO_IMPROVE = 0.5, 0.9


class RecordedRun(Replication):
    """A run of a method that learns, which keeps its designs and estimates in the ledger.

    A round's design and points are recorded before any point is handed out, and its estimate when
    it closes. A resumed run reads these records, and learns only for the rounds that are new.
    """

    def __init__(
        self,
        plan: LearningPlan,
        key: Key,
        number: int,
        context: Context,
        outputs: int,
        ledger: Ledger,
    ) -> None:
        """The number of `outputs` may be a guess, since the first points do not depend on it."""
        with host_arithmetic():
            super().__init__(plan, key, number, context, outputs)
        self._key, self._number, self._context = key, number, context
        self._ledger, self._round = ledger, 0
        self._latest: Replication | None = None
        self._has_estimate = False

    @property
    def spent(self) -> int:
        return int(self.counters.evaluations)

    @host_arithmetic()
    def ask(self, most: int | None = None) -> Float[np.ndarray, "count dim"]:
        return super().ask(most)

    @host_arithmetic()
    def tell(
        self,
        values: Float[np.ndarray, "count outputs"],
        tolerance: Tolerance | None,
        must_go_on: bool = False,
        may_fill: Bool[np.ndarray, " count"] | bool = False,
    ) -> None:
        """Take all the values of a round."""
        if values.shape[1] != len(self.counters.least):
            # The number of outputs was guessed wrongly, so start from a state of the right size.
            anew = Replication(self.plan, self._key, self._number, self._context, values.shape[1])
            self.state, self.checked = anew.state, anew.checked
            self.counters = anew.counters._replace(evaluations=self.counters.evaluations)
        super().tell(values.astype(self.state.precision), tolerance, must_go_on, may_fill)
        has_estimate = self._closed_round.concludes or bool(self.counters.failed)
        if has_estimate or self._latest is None:
            # Drop the last snapshot first, or each snapshot would keep all earlier ones alive.
            self._latest, self._has_estimate = None, has_estimate
            self._latest = copy.copy(self)
        self._round += 1

    @host_arithmetic()
    def latest(self) -> tuple[LearningPlan, Outcome] | None:
        """Return the run at its latest estimate. If it has none yet, use its first round."""
        if (run := self._latest) is None:
            return None
        if not self._has_estimate:
            run.checked = self.plan.method.conclude(run.state, run.checked, np.inf)
        return self.plan, run.outcome()

    def provisional(
        self, values: Float[np.ndarray, "count outputs"]
    ) -> tuple[LearningPlan, Outcome] | None:
        """Return `latest` as it would be after this round, with any NaN filled in."""
        trial = copy.copy(self)
        trial._ledger = self._ledger.copy()
        trial.tell(values, None, may_fill=True)
        return trial.latest()

    def _lay_out(self) -> Any:
        if (arrays := self._read("design")) is not None:
            return self.plan.method.read_batch(arrays)
        batch = super()._lay_out()
        self._write("design", batch.to_arrays())
        return batch

    def _draw(self, index: np.ndarray) -> Nodes:
        pieces = []
        splits = range(_POINTS_PER_RECORD, len(index), _POINTS_PER_RECORD)
        for number, some in enumerate(np.split(index, splits)):
            if (arrays := self._read(f"points {number}")) is None:
                arrays = dict(zip(_NODES, super()._draw(some), strict=True))
                self._write(f"points {number}", arrays)
            pieces.append(arrays)
        cube, net, index_in_net = (
            np.concatenate([each[name] for each in pieces]) for name in _NODES
        )
        return Nodes(cube.astype(float), net, index_in_net)

    def _conclude(self) -> CheckedEstimate:
        arrays = self._read("estimate")
        # Ignore a record that was made from substitutes, before the number of outputs was known.
        if arrays is not None and len(arrays["mean"]) == len(self.counters.least):
            return CheckedEstimate.from_arrays(arrays)
        checked = self._pooled(super()._conclude())
        self._write("estimate", checked.to_arrays())
        return checked

    def _pooled(self, checked: CheckedEstimate) -> CheckedEstimate:
        """A hook by which `_Successor` pools this estimate with that of a format 2 study."""
        return checked

    def _read(self, kind: str) -> dict[str, np.ndarray] | None:
        if not (data := self._ledger.records.get((self._number, self._round, kind))):
            return None
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            return dict(file)

    def _write(self, kind: str, arrays: dict[str, Any]) -> None:
        np.savez(file := io.BytesIO(), **arrays)
        self._ledger.record((self._number, self._round, kind), file.getvalue())


class _Successor(RecordedRun):
    """The continuation of a study of `sj.Auto` or `reuse` that was saved in format 2.

    Such a study is replayed for as long as its file holds the fits. When it would need a new fit,
    its values become the prior of this run of `sj.Auto`, which spends the rest of the budget.
    """

    before: tuple[Any, Outcome] | None
    """The replayed run at its latest estimate, which stands until this one has its own."""
    ended_budget: int
    """The largest budget that the replayed run had finished, or 0."""

    def latest(self) -> tuple[Any, Outcome] | None:
        return super().latest() if self._has_estimate else self.before

    def _pooled(self, checked: CheckedEstimate) -> CheckedEstimate:
        if not self.ended_budget:
            return checked
        assert self.before is not None
        sizes = np.array([self.ended_budget, self.spent - self.ended_budget], float)
        weights = sizes**_POOLING_POWER
        both = Estimate(*np.stack([self.before[1].conclusion.estimate, checked.estimate], 1))
        return checked._replace(estimate=weighted_sum(both, weights / weights.sum()))


def successor_of(
    replay: Any, setup: Setup, inputs: Inputs, ledger: Ledger, replication: int
) -> RecordedRun:
    spent, stride = replay.spent, setup.replications or 1
    ids = range(replication, spent * stride, stride)
    values = ledger.values(ids)
    prior = prior_from(inputs, ledger.points(ids, setup.dim), values)
    budgets = tuple(budget - spent for budget in setup.budgets if budget > spent)
    known, may_stop = prior.sample.size, setup.tolerance is not None
    plan = Auto(**setup.settings)._plan(setup.dim, budgets, may_stop=may_stop, known=known)
    key, arrays = np.array(setup.key, np.uint32), jax.device_get(jax.tree.leaves(prior))
    run = _Successor(
        plan, key, replication, Context.of(plan, inputs, arrays), values.shape[1], ledger
    )
    run.counters, run.before = run.counters._replace(evaluations=spent), replay.latest()
    run.ended_budget = max((budget for budget in setup.budgets if budget <= spent), default=0)
    return run


class StudyRun:
    """Connects one replication to the ledger: enters its points, and tells it their values."""

    def __init__(self, setup: Setup, inputs: Inputs, ledger: Ledger, replication: int) -> None:
        self._setup, self._view, self._ledger = setup, setup.plans[0].view(inputs), ledger
        self._replication = replication
        self.run = self._start()
        self._ids: range | None = None  # The ids of the round that waits for values.

    @property
    def done(self) -> bool:
        return self.run.done

    def advance(self) -> None:
        """Go on until a value is missing, or the run ends."""
        ledger = self._ledger
        while not self.done:
            self._ids = self._ids or self._ask()
            if not ledger.pending.isdisjoint(self._ids):
                return
            assert ledger.layout is not None
            tolerance = jax.device_get(self._setup.stopping_rule(ledger.layout))
            # If the ledger holds the next round, as after a tighter tolerance, do not stop here.
            must_go_on = self._ids.stop in ledger.entries
            told = ledger.values(self._ids), tolerance, must_go_on
            if isinstance(self.run, RecordedRun):
                self.run.tell(*told, np.array([ledger.entries[i].substituted for i in self._ids]))
            else:
                self.run.tell(*told)
            self._ids = None

    def can_spare(self) -> list[int]:
        """List the ids of the open round at which a failure needs no substitute."""
        if self._ids is None or not isinstance(self.run, RecordedRun):
            return []
        return np.array(self._ids)[self.run.can_spare()].tolist()

    def latest(self) -> tuple[Plan, Outcome] | None:
        """Return the latest estimate. If few values are pending, a surrogate fills them in."""
        ledger, latest = self._ledger, self.run.latest()
        if self._ids is None or not self._setup.has_surrogate:
            return latest
        is_told = np.array([id_ not in ledger.pending for id_ in self._ids])
        if is_told.mean() < (_LEAST_TOLD if latest is None else _LEAST_TOLD_TO_IMPROVE):
            return latest
        assert isinstance(self.run, RecordedRun)
        told = ledger.values(np.array(self._ids)[is_told])
        values = np.full((len(is_told), told.shape[1]), np.nan)
        values[is_told] = told
        return self.run.provisional(values)

    def _start(self) -> RecordedRun | StepwiseRun | Replay[Any]:
        setup, ledger, number = self._setup, self._ledger, self._replication
        key, plans, prior = np.array(setup.key, np.uint32), setup.plans, setup.prior
        if setup.format_2 is not None:
            lessons = _Lessons(ledger, number, setup.replications or 1)
            return replay_of(plans, key, number, self._view, prior, lessons)
        if not isinstance(plans[-1], LearningPlan):
            return StepwiseRun(plans, key, number)
        context = Context.of(plans[-1], self._view, prior).for_replication(number)
        outputs = setup.reused["outputs"] if setup.reused else 1
        return RecordedRun(plans[-1], key, number, context, outputs, ledger)

    def _ask(self) -> range:
        """Enter the next round's points in the ledger, and return their ids.

        A run without records draws its points again on resuming. They must match the saved ones.
        """
        ledger = self._ledger
        try:
            unit = self.run.ask()
        except DamagedLesson:
            raise StudyFileError(
                "What the study learned does not fit its outputs. Start it anew."
            ) from None
        except MustLearn:
            self.run = successor_of(self.run, self._setup, self._view, ledger, self._replication)
            unit = self.run.ask()
        stride = self._setup.replications or 1
        first = self.run.spent * stride + self._replication
        ids = range(first, first + len(unit) * stride, stride)
        is_saved = all(id_ in ledger.entries for id_ in ids)
        if isinstance(self.run, RecordedRun) or first not in ledger.entries:
            if not is_saved:
                ledger.ask(ids, self._in_units(unit))
        elif not (is_saved and same_round(ledger.points(ids, unit.shape[1]), self._in_units(unit))):
            raise StudyFileError(
                f"The saved points from id {ids[0]:,} on are not those that this installation "
                "draws, so the study cannot go on here. Use the versions of JAX and SciPy that "
                "saved it. `sj.Study.load(path)` still gives its `points` and `values`."
            )
        return ids

    def _in_units(self, unit: Float[np.ndarray, "count dim"]) -> Float[np.ndarray, "count dim"]:
        points = in_units(self._view, unit)
        if not np.isfinite(points).all():
            index, names = np.isfinite(points).all(0).argmin(), self._view.names
            raise ValueError(
                f"Input {index if names is None else repr(names.labels[index])} is not finite "
                "at some points. Check the parameters of its distribution."
            )
        return points


class _Lessons(NamedTuple):
    """The stored fits of one replication of a format 2 study, by the number of their round."""

    ledger: Ledger
    replication: int
    replications: int

    def learned(self, number: int, learn: Callable[[], Numbers]) -> Numbers:
        if (key := (self.replication, number)) not in self.ledger.records:
            self.ledger.record(key, learn().astype(NUMBER).tobytes())
        return np.frombuffer(self.ledger.records[key], NUMBER)

    def stored(self, number: int, spent: int) -> Numbers:
        records, own = self.ledger.records, self.replication
        if (own, number) not in records:
            has_gone_on = spent * self.replications + own in self.ledger.entries
            if not has_gone_on or (own, 0, "design") in records:
                raise MustLearn
            # Some files store their last lesson under another round's number, so take the last.
            # If that is wrong, the points drawn from it will not match the saved ones.
            number = max((key[1] for key in records if key[0] == own), default=number)
        return np.frombuffer(records.get((own, number), b""), NUMBER)


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """Stack the replications' outcomes. In format 2 they may differ in size and structure."""
    if len({jax.tree.structure(each) for each in outcomes}) > 1:
        outcomes = [as_mixed(each) for each in outcomes]

    def stacked(*fields: np.ndarray) -> np.ndarray:
        for axis, length in enumerate(map(max, zip(*map(np.shape, fields), strict=True))):
            fields = tuple(padded(each, length, axis=axis) for each in fields)
        return np.stack(fields)

    return jax.tree.map(stacked, *outcomes)


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """Compute on the CPU. The work is small, and a GPU's sums are not reproducible to the bit."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()
