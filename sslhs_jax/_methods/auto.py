"""`sj.Auto`: nets with a cross-fitted control variate, or strata if a pilot says so.

docs/methods/auto.md describes the method. `Auto.design` says where each round's points go, and
`Auto.control` what is taken off the model. The schedule, which ignores the values, comes last.
"""

import enum
import itertools
from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from .._engine.learning import Problem, Round
from .._quadrature.control_variate import ControlVariate, cross_fit, fit_in_sample, fit_to_pilot
from .._quadrature.design import Design
from .._quadrature.rule import MAX_PILOT, PROBES, Block, Rule
from .._sampling.sample import SKETCH_SIZE
from . import candidates
from .candidates import LEAST_NET, NETS, most_strata
from .nets import NetMethod, check_budgets, checkpoints
from .request import read_max_rounds

MAX_DIM = 1_000

_LEAST_FOR_STRATA = 1_024  # Below this, strata gain less than the pilot that finds them costs.
_PILOT_SHARE = 1 / 4
_EXPLORATIONS = 4
_LEAST_FIRST_NET, _LEAST_EXPLORATION = 128, 64
_LEAST_TO_REDESIGN = 256
_LEAST_PROBED = 96  # A smaller net loses too much with the point that it would give to a probe.
_LEAST_EXPLORING_NET = 2
_AMPLE_PILOT = 8_192  # From here the pilot alone gives a fit all the even points that it can take.
_FALL_WITH_BUDGET = 1.75  # The power at which the variance is expected to fall, redesigns and all.
_CONTROL_IN_STRATA = 1e-3
"""There a fit is used only if it leaves this share of their variance, since nets cancel most."""
_SMOOTH_IN_STRATA = 100  # What such an output loses, since its fit sees only the pilot.


class Step(enum.Enum):
    NETS = enum.auto()
    """The final nets over the whole cube, with no pilot."""
    FIRST_NET = enum.auto()
    """One net over the whole cube, which starts the pilot."""
    EXPLORE = enum.auto()
    """More of the pilot, in the strata so far."""
    CHOOSE = enum.auto()
    """The final nets, in the best of all designs."""
    REVIEW = enum.auto()
    """That best design, but only if a tolerance is so far off that a new start pays."""


def _read_flag(unbiased: object) -> bool:
    if not isinstance(unbiased, bool | np.bool_):
        raise TypeError(f"`unbiased` must be True or False, not {unbiased!r}.")
    return bool(unbiased)


class Auto(NetMethod):
    """The most accurate mean that we know how to get, from a budget of 16. It needs no tuning.

    It averages `f - g` over independent scrambled Sobol nets. The control variate `g` blends
    Gaussian processes and a sparse polynomial chaos, of the model or its logarithm. It has a mean
    of 0, and for each net is fitted to all other points. From a budget of 1,024, a quarter of the
    points are a pilot sample. If that predicts less variance from strata, perhaps in rotated
    inputs, the nets go there.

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

    def design(self, rule: Rule, round_: Round, shortfall: float) -> Design:
        left = round_.budget - rule.spent
        match round_.step:
            case Step.NETS:  # Two nets are the fewest that can correct each other.
                return Design.whole_cube(rule.dim, nets=2 if self.unbiased else 1)
            case Step.FIRST_NET:
                return Design.whole_cube(rule.dim)
            case Step.EXPLORE:
                return _strata(rule, round_, left, _LEAST_EXPLORING_NET).design
            case Step.CHOOSE:
                return _best_design(rule, round_, left)
        return _reviewed(rule, round_, shortfall)

    def control(self, rule: Rule) -> ControlVariate | None:
        if rule.block.design.is_split:
            control = fit_to_pilot(rule, np.inf)  # Strata err far less than a large net does.
            return control and control.only_for(_helps_in_strata(control, rule.block))
        if not self.unbiased:
            return fit_in_sample(rule)
        if rule.pilot.size >= _AMPLE_PILOT:
            return fit_to_pilot(rule, rule.block.size)
        return cross_fit(rule)

    def schedule(self, problem: Problem) -> Iterator[Round]:
        """The probes go with the first round that follows some values."""
        if problem.dim > MAX_DIM:
            raise ValueError(
                f"`sj.Auto` takes up to {MAX_DIM:,} inputs, and there are {problem.dim:,}. "
                "Use `sj.Adaptive()` or `sj.Sobol()`."
            )
        check_budgets("`sj.Auto`", problem.budgets)
        stops = problem.may_stop and self.max_rounds is None
        rounds = _to_a_tolerance(problem) if stops else _to_the_budgets(problem, self.max_rounds)
        has_probes, spent = False, 0
        for round_ in rounds:
            may_probe = problem.known + spent > 0 and (stops or round_.budget >= _LEAST_PROBED)
            probes = may_probe and not has_probes and round_.end - spent >= PROBES
            has_probes, spent = has_probes or probes, round_.end
            yield round_._replace(probes=probes)

    @property
    def has_surrogate(self) -> bool:
        return True

    @property
    def name(self) -> str:
        return "Auto" if self.unbiased else "Auto, biased"

    @property
    def source(self) -> str:
        return "Auto"


def _strata(rule: Rule, round_: Round, points: float, least: int) -> candidates.Candidate:
    """Design strata for so many `points`, but few enough for this round to fill them all."""
    most = min((round_.end - rule.spent) // (least + 2), round_.nets)
    design, variance = candidates.in_strata(rule, rule.everything.sketch(), points, most)
    return candidates.Candidate(design._replace(least=least), variance)


def _best_design(rule: Rule, round_: Round, points: float) -> Design:
    """Choose by the variance that all points so far predict. They then become the pilot."""
    nothing = Block.empty(rule.block.design, len(rule.block.values))
    control = fit_to_pilot(rule._replace(pilot=rule.everything, block=nothing), points)
    if control is None:
        return Design.whole_cube(rule.dim, NETS)
    whole = candidates.over_the_cube(rule, rule.everything.sketch(), control, points)
    split = _strata(rule, round_, points, LEAST_NET)
    # One rough output may need strata, in which a smooth one still has its control.
    leverage = candidates.leverage(split.design, split.design.allocation).sum()
    controlled = candidates.by_mixture(control.average("unexplained")) * leverage / points
    split = split._replace(variance=np.minimum(split.variance, _SMOOTH_IN_STRATA * controlled))
    return split.design if split.design.is_split and split.score < whole.score else whole.design


def _reviewed(rule: Rule, round_: Round, shortfall: float) -> Design:
    """Start a new block only while the points so far would be a pilot's share of those needed."""
    spent, old = rule.spent, rule.block.design
    as_if_all_counted = np.square(shortfall) * rule.block.size / ((1 - _PILOT_SHARE) * spent)
    needed = min(spent * as_if_all_counted ** (1 / _FALL_WITH_BUDGET), round_.budget)
    if needed < max(_LEAST_FOR_STRATA, (3 if old.is_split else 2) * spent):
        return old
    new = _best_design(rule, round_, needed - spent)
    return new if old.is_split or new.is_split else old


def _helps_in_strata(control: ControlVariate, block: Block) -> Bool[np.ndarray, " outputs"]:
    """Beside a jump, an output is often flat, and any fit would only add noise."""
    left, leverage = control.average("unexplained"), candidates.leverage(block.design, block.counts)
    spread = block.design.spread[:, np.arange(len(left)) % SKETCH_SIZE]
    return left * leverage.sum() < _CONTROL_IN_STRATA * leverage @ spread**2


def _to_the_budgets(problem: Problem, max_rounds: int | None) -> Iterator[Round]:
    rounds, has_pilot = max_rounds or 2 + _EXPLORATIONS, False
    for spent, budget in itertools.pairwise((0, *problem.budgets)):
        seen, last = problem.known + spent, Round(budget, budget, None, NETS, concludes=True)
        # A new block throws away the weight of the last, so it must be much larger.
        is_new_start = budget >= max((3 if has_pilot else 2) * spent, spent + _LEAST_TO_REDESIGN)
        can_learn = rounds > 1 or seen >= _LEAST_FIRST_NET
        if problem.known + budget >= _LEAST_FOR_STRATA and is_new_start and can_learn:
            yield from _pilot(seen, spent, budget, rounds - 1)
            yield last._replace(step=Step.CHOOSE, nets=most_strata(budget))
            has_pilot = True
        elif spent:
            yield last
        elif rounds == 1 or problem.known or budget < _LEAST_PROBED:
            yield last._replace(step=Step.NETS)
        else:
            yield Round(budget - PROBES, budget, Step.NETS, NETS)
            yield last


def _pilot(seen: int, spent: int, budget: int, rounds: int) -> Iterator[Round]:
    """Gather a quarter of all points, and leave the rest for three nets of a round size."""
    total = budget + seen - spent
    net = _rounded_up(int((1 - _PILOT_SHARE) * total / NETS * 15 / 16), bits=3)
    end = min(budget - NETS * net, spent + MAX_PILOT - seen)
    if rounds == 0 or end - spent < _LEAST_EXPLORATION:
        return
    if seen < _LEAST_FIRST_NET:
        first_net = max(_LEAST_FIRST_NET, _rounded_up((end - spent) // 5, bits=1))
        if rounds == 1 or end - spent - first_net < _LEAST_EXPLORATION:
            yield Round(end - PROBES, budget, Step.FIRST_NET)
            return
        spent, rounds = spent + first_net, rounds - 1
        yield Round(spent, budget, Step.FIRST_NET)
    count = min(rounds, _EXPLORATIONS, (end - spent) // _LEAST_EXPLORATION)
    for number in range(1, count + 1):
        reached = spent + (end - spent) * number // count
        yield Round(reached, budget, Step.EXPLORE, most_strata(budget))


def _to_a_tolerance(problem: Problem) -> Iterator[Round]:
    """Go on in small steps. Every point so far trains the fit, and guides any new design."""
    spent = 0
    for end, budget in checkpoints(problem, per_doubling=3):
        round_ = Round(end, budget, None, NETS, concludes=True)
        if spent == 0:
            yield Round(end - PROBES, budget, Step.NETS, NETS)
        elif budget >= max(_LEAST_FOR_STRATA, 2 * spent) and spent >= _LEAST_FIRST_NET:
            round_ = round_._replace(step=Step.REVIEW, nets=most_strata(budget))
        yield round_
        spent = end


def _rounded_up(size: int, bits: int) -> int:
    """Return the next number with so many leading binary digits: a few whole nets in a row."""
    unit = 1 << max(size.bit_length() - bits, 0)
    return -(-size // unit) * unit
