"""What a method is: a schedule of rounds, the design of each, and perhaps a control variate.

A method never calls the model, and holds no state. It reads all that a run has measured.
"""

import abc
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arguments import Key
from .._engine.plan import Plan
from .._quadrature.control_variate import ControlVariate, points_of
from .._quadrature.design import Batch, Design
from .._quadrature.estimate import Finding, conclude, steadied
from .._quadrature.rule import Rule
from .base import Method


class Problem(NamedTuple):
    """All that a schedule may depend on."""

    dim: int
    budgets: tuple[int, ...]
    """Rising totals. The rounds of each must begin with those of the one before."""
    may_stop: bool = False
    """Whether there is a tolerance, which needs estimates along the way."""
    known: int = 0
    """The points of a prior sample."""


class Round(NamedTuple):
    """One batch of evaluations. In `design` and `control`, the fields of type `Any` are arrays."""

    end: Any
    """The evaluations that are spent after it."""
    budget: Any
    """The total that the run is working toward."""
    step: Hashable = None
    """What `design` should do before it. With `None`, the design stays and its nets go on."""
    nets: int = 1
    """The most in that design."""
    probes: Any = False
    """Whether two of its points check the tails. It is a plain `False` in `control`, and wherever
    no round of this step probes."""
    trains: int = 0
    """The most points of the fit that `control` makes after it. With 0, that is not called."""
    concludes: Any = False
    """Whether it brings an estimate at which a run may stop."""


class State(NamedTuple):
    rule: Rule
    control: ControlVariate | None
    """It can always be fitted again from the rule."""
    finding: Finding
    """The latest."""
    shortfall: Float[Array, ""]
    """Its interval over the one that the tolerance allows."""
    prior_is_split: Bool[Array, ""]
    """Whether the prior sample was drawn in strata. Their rotation is in the first design."""


class RuleMethod(Method):
    @abc.abstractmethod
    def schedule(self, problem: Problem) -> Iterable[Round]:
        """Lay out a run, or raise `ValueError` if the settings cannot serve this problem."""

    @abc.abstractmethod
    def design(self, state: State, round_: Round) -> Design:
        """Return a new design, which starts a block, or `state.rule.design` to go on in it."""

    def control(self, state: State, round_: Round) -> ControlVariate | None:
        """Fit the control variate."""
        return state.control

    def lay_out(self, state: State, round_: Round, key: Key) -> tuple[Design, Batch]:
        """Decide where the round's points go."""
        design = state.rule.design if round_.step is None else self.design(state, round_)
        return state.rule.next_batch(design, round_.end, round_.probes)

    def conclude(self, state: State, key: Key, is_kept_whole: bool) -> Finding:
        finding = conclude(state.rule, state.control, points_of(state.rule, key, is_kept_whole))
        steady = steadied(finding.estimate, state.finding.estimate, state.rule)
        stderr = jnp.where(jnp.isfinite(state.shortfall), steady.stderr, finding.estimate.stderr)
        return finding._replace(estimate=steady._replace(stderr=stderr))

    @property
    def name(self) -> str:
        """For a printed result."""
        return type(self).__name__

    @property
    def source(self) -> str | None:
        """The method whose design a later run can take over, if there is one."""
        return None

    def _plan(
        self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False, known: int = 0
    ) -> Plan[Any]:
        from .rule_plan import RulePlan

        return RulePlan.of(self, Problem(dim, budgets, may_stop, known))
