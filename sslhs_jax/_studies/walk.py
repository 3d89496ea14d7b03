"""One replication of a study, taken through its rounds by the values in a ledger."""

import contextlib
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Float

from .._engine.learning import Context, LearningPlan
from .._engine.outcome import Outcome
from .._engine.plan import Plan
from .._engine.stepwise import StepwiseRun
from .._engine.tolerance import Tolerance
from .._inputs import Inputs
from .._inputs.mapping import in_units
from .._legacy.mixed import as_mixed
from .._legacy.replay import DamagedLesson, MustLearn, Replay
from .._numerics.arrays import padded
from .handover import successor_of
from .ledger import NUMBER, Ledger
from .records import RecordedRun
from .setup import Setup, same_round
from .storage import StudyFileError

_LEAST_TOLD, _LEAST_TOLD_TO_IMPROVE = 0.5, 0.9
"""The share of a round that gives a first estimate, and that beats the last round's."""


class Run(Protocol):
    """A run of any method, or of an older release's."""

    @property
    def done(self) -> bool: ...
    @property
    def spent(self) -> int: ...
    def ask(self) -> Float[np.ndarray, "count dim"]: ...
    def tell(self, values: np.ndarray, tolerance: Tolerance | None, must_go_on: bool) -> None: ...
    def latest(self) -> tuple[Plan, Outcome] | None: ...


class Walk:
    def __init__(self, setup: Setup, inputs: Inputs, ledger: Ledger, replication: int) -> None:
        self._setup, self._view, self._ledger = setup, setup.plans[0].view(inputs), ledger
        self._replication = replication
        self.run = self._start()
        self._ids: range | None = None  # Those of the round that waits for values.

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
            is_paid_for = self._ids.stop in ledger.entries  # As under a tighter tolerance.
            told = ledger.values(self._ids), tolerance, is_paid_for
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
        """Return the latest estimate. A surrogate fills in for jobs that are still out, if few."""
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

    def _start(self) -> Run:
        setup, ledger, number = self._setup, self._ledger, self._replication
        key, plans, prior = np.array(setup.key, np.uint32), setup.plans, setup.prior
        if setup.format_2 is not None:
            return Replay(plans, key, number, self._view, prior, _Lessons(self, ledger, number))
        if not isinstance(plans[-1], LearningPlan):
            return StepwiseRun(plans, key, number)
        context = Context.of(plans[-1], self._view, prior).for_replication(number)
        outputs = setup.reused["outputs"] if setup.reused else 1
        return RecordedRun(plans[-1], key, number, context, outputs, ledger)

    def ids_from_here(self, count: int) -> range:
        stride = self._setup.replications or 1
        first = self.run.spent * stride + self._replication
        return range(first, first + count * stride, stride)

    def _ask(self) -> range:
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
        ids = self.ids_from_here(len(unit))
        is_saved = all(id_ in ledger.entries for id_ in ids)
        if is_saved and isinstance(self.run, RecordedRun):
            return ids
        points = self._in_units(unit)
        is_drawn_again = ids[0] in ledger.entries and not isinstance(self.run, RecordedRun)
        if is_drawn_again and not (
            is_saved and same_round(ledger.points(ids, unit.shape[1]), points)
        ):
            raise StudyFileError(
                f"The saved points from id {ids[0]:,} on are not those that this installation "
                "draws, so the study cannot go on here. Use the versions of JAX and SciPy that "
                "saved it. `sj.Study.load(path)` still gives its `points` and `values`."
            )
        ledger.ask(ids, points)
        return ids

    def _in_units(self, unit: Float[np.ndarray, "count dim"]) -> Float[np.ndarray, "count dim"]:
        points = in_units(self._view, unit)
        if not np.isfinite(points).all():
            place, names = np.isfinite(points).all(0).argmin(), self._view.names
            raise ValueError(
                f"Input {place if names is None else repr(names.labels[place])} is not finite "
                "at some points. Check the parameters of its distribution."
            )
        return points


class _Lessons:
    """What one replication of a study of format 2 has learned, by the number of its round."""

    def __init__(self, walk: Walk, ledger: Ledger, replication: int) -> None:
        self._walk, self._ledger, self._replication = walk, ledger, replication

    def learned(self, number: int, learn: Any) -> Float[np.ndarray, " numbers"]:
        return self._ledger.learned((self._replication, number), learn)

    def stored(self, number: int) -> Float[np.ndarray, " numbers"]:
        ledger, own = self._ledger, self._replication
        if (own, number) not in ledger.lessons:
            has_gone_on = self._walk.ids_from_here(1)[0] in ledger.entries
            if not has_gone_on or (own, 0, "design") in ledger.records:
                raise MustLearn
            # Some files number their last lesson otherwise. The points after it are still checked.
            number = max((each[1] for each in ledger.lessons if each[0] == own), default=number)
        return np.frombuffer(ledger.lessons.get((own, number), b""), NUMBER)


def joined(outcomes: list[Outcome]) -> Outcome:
    """Stack the replications. Those that an older release began may differ in size and kind."""
    if len({jax.tree.structure(each) for each in outcomes}) > 1:
        outcomes = [as_mixed(each) for each in outcomes]

    def stacked(*fields: np.ndarray) -> np.ndarray:
        for axis, length in enumerate(map(max, zip(*map(np.shape, fields), strict=True))):
            fields = tuple(padded(each, length, axis=axis) for each in fields)
        return np.stack(fields)

    return jax.tree.map(stacked, *outcomes)


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """The work is small, and a GPU's sums do not always come to the same bits twice."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()
