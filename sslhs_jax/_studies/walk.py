"""One replication, taken through its rounds by the values in a ledger."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine import programs
from .._engine.outcome import Outcome
from .._engine.placement import Placement
from .._engine.plan import Cell, Pause, Plan
from .._engine.rounds import Kernel
from .._engine.run import Run
from .._inputs import Inputs
from .._workarounds.memory_maps import make_room_to_compile
from .ledger import Ledger
from .records import in_corner
from .setup import Setup, same_round
from .storage import StudyFileError

ONE_CPU = Placement(is_cpu=True, memory=0)


class OpenRound(NamedTuple):
    """A round that waits for values."""

    ids: range
    cells: Cell
    asked: Bool[np.ndarray, "cells samples"]


class Walk:
    """A file holds no state but the ledger, so a resumed run repeats the same arithmetic.

    Its rounds have no padding and no compiler options, either of which could round a near tie the
    other way, and so part from the points of a saved study.
    """

    def __init__(self, setup: Setup, inputs: Inputs, ledger: Ledger, replication: int) -> None:
        self._setup, self._inputs, self._ledger = setup, setup.plans[0].view(inputs), ledger
        self._replication = replication
        self._plan, *self._later_plans = setup.plans
        make_room(tuple(setup.plans))
        self._briefing = setup.briefing(self._inputs)
        # The first points do not depend on the number of outputs, which is not known yet.
        self._run = self._start(outputs=1)
        self._open_round: OpenRound | None = None
        self.done = False
        self.concluded: tuple[Plan[Any], Run] | None = None
        """The run as it stood at its latest estimate."""

    def advance(self) -> None:
        """Go on until a value is missing, or the run ends."""
        while not self.done:
            if pause := self._plan.pause_of(self._plan.schedule[self._number]):
                self._learn(pause)
                continue
            if self._open_round is None:
                self._open_round = self._ask()
            if not self._ledger.pending.isdisjoint(self._open_round.ids):
                return
            self._take(self._open_round)

    def _ask(self) -> OpenRound:
        ledger, dim = self._ledger, self._plan.dim
        cells, _ = programs.propose.plain(self._kernel, 0, self._stacked, self._row)
        asked = np.array(cells.live)[0]
        asked[self._plan.schedule[self._number].cells :] = False
        points = in_units(self._inputs, np.asarray(cells.points)[0], asked)
        ids = self._next_ids(self._run, len(points))
        if ids[0] in ledger.entries and not (
            all(id_ in ledger.entries for id_ in ids)
            and same_round(ledger.points(ids, dim), points)
        ):
            raise StudyFileError(
                f"The saved points from id {ids[0]:,} on are not those that this installation "
                "draws, so the study cannot go on here. Use the versions of JAX and SciPy that "
                "saved it. `sj.Study.load(path)` still gives its `points` and `values`."
            )
        ledger.ask(ids, points)
        return OpenRound(ids, cells, asked)

    def _take(self, round_: OpenRound) -> None:
        layout = self._ledger.layout
        assert layout is not None
        if not self._run.rounds:
            self._run = self._start(layout.size)
        values = np.zeros((1, round_.asked.size, layout.size), jnp.result_type(float))
        values[0, round_.asked.ravel()] = self._ledger.values(round_.ids)
        runs = programs.absorb.plain(self._kernel, self._stacked, self._row, round_.cells, values)
        self._open_round = None
        self._move_on(runs)

    def _learn(self, pause: Pause[Any]) -> None:
        arguments = (pause, ONE_CPU, self._stacked, self._row)
        forms, tree = jax.tree.flatten(programs.learn.quick.trace(*arguments).out_info)

        def learn() -> Float[np.ndarray, " numbers"]:
            leaves = jax.tree.leaves(programs.learn.quick(*arguments))
            return np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in leaves])

        numbers = self._ledger.learned((self._replication, self._number), learn)
        ends = np.cumsum([form.size for form in forms])
        if len(numbers) != ends[-1]:
            raise StudyFileError("What the study learned does not fit its outputs. Start it anew.")
        parts = zip(np.split(numbers, ends[:-1]), forms, strict=True)
        learned = jax.tree.unflatten(
            tree, [a.reshape(to.shape).astype(to.dtype) for a, to in parts]
        )
        self._move_on(programs.take_in.form(hasty=True)(*arguments, learned))

    def _move_on(self, runs: Run) -> None:
        """Take over the run as a round left it, and see where it goes next."""
        plan, number, layout = self._plan, self._number, self._ledger.layout
        assert layout is not None
        round_, tolerance = plan.schedule[number], self._setup.stopping_rule(layout)
        is_checked = tolerance is not None and round_.concludes
        if is_checked or round_.branches:
            runs = programs.review.plain(plan, ONE_CPU, tolerance, np.int32(number), runs)
        run = only(runs)
        if self._next_ids(run, 1)[0] in self._ledger.entries:  # A tighter tolerance paid for more.
            run = run._replace(checks_passed=run.checks_passed.clip(max=1))
        if is_checked and round_.branches and not run.ended:  # A later tolerance might differ.
            due = self._ledger.learned((self._replication, number), lambda: np.array([run.due]))
            run = run._replace(due=due.astype(np.int32).reshape(()))  # type: ignore[arg-type]
        if round_.concludes or run.failed:
            self.concluded = plan, run

        while not run.ended and run.due == len(self._plan.schedule) and self._later_plans:
            self._plan = self._later_plans.pop(0)
            run = jax.tree.map(in_corner, run, self._start(layout.size))
        self._run = run
        self.done = bool(run.ended or run.due == len(self._plan.schedule))

    @property
    def _number(self) -> int:
        return int(self._run.due)

    @property
    def _row(self) -> Int[np.ndarray, " numbers"]:
        return self._plan.rows[self._number]

    @property
    def _kernel(self) -> Kernel:
        phase = self._plan.phases[self._plan.schedule[self._number].phase]
        return Kernel(phase, self._plan.scratch, block=phase.max_cells)

    @property
    def _stacked(self) -> Run:
        return jax.tree.map(lambda field: field[None], self._run)

    def _start(self, outputs: int) -> Run:
        key, numbers = np.array(self._setup.key, np.uint32), np.array([self._replication], np.int32)
        return only(
            programs.start.form(hasty=True)(
                self._plan, outputs, ONE_CPU, key, numbers, self._briefing
            )
        )

    def _next_ids(self, run: Run, count: int) -> range:
        stride = self._setup.replications or 1
        first = int(run.tally.evaluations) * stride + self._replication
        return range(first, first + count * stride, stride)


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """The work is small, and a GPU's sums do not always come to the same bits twice."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def outcomes_of(plan: Plan[Any], runs: list[Run]) -> Outcome:
    stacked = jax.tree.map(lambda *each: np.stack(each), *runs)
    return programs.finish.form(hasty=True)(plan, ONE_CPU, stacked)


@functools.lru_cache(maxsize=256)
def make_room(plans: tuple[Plan[Any], ...]) -> None:
    make_room_to_compile(make_room)


def only(runs: Run) -> Run:
    return jax.tree.map(lambda field: np.asarray(field)[0, ...], runs)


def in_units(
    inputs: Inputs, unit: Float[np.ndarray, "*points dim"], asked: Any = ...
) -> Float[np.ndarray, "count dim"]:
    points = np.asarray(_quantiles(inputs, unit))[asked]
    if not np.isfinite(points).all():
        place, names = np.isfinite(points).all(0).argmin(), inputs.names
        raise ValueError(
            f"Input {place if names is None else repr(names.labels[place])} is not finite "
            "at some points. Check the parameters of its distribution."
        )
    return points


@jax.jit
def _quantiles(inputs: Inputs, unit: Float[Array, "*points dim"]) -> Float[Array, "*points dim"]:
    return jnp.vectorize(inputs.quantile, signature="(d)->(d)")(unit)
