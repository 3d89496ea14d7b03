"""Derivatives of a mean. A run itself is never differentiated: a rule supplies its slope."""

from .boundary import OnTheBoundary
from .central_difference import CentralDifference
from .jumps import GradientWarning
from .replay import Pathwise, ScoreFunction
from .rule import Gradient, zero_with_slope

__all__ = [
    "CentralDifference",
    "Gradient",
    "GradientWarning",
    "OnTheBoundary",
    "Pathwise",
    "ScoreFunction",
    "zero_with_slope",
]
