"""Derivatives of a mean. A run itself is never differentiated: a rule supplies its slope."""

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
