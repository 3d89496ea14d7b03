"""One run of a compiled plan through ask and tell, for values that come from outside JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arguments import Key
from .._workarounds.compiling import notes_on
from . import programs
from .placement import Placement
from .plan import CompiledPlan, Packet, RoundKind
from .run import Outcome, Run
from .tolerance import CHECKS_TO_STOP, Tolerance

_ONE_CPU = Placement(is_cpu=True, memory=0)


class StepwiseRun:
    """A run that takes one round for each `ask` and `tell`.

    A study's file holds none of this state, so a resumed run must repeat the same arithmetic. That
    is why rounds are not padded here: padding could round a near tie the other way, and lead to
    other points than those of the saved study.
    """

    def __init__(self, plans: list[CompiledPlan[Any]], key: Key, replication: int) -> None:
        """`plans` has a plan for each of the study's rising budgets."""
        self._plan, *self._later_plans = plans
        self._key, self._replication, self._number = key, replication, 0
        notes_on(tuple(plans))  # This frees memory maps for their programs.
        # The first points do not depend on the number of outputs, which is not known yet.
        self._run = self._start(outputs=1)
        self._asked: tuple[Packet, Bool[np.ndarray, "packets samples"]] | None = None
        self._concluded: tuple[CompiledPlan[Any], Run] | None = None

    @property
    def done(self) -> bool:
        return bool(self._run.ended) or self._number == len(self._plan.schedule)

    @property
    def spent(self) -> int:
        return int(self._run.counters.evaluations)

    def ask(self) -> Float[np.ndarray, "count dim"]:
        """Return the points of the next round."""
        kind = self._kind
        packets, _ = programs.propose(kind, kind.max_packets, 0, _stacked(self._run), self._row)
        is_asked = np.array(packets.mask)[0]
        is_asked[self._plan.schedule[self._number].packets :] = False
        self._asked = packets, is_asked
        return np.asarray(packets.points)[0][is_asked]

    def tell(
        self,
        values: Float[np.ndarray, "count outputs"],
        tolerance: Tolerance | None,
        must_go_on: bool,
    ) -> None:
        """Take the values at the points of `ask`. With `must_go_on`, no tolerance stops the run."""
        assert self._asked is not None
        (packets, is_asked), outputs = self._asked, values.shape[1]
        plan, kind, concludes = self._plan, self._kind, self._plan.schedule[self._number].concludes
        # Padding repeats the first value, which leaves the run's least and greatest as they are.
        padded = np.full((1, is_asked.size, outputs), values[0], jnp.result_type(float))
        padded[0, is_asked.ravel()] = values
        runs = _stacked(self._run if self._run.rounds else self._start(outputs))
        runs = programs.absorb(kind, kind.max_packets, runs, self._row, packets, padded)
        if tolerance is not None and concludes:
            passed = programs.check(plan, _ONE_CPU, tolerance, np.int32(self._number), runs)
            most = CHECKS_TO_STOP - 1 if must_go_on else CHECKS_TO_STOP
            runs = runs._replace(checks_passed=np.asarray(passed).clip(max=most))
        self._run = _only(runs)
        if concludes or self._run.counters.failed:
            self._concluded = plan, self._run
        self._move_to(self._number + 1)

    def latest(self) -> tuple[CompiledPlan[Any], Outcome] | None:
        """Return the run as it stood at its latest estimate."""
        if self._concluded is None:
            return None
        plan, run = self._concluded
        return plan, _only(programs.finish(plan, _ONE_CPU, _stacked(run)))

    def _move_to(self, number: int) -> None:
        """Go to round `number`. At the end of a budget, move into the next plan's larger arrays."""
        self._number = number
        while not self._run.ended and number == len(self._plan.schedule) and self._later_plans:
            self._plan = self._later_plans.pop(0)
            blank = self._start(outputs=len(self._run.counters.least))
            self._run = jax.tree.map(_in_corner, self._run, blank)

    def _start(self, outputs: int) -> Run:
        numbers = np.array([self._replication], np.int32)
        return _only(programs.start(self._plan, outputs, _ONE_CPU, self._key, numbers))

    @property
    def _row(self) -> np.ndarray:
        return self._plan.rows[self._number]

    @property
    def _kind(self) -> RoundKind[Any]:
        return self._plan.round_kinds[self._plan.schedule[self._number].kind]


def _only(stacked: Any) -> Any:
    """Take the one item of a stack, as NumPy arrays."""
    return jax.tree.map(lambda field: np.asarray(field)[0, ...], stacked)


def _stacked(run: Run) -> Run:
    return jax.tree.map(lambda field: field[None], run)


def _in_corner(array: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """Copy what fits of an array into its counterpart in a plan of another size."""
    corner = tuple(map(slice, map(min, array.shape, np.shape(blank))))
    whole = np.array(blank, array.dtype)
    whole[corner] = array[corner]
    return whole
