"""Randomised quasi-Monte Carlo, with nothing learned."""

from collections.abc import Iterator

from .._quadrature.design import Design
from .budgets import check_budgets, checkpoints
from .method import Problem, Round, RuleMethod, State


class Sobol(RuleMethod):
    """The average over one scrambled Sobol net, for any budget from 16. Powers of two do best.

    It is unbiased, takes one round, and learns nothing, so it suits training loops and serves as a
    baseline. Its error bar is extrapolated from the net's halves, quarters, eighths and sixteenths,
    and is on the safe side for a smooth model. The scrambling is Owen's, by a hash.

    >>> result = sj.estimate(lambda y: y.prod(), 2, key=0, budget=256, method=sj.Sobol())
    >>> bool(abs(result.mean - 0.25) < 4 * result.stderr < 0.005)
    True
    """

    def schedule(self, problem: Problem) -> Iterator[Round]:
        check_budgets("`sj.Sobol`", problem.budgets)
        for number, (end, budget) in enumerate(checkpoints(problem, per_doubling=1)):
            yield Round(end, budget, None if number else "start", concludes=True)

    def design(self, state: State, round_: Round) -> Design:
        nets, dim = state.rule.design.axes.shape
        return Design.whole_cube(dim, nets)
