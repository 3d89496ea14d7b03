"""One replication of a `RuleMethod`, taken through its rounds by a ledger.

Each round's design and points are recorded before one is handed out, and each estimate when its
round closes. A resumed run reads these records, and learns only for the rounds that are new.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arguments import Key
from .._engine import programs
from .._engine.plan import Briefing, Plan
from .._engine.run import Run, Tally
from .._engine.tolerance import CHECKS_TO_STOP, Tolerance
from .._inputs import Inputs
from .._methods import rounds
from .._methods.method import Round, RuleMethod, State
from .._methods.scheduled_plan import ScheduledPlan
from .._numerics.error_bars import Estimate, with_rounding_error
from .._quadrature.design import Batch, Design, Nodes
from .._quadrature.estimate import Finding
from .._quadrature.rule import Rule
from .._workarounds.compiling import compiled
from . import records
from .ledger import Ledger
from .setup import Setup
from .walk import ONE_CPU, in_units, make_room, only

_PIECE = 2**15  # The points of one record. It is part of the saved format.


class RuleWalk:
    def __init__(
        self,
        setup: Setup,
        inputs: Inputs,
        ledger: Ledger,
        replication: int,
        takes_over: tuple[Plan[Any], Briefing, int] | None = None,
    ) -> None:
        """It `takes_over` from an older release with a plan, a prior, and what was spent."""
        inputs = setup.plans[-1].view(inputs)
        plan, self._briefing, self._first = takes_over or (
            setup.plans[-1],
            setup.briefing(inputs),
            0,
        )
        assert isinstance(plan, ScheduledPlan)
        self._setup, self._inputs, self._ledger = setup, inputs, ledger
        self._plan, self._replication = plan, replication
        make_room((plan,))
        self._number, self._spent = 0, 0
        self._latest: Run | None = None
        self._open: tuple[Design, Batch, range] | None = None
        # The first points do not depend on the number of outputs, which may not be known yet.
        self._run = self._start(1 if ledger.layout is None else ledger.layout.size)
        self._to_learn = next((each for each in plan.rounds if each.end == 0), None)
        self.done = self.has_concluded = False

    @property
    def concluded(self) -> tuple[Plan[Any], Run] | None:
        """The run as it stood at its latest estimate. Before that, its first round gives one."""
        if self._latest is None:
            return None
        if not (self._latest.rounds or self._latest.failed):
            plain = self._latest.state._replace(control=None)
            finding = self._estimate(plain)
            state = self._latest.state._replace(finding=jax.device_get(finding))
            self._latest = self._latest._replace(state=state, rounds=jnp.int32(1))
        if self._latest is self._run and self._to_learn and not self._run.failed:
            self._learn()
            self._latest = self._run
        return self._plan, self._latest

    def advance(self) -> None:
        """Go on until a value is missing, or the run ends."""
        while not self.done:
            self._open = self._open or self._ask()
            if not self._ledger.pending.isdisjoint(self._open[2]):
                return
            self._take(*self._open)
            self._open, self._number = None, self._number + 1

    def _ask(self) -> tuple[Design, Batch, range]:
        """The schedule says only where a new round ends, so any release may have laid the last."""
        place, ledger = (self._replication, self._number), self._ledger
        is_new = (*place, "design") not in ledger.records
        if is_new:
            self._learn()
            round_ = next(each for each in self._plan.rounds if each.end > self._spent)
            form = rounds.opening_form(round_, self._plan.rounds)
            arguments = (self._plan.method, form, self._run.state, _sizes(round_), self._run.key)
            arrays = records.of_round(*_lay_out(*arguments, hasty=True))
        else:
            arrays = records.unpack(ledger.records[(*place, "design")])
        design, batch = records.read_round({**arrays}, self._run.state.rule)
        size = int(batch.size)
        stride = self._setup.replications or 1
        first = (self._first + self._spent) * stride + self._replication
        ids = range(first, first + size * stride, stride)
        if is_new:
            pieces = list(self._drawn(design, batch, size))
            points = np.concatenate([in_units(self._inputs, each["cube"]) for each in pieces])
            ledger.record((*place, "design"), records.pack(arrays))
            for number, piece in enumerate(pieces):
                ledger.record((*place, f"points {number}"), records.pack(piece))
            ledger.ask(ids, points)
        elif missing := [id_ for id_ in ids if id_ not in ledger.entries]:
            cube = np.concatenate([nodes.points for nodes in self._recorded(size)])
            ledger.ask(missing, in_units(self._inputs, cube[[ids.index(id_) for id_ in missing]]))
        return design, batch, ids

    def _drawn(self, design: Design, batch: Batch, size: int) -> Iterator[dict[str, Any]]:
        for first in range(0, size, _PIECE):
            index = np.arange(first, first + self._width, dtype=np.int32).clip(max=size - 1)
            nodes = jax.device_get(_draw(design, batch, self._run.key, index, hasty=True))
            yield dict(
                zip(("cube", "net", "place"), (a[: size - first] for a in nodes), strict=True)
            )

    def _recorded(self, size: int) -> Iterator[Nodes]:
        for number in range(-(-size // _PIECE)):
            data = self._ledger.records[self._replication, self._number, f"points {number}"]
            yield Nodes(*map(records.unpack(data).get, ("cube", "net", "place")))  # type: ignore[arg-type]

    def _take(self, design: Design, batch: Batch, ids: range) -> None:
        values = self._ledger.values(ids).astype(jnp.result_type(float))
        if not self._spent and values.shape[1] != len(self._run.tally.least):
            self._run = self._start(values.shape[1])
        run = self._run
        rule, tally = _begin(run.state.rule, design, batch, hasty=True), run.tally
        for first, nodes in zip(range(0, len(ids), _PIECE), self._recorded(len(ids)), strict=True):
            piece, padded = (
                values[first : first + _PIECE],
                np.arange(self._width).clip(max=len(nodes.net) - 1),
            )
            mask = np.arange(self._width) < len(piece)
            rule = _add(
                rule,
                jax.tree.map(lambda a, i=padded: a[i], nodes),
                piece[padded].T,
                mask,
                hasty=True,
            )
            tally = _tallied(tally, nodes.points, piece)
        self._spent += len(ids)
        self._run = run._replace(state=run.state._replace(rule=jax.device_get(rule)), tally=tally)
        round_ = next(each for each in self._plan.rounds[::-1] if each.end <= self._spent)
        self._to_learn = round_ if round_.trains else self._to_learn
        if round_.concludes and not self._run.failed:
            self._conclude(next_id=ids.stop)
        self.has_concluded |= bool(round_.concludes or self._run.failed)
        if round_.concludes or self._run.failed or self._latest is None:
            self._latest = self._run
        self.done = bool(self._run.ended or self._spent >= self._plan.evaluations)

    def _conclude(self, next_id: int) -> None:
        ledger, place = self._ledger, (self._replication, self._number, "estimate")
        assert ledger.layout is not None
        finding = (
            records.read_finding(records.unpack(ledger.records[place]))
            if place in ledger.records
            else None
        )
        # Substitutes may have stood for outputs whose number was not yet known.
        if finding is None or len(finding.is_contradicted) != ledger.layout.size:
            self._learn()
            finding = jax.device_get(self.pooled(self._estimate(self._run.state)))
            ledger.record(place, records.pack(records.of_finding(finding)))
        run = self._run._replace(
            state=self._run.state._replace(finding=finding), rounds=jnp.int32(1)
        )
        if (tolerance := self._setup.stopping_rule(ledger.layout)) is not None:
            passed, shortfall = jax.device_get(
                _review(tolerance, finding.estimate, run.tally, hasty=True)
            )
            if next_id in ledger.entries:  # A tighter tolerance paid for more.
                passed = passed.clip(max=CHECKS_TO_STOP - 1)
            run = run._replace(checks_passed=passed, state=run.state._replace(shortfall=shortfall))
        self._run = run

    def _estimate(self, state: State) -> Finding:
        plan = self._plan
        return _estimate(plan.method, plan.is_kept_whole, state, self._run.key, hasty=True)

    def pooled(self, finding: Finding) -> Finding:
        """Join any estimate that an older release left."""
        return finding

    def _learn(self) -> None:
        """Bring the control variate up to date, from the cache if it can."""
        round_, state = self._to_learn, self._run.state
        if round_ is None or state.control is None:
            return
        place = (self._replication, 0, "cache")
        cache = self._ledger.records.get(place)
        control = cache and records.read_cache(records.unpack(cache), state.control, self._spent)
        if control is None:
            form = rounds.closing_form(round_)
            control = jax.device_get(
                _learn(self._plan.method, form, state, _sizes(round_), hasty=True)
            )
            self._ledger.record(place, records.pack(records.of_cache(control, self._spent)))
        self._run, self._to_learn = self._run._replace(state=state._replace(control=control)), None

    @property
    def _width(self) -> int:
        return min(_PIECE, 1 << (self._plan.evaluations - 1).bit_length())

    def _start(self, outputs: int) -> Run:
        key, numbers = np.array(self._setup.key, np.uint32), np.array([self._replication], np.int32)
        run = only(
            programs.start.form(hasty=True)(
                self._plan, outputs, ONE_CPU, key, numbers, self._briefing
            )
        )
        return run._replace(tally=run.tally._replace(evaluations=jnp.int32(self._first)))


def _sizes(round_: Round) -> Int[np.ndarray, " numbers"]:
    return np.array(rounds.numbers_of(round_), np.int32)


def _tallied(
    tally: Tally, points: Float[Any, "count dim"], values: Float[np.ndarray, "count outputs"]
) -> Tally:
    failed = ~np.isfinite(values).all(1)
    fields: tuple[Any, ...] = (
        np.int32(tally.evaluations + len(values)),
        np.int32(tally.failures + failed.sum()),
        points[failed.argmax()] if failed.any() else tally.failing_point,
        np.minimum(tally.least, values.min(0)),
        np.maximum(tally.greatest, values.max(0)),
    )
    return Tally(*fields)


@compiled(static=0)
def _begin(rule: Rule, design: Design, batch: Batch) -> Rule:
    return rule.begin(design, batch)


@compiled(static=0)
def _add(rule: Rule, nodes: Nodes, values: Array, mask: Array) -> Rule:
    return rule.add(nodes, values, mask)


@compiled(static=2)
def _lay_out(
    method: RuleMethod, form: Round, state: State, sizes: Array, key: Key
) -> tuple[Design, Batch]:
    return method.lay_out(state, rounds.with_numbers(form, sizes), key)


@compiled(static=2)
def _learn(method: RuleMethod, form: Round, state: State, sizes: Array) -> Any:
    return method.control(state, rounds.with_numbers(form, sizes))


@compiled(static=2)
def _estimate(method: RuleMethod, is_kept_whole: bool, state: State, key: Key) -> Finding:
    return method.conclude(state, key, is_kept_whole)


@compiled(static=0)
def _draw(design: Design, batch: Batch, key: Key, index: Int[Array, " samples"]) -> Nodes:
    return batch.draw(design, key, index)


@compiled(static=0)
def _review(tolerance: Tolerance, estimate: Estimate, tally: Tally) -> tuple[Array, Array]:
    estimate = with_rounding_error(estimate, tally.varies)
    passed = tolerance.check(estimate, tally.varies, jnp.int32(1), tally.evaluations, 0)
    return passed, jnp.where(tally.varies.any(), tolerance.shortfall(estimate), jnp.inf)
