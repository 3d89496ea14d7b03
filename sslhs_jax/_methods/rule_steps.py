"""The steps of a round, as the engine takes them: lay it out, draw it, fit, and conclude."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments import Key
from .._engine.plan import Cell, Pause, Phase, Turn
from .._quadrature.estimate import Finding
from .._quadrature.record import Index
from .._quadrature.rule import CHUNK
from . import rounds
from .method import Round, RuleMethod, State


@dataclasses.dataclass(frozen=True)
class Opening(Pause[State]):
    method: RuleMethod
    form: Round
    size: int

    def work(self, outputs: int) -> int:
        return self.size * (64 + outputs) * (self.form.step is not None)

    def learn(self, state: State, key: Key, turn: Turn) -> Any:
        return self.method.lay_out(state, rounds.with_numbers(self.form, turn.stage), key)

    def update(self, state: State, turn: Turn, learned: Any) -> State:
        return state._replace(rule=state.rule.begin(*learned))

    @property
    def for_update(self) -> "Opening":
        return Opening(self.method, Round(None, None), 0)


@dataclasses.dataclass(frozen=True)
class Drawing(Phase[State]):
    """A piece of a round. Its stage ends with the numbers of its first point and of its last."""

    def summary_size(self, outputs: int) -> int:
        return self.samples * (self.dim + outputs + 3)

    def propose(self, state: State, key: Key, turn: Turn, index: Index) -> Cell:
        first, end = turn.stage[-2] + CHUNK * index, turn.stage[-1]
        numbers = first + jnp.arange(CHUNK, dtype=jnp.int32)
        nodes = state.rule.batch.draw(
            state.rule.design, key, jnp.where(numbers < end, numbers, first)
        )
        return Cell(nodes.points, nodes.points, numbers < end, nodes)

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Any:
        return cell.context, values.T

    def update(self, state: State, turn: Turn, summaries: Any) -> State:
        nodes, values = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), summaries)
        mask = jnp.arange(len(values)) < turn.stage[-1] - turn.stage[-2]
        return state._replace(rule=state.rule.add(nodes, values.T, mask))


@dataclasses.dataclass(frozen=True)
class Fitting(Pause[State]):
    method: RuleMethod
    form: Round

    def work(self, outputs: int) -> int:
        return self.form.trains * (4 * min(self.form.trains, 1_024) + 4 * outputs)

    def learn(self, state: State, key: Key, turn: Turn) -> Any:
        return self.method.control(state, rounds.with_numbers(self.form, turn.stage))

    def update(self, state: State, turn: Turn, learned: Any) -> State:
        return state._replace(control=learned)


@dataclasses.dataclass(frozen=True)
class Concluding(Pause[State]):
    method: RuleMethod
    is_kept_whole: bool
    size: int

    def work(self, outputs: int) -> int:
        return self.size * (64 + outputs)

    def learn(self, state: State, key: Key, turn: Turn) -> Finding:
        return self.method.conclude(state, key, self.is_kept_whole)

    def update(self, state: State, turn: Turn, learned: Finding) -> State:
        return state._replace(finding=learned)
