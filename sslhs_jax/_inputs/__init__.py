"""Random inputs, as maps from the unit cube."""

from .base import Inputs, UnitCube
from .distributions import GaussianCopula, LogNormal, MultivariateNormal, Normal, Uniform
from .reading import read_inputs

__all__ = [
    "GaussianCopula",
    "Inputs",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Uniform",
    "UnitCube",
    "read_inputs",
]
