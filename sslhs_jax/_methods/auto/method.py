"""`sj.Auto`: nets with a cross-fitted control variate, or strata if a pilot says so."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._quadrature.control_variate import ControlVariate
from ..._quadrature.design import Design
from ..._workarounds.batching import only_if
from ..base import read_max_rounds
from ..budgets import check_budgets
from ..method import Problem, Round, RuleMethod, State
from . import candidates
from .schedule import LEAST_FOR_STRATA, Step, schedule

MAX_DIM = 1_000

_LEAST_NET, _LEAST_EXPLORING_NET = 4, 2
_AMPLE_PILOT = 8_192  # From here the pilot alone gives a fit all the even points that it can take.
_FALL_WITH_BUDGET = 1.75  # The power at which the variance is expected to fall, redesigns and all.
_FASTEST_FALL = 8  # The same for the smoothest model.
_MOST_PATIENCE = 2.5  # A fit is made again once it could have this many times the points.
_CONTROL_IN_STRATA = 1e-3
"""There a fit is used only if it leaves this share of their variance, since nets cancel most."""
_SMOOTH_IN_STRATA = 100  # What such an output loses, since its fit sees only the pilot.


def _read_flag(unbiased: object) -> bool:
    if not isinstance(unbiased, bool | jnp.bool_.dtype.type):
        raise TypeError(f"`unbiased` must be True or False, not {unbiased!r}.")
    return bool(unbiased)


class Auto(RuleMethod):
    """The most accurate mean that we know how to get, from a budget of 16. It needs no tuning.

    It averages `f - g` over independent scrambled Sobol nets. The control variate `g` blends a
    Gaussian process and a sparse polynomial chaos, has a mean of exactly 0, and for each net is
    fitted to all other points. From a budget of 1,024, a quarter of the points are a pilot sample.
    If that predicts less variance from strata, perhaps in rotated inputs, the nets go there.

    Args:
        max_rounds: The most batches of evaluations, each of which may mean a wait in a queue. A run
            takes up to 2 below a budget of 1,024, and 6 from there. With a limit, a tolerance
            cannot stop the run early.
        unbiased: If `False`, one fit sees every point, and the estimate is in effect its mean. That
            has less error in a single run, but a bias that averaging runs does not remove.

    Raises:
        ValueError: For a budget under 16, or over 1,000 inputs.

    >>> result = sj.estimate(lambda y: jnp.exp(y.sum() / 5), 5, key=0, budget=128, method=sj.Auto())
    >>> bool(abs(result.mean - (5 * jnp.expm1(0.2)) ** 5) < 4 * result.stderr < 1e-3)
    True
    """

    max_rounds: int | None = eqx.field(static=True, converter=read_max_rounds, default=None)
    unbiased: bool = eqx.field(static=True, converter=_read_flag, default=True)

    def schedule(self, problem: Problem) -> Iterator[Round]:
        if problem.dim > MAX_DIM:
            raise ValueError(
                f"`sj.Auto` takes up to {MAX_DIM:,} inputs, and there are {problem.dim:,}. "
                "Use `sj.Adaptive()` or `sj.Sobol()`."
            )
        check_budgets("`sj.Auto`", problem.budgets)
        return schedule(problem, self.max_rounds, self.unbiased)

    def design(self, state: State, round_: Round) -> Design:
        rule = state.rule
        capacity, dim = rule.design.axes.shape
        size, left = round_.end - rule.spent, (round_.budget - rule.spent).astype(float)
        if round_.step is Step.FIRST_NET:
            return Design.whole_cube(dim, capacity)
        if round_.step is Step.NETS:  # Two nets are the fewest that can correct each other.
            return Design.whole_cube(dim, capacity, nets=2 if self.unbiased else 1)
        if round_.step is Step.REVIEW:
            return _reviewed(state, size, round_.budget.astype(float))
        return _adapted(state, size, left, round_.concludes)

    def control(self, state: State, round_: Round) -> ControlVariate:
        """A block that will only join the pilot may train freely. One that counts may not."""
        rule, control = state.rule, state.control
        assert control is not None
        is_whole, counts = ~rule.design.is_split, round_.concludes
        if self.unbiased:
            cross_fits = counts & is_whole & (rule.pilot_size < _AMPLE_PILOT)
            # Far from a tolerance, no fit to a few more points could reach it.
            patience = jnp.clip(state.shortfall ** (2 / _FASTEST_FALL), 1, _MOST_PATIENCE)
            patience = jnp.where(round_.end < round_.budget, patience, 1)
            control = control.fitted(rule, round_.trains, cross_fits, ~counts, patience)
        else:
            control = control.fitted_in_sample(rule, round_.trains, is_whole | ~counts, counts)
        return control.only_for(is_whole | ~counts | _helps_in_strata(control, rule.design))

    @property
    def name(self) -> str:
        return "Auto" if self.unbiased else "Auto, biased"

    @property
    def source(self) -> str:
        return "Auto"


def _helps_in_strata(control: ControlVariate, design: Design) -> Bool[Array, " outputs"]:
    """Beside a jump, an output is often flat, and any fit would only add noise."""
    left = control.mean_over_folds(control.surrogates.unexplained)
    leverage = candidates.leverage(design)
    spread = design.spread[:, jnp.arange(len(left)) % design.spread.shape[1]]
    return left * leverage.sum() < _CONTROL_IN_STRATA * (leverage[:, None] * spread**2).sum(0)


def _adapted(
    state: State, size: Int[Array, ""], points: Float[Array, ""], is_final: Bool[Array, ""]
) -> Design:
    """Design for so many `points`, of which this round has `size`. A pilot always tries strata."""
    rule, control = state.rule, state.control
    assert control is not None
    least = jnp.where(is_final, _LEAST_NET, _LEAST_EXPLORING_NET).astype(jnp.int32)
    sketch = rule.everything.sketch()
    split = candidates.in_strata(sketch, points, size // (least + 2), len(rule.room))
    whole = candidates.over_the_cube(sketch, rule, control, points)
    # One rough output may need strata, in which a smooth one still has its control.
    controlled = candidates.unexplained(control) * candidates.leverage(split.design).sum() / points
    variance = jnp.minimum(split.variance, _SMOOTH_IN_STRATA * controlled)
    pays = candidates.is_less(variance, whole.variance) & split.design.is_split
    return candidates.either(pays | ~is_final, split.design._replace(least=least), whole.design)


def _reviewed(state: State, size: Int[Array, ""], budget: Float[Array, ""]) -> Design:
    """Start a new block only while the points so far would be a pilot's share of those needed."""
    rule = state.rule
    spent, was_split = rule.spent.astype(float), rule.design.is_split
    as_if_all_counted = state.shortfall**2 * rule.size.astype(float) / (0.75 * spent)
    needed = jnp.minimum(spent * as_if_all_counted ** (1 / _FALL_WITH_BUDGET), budget)
    is_far = needed >= jnp.maximum(LEAST_FOR_STRATA, jnp.where(was_split, 3, 2) * spent)
    new = only_if(
        is_far,
        lambda state: _adapted(state, size, needed - spent, jnp.array(True)),
        state,
        rule.design,
    )
    return candidates.either(was_split | new.is_split, new, rule.design)
