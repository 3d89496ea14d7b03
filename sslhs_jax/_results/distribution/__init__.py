"""An output's distribution, from the values that a run kept."""

from .output import Distribution, Statistic

__all__ = ["Distribution", "Statistic"]
