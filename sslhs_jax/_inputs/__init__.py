"""Random inputs, as maps from the unit cube."""

from .base import Inputs, UnitCube
from .distributions import GaussianCopula, LogNormal, MultivariateNormal, Noise, Normal, Uniform
from .reading import read_inputs

__all__ = [
    "GaussianCopula",
    "Inputs",
    "LogNormal",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "Uniform",
    "UnitCube",
    "read_inputs",
]
