"""Derivatives of a mean. A run is never differentiated: a custom rule supplies the derivative.

By Leibniz's rule, that is the mean of the model's derivative (the pathwise part), plus a surface
integral over each jump that a parameter moves (the flow). A jump is located by its guard, a
function of the point whose zero marks the jump: the guard of `a > b` is `a - b`.

`jax.grad` of a mean passes through these modules. docs/methods/derivatives.md has the formulas.

    rule           The custom JVP, which calls the user's choice of `Gradient`.
    across_jumps   The default choice, which adds up the two parts.
    replay         The pathwise part, on the run's own points and weights.
    guarded        The integrand, extended to return the guards that `_tracing/jumps.py` finds.
    flow           The surface integral, as a sum over the crossings of random lines with jumps.
    lines, search  How those lines are drawn, and how their crossings are found.
    diagnostics    The warnings.
"""

from .._workarounds.derivative_checks import GradientWarning
from .across_jumps import AcrossJumps
from .central_difference import CentralDifference
from .replay import Pathwise, ScoreFunction
from .rule import Gradient, zero_with_derivative
from .statistics import zero_with_statistic

__all__ = [
    "AcrossJumps",
    "CentralDifference",
    "Gradient",
    "GradientWarning",
    "Pathwise",
    "ScoreFunction",
    "zero_with_derivative",
    "zero_with_statistic",
]
