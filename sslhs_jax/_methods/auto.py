"""`sj.Auto`: Sobol nets with a cross-fitted control variate, or strata if a pilot favours them.

docs/methods/auto.md describes the method. `Auto.design` chooses where each round's points go, and
`Auto.control` fits the control variate. The functions that build the schedule of rounds, which does
not depend on the model's values, come last.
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
from .candidates import MIN_NET, NETS, max_strata
from .nets import NetMethod, check_budgets, checkpoints
from .request import read_max_rounds

MAX_DIM = 1_000

_MIN_BUDGET_FOR_STRATA = 1_024  # Below this, the pilot costs more than the strata gain.
_PILOT_FRACTION = 1 / 4
_MAX_EXPLORATIONS = 4  # Rounds that add pilot points in strata.
_MIN_FIRST_NET, _MIN_EXPLORATION = 128, 64  # Points in a round of either step.
_MIN_POINTS_TO_REDESIGN = 256  # A smaller extension of the budget keeps the design.
_MIN_BUDGET_FOR_PROBES = 96  # A smaller net loses too much by giving up a point to a probe.
_MIN_EXPLORING_NET = 2  # Points in a stratum, in a round that explores.
_AMPLE_PILOT = 8_192  # A pilot this large has all the points that a fit can use.
_VARIANCE_RATE = 1.75  # The variance is taken to fall as budget^-rate, new designs included.
# In strata the nets already cancel most of a smooth model, so a control variate is used only if it
# leaves under this fraction of the variance within the strata.
_MAX_RESIDUAL_IN_STRATA = 1e-3
# In strata the control variate is fitted to the pilot alone, so the variance that it is predicted
# to leave is multiplied by this.
_PILOT_FIT_PENALTY = 100


class AutoStep(enum.Enum):
    """How a round chooses its design."""

    NETS = enum.auto()
    """The final nets over the whole cube, with no pilot."""
    FIRST_NET = enum.auto()
    """One net over the whole cube, which starts the pilot."""
    EXPLORE = enum.auto()
    """More pilot points, in strata that are grown from the points so far."""
    CHOOSE = enum.auto()
    """The final nets, in the design with the least predicted variance."""
    REVIEW = enum.auto()
    """As `CHOOSE`, but only if the tolerance is so far off that a new block is worth its cost."""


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
        remaining = round_.budget - rule.spent
        match round_.step:
            case AutoStep.NETS:  # Two nets are the fewest that can correct each other.
                return Design.whole_cube(rule.dim, nets=2 if self.unbiased else 1)
            case AutoStep.FIRST_NET:
                return Design.whole_cube(rule.dim)
            case AutoStep.EXPLORE:
                return _stratified_candidate(rule, round_, remaining, _MIN_EXPLORING_NET).design
            case AutoStep.CHOOSE:
                return _best_design(rule, round_, remaining)
        return _review_design(rule, round_, shortfall)

    def control(self, rule: Rule) -> ControlVariate | None:
        if rule.block.design.is_split:
            # An infinite size admits only fits of known mean. The error of a mean that is estimated
            # on an independent net would exceed that of the strata.
            control = fit_to_pilot(rule, np.inf)
            return control and control.only_for(_helps_in_strata(control, rule.block))
        if not self.unbiased:
            return fit_in_sample(rule)
        if rule.pilot.size >= _AMPLE_PILOT:
            return fit_to_pilot(rule, rule.block.size)
        return cross_fit(rule)

    def schedule(self, problem: Problem) -> Iterator[Round]:
        """List the rounds. The tail probes join the first round that has values to aim them by."""
        if problem.dim > MAX_DIM:
            raise ValueError(
                f"`sj.Auto` takes up to {MAX_DIM:,} inputs, and there are {problem.dim:,}. "
                "Use `sj.Adaptive()` or `sj.Sobol()`."
            )
        check_budgets("`sj.Auto`", problem.budgets)
        stops = problem.may_stop and self.max_rounds is None
        rounds = (
            _tolerance_rounds(problem) if stops else _fixed_budget_rounds(problem, self.max_rounds)
        )
        has_probes, spent = False, 0
        for round_ in rounds:
            may_probe = problem.known + spent > 0 and (
                stops or round_.budget >= _MIN_BUDGET_FOR_PROBES
            )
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


def _stratified_candidate(
    rule: Rule, round_: Round, points: float, min_net: int
) -> candidates.Candidate:
    """Design strata for a total of `points`, few enough for this round to give each `min_net`."""
    limit = min((round_.end - rule.spent) // (min_net + 2), round_.nets)
    design, variance = candidates.in_strata(rule, rule.everything.sketch(), points, limit)
    return candidates.Candidate(design._replace(least=min_net), variance)


def _best_design(rule: Rule, round_: Round, points: float) -> Design:
    """Return the design for `points` more with the least predicted variance.

    All points so far serve as the pilot, as they will once the new block starts.
    """
    empty = Block.empty(rule.block.design, len(rule.block.values))
    control = fit_to_pilot(rule._replace(pilot=rule.everything, block=empty), points)
    if control is None:
        return Design.whole_cube(rule.dim, NETS)
    whole = candidates.over_the_cube(rule, rule.everything.sketch(), control, points)
    split = _stratified_candidate(rule, round_, points, MIN_NET)
    # A rough output may need strata while a smooth one relies on its control variate. So in strata
    # each output is credited with the lesser of the two variances.
    leverage = candidates.leverage(split.design, split.design.allocation).sum()
    controlled = candidates.average_by_mixture(control.average("unexplained")) * leverage / points
    split = split._replace(variance=np.minimum(split.variance, _PILOT_FIT_PENALTY * controlled))
    return split.design if split.design.is_split and split.score < whole.score else whole.design


def _review_design(rule: Rule, round_: Round, shortfall: float) -> Design:
    """Change the design only if the tolerance needs several times the evaluations so far.

    A new block turns those evaluations into a pilot, which has no weight. `shortfall` is the ratio
    of the half-width of the interval to the tolerance.
    """
    spent, old = rule.spent, rule.block.design
    # Rescale the squared shortfall to a block that holds the usual 3/4 of the evaluations.
    variance_ratio = np.square(shortfall) * rule.block.size / ((1 - _PILOT_FRACTION) * spent)
    needed = min(spent * variance_ratio ** (1 / _VARIANCE_RATE), round_.budget)
    if needed < max(_MIN_BUDGET_FOR_STRATA, (3 if old.is_split else 2) * spent):
        return old
    new = _best_design(rule, round_, needed - spent)
    return new if old.is_split or new.is_split else old


def _helps_in_strata(control: ControlVariate, block: Block) -> Bool[np.ndarray, " outputs"]:
    """Mark the outputs whose fit leaves far less variance than the strata do.

    Beside a jump an output is often constant, and there any fit would only add noise.
    """
    unexplained = control.average("unexplained")
    leverage = candidates.leverage(block.design, block.counts)
    spread = block.design.spread[:, np.arange(len(unexplained)) % SKETCH_SIZE]
    return unexplained * leverage.sum() < _MAX_RESIDUAL_IN_STRATA * leverage @ spread**2


def _fixed_budget_rounds(problem: Problem, max_rounds: int | None) -> Iterator[Round]:
    """Yield the rounds of the first budget, and then those of each extension."""
    rounds, has_pilot = max_rounds or 2 + _MAX_EXPLORATIONS, False
    for spent, budget in itertools.pairwise((0, *problem.budgets)):
        seen, last = problem.known + spent, Round(budget, budget, None, NETS, concludes=True)
        # A new block takes all weight from the previous one, so it must be much larger.
        is_new_start = budget >= max(
            (3 if has_pilot else 2) * spent, spent + _MIN_POINTS_TO_REDESIGN
        )
        can_learn = rounds > 1 or seen >= _MIN_FIRST_NET
        if problem.known + budget >= _MIN_BUDGET_FOR_STRATA and is_new_start and can_learn:
            yield from _pilot_rounds(seen, spent, budget, rounds - 1)
            yield last._replace(step=AutoStep.CHOOSE, nets=max_strata(budget))
            has_pilot = True
        elif spent:
            yield last
        elif rounds == 1 or problem.known or budget < _MIN_BUDGET_FOR_PROBES:
            yield last._replace(step=AutoStep.NETS)
        else:
            # The probes need values to aim by, so they take a second round.
            yield Round(budget - PROBES, budget, AutoStep.NETS, NETS)
            yield last


def _pilot_rounds(seen: int, spent: int, budget: int, rounds: int) -> Iterator[Round]:
    """Yield up to `rounds` pilot rounds: one net over the cube, then explorations in strata.

    The pilot takes about a quarter of all points, so that the rest make three nets of a round size.
    `seen` is the `spent` evaluations plus any runs that the user brought.
    """
    total = budget + seen - spent
    net = _rounded_up(int((1 - _PILOT_FRACTION) * total / NETS * 15 / 16), bits=3)
    end = min(budget - NETS * net, spent + MAX_PILOT - seen)
    if rounds == 0 or end - spent < _MIN_EXPLORATION:
        return
    if seen < _MIN_FIRST_NET:
        first_net = max(_MIN_FIRST_NET, _rounded_up((end - spent) // 5, bits=1))
        if rounds == 1 or end - spent - first_net < _MIN_EXPLORATION:
            yield Round(end - PROBES, budget, AutoStep.FIRST_NET)
            return
        spent, rounds = spent + first_net, rounds - 1
        yield Round(spent, budget, AutoStep.FIRST_NET)
    count = min(rounds, _MAX_EXPLORATIONS, (end - spent) // _MIN_EXPLORATION)
    for number in range(1, count + 1):
        reached = spent + (end - spent) * number // count
        yield Round(reached, budget, AutoStep.EXPLORE, max_strata(budget))


def _tolerance_rounds(problem: Problem) -> Iterator[Round]:
    """Yield a round for each checkpoint. Those far enough from the budget review the design."""
    spent = 0
    for end, budget in checkpoints(problem, per_doubling=3):
        round_ = Round(end, budget, None, NETS, concludes=True)
        if spent == 0:
            yield Round(end - PROBES, budget, AutoStep.NETS, NETS)
        elif budget >= max(_MIN_BUDGET_FOR_STRATA, 2 * spent) and spent >= _MIN_FIRST_NET:
            round_ = round_._replace(step=AutoStep.REVIEW, nets=max_strata(budget))
        yield round_
        spent = end


def _rounded_up(size: int, bits: int) -> int:
    """Round up to `bits` significant binary digits.

    Such a size is a sum of at most `bits` powers of two, and so of that many complete nets.
    """
    unit = 1 << max(size.bit_length() - bits, 0)
    return -(-size // unit) * unit
