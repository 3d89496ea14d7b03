"""Random inputs, as maps from the unit cube."""

from .base import Inputs
from .base import UnitCube
from .distributions import GaussianCopula
from .distributions import LogNormal
from .distributions import MultivariateNormal
from .distributions import Noise
from .distributions import Normal
from .distributions import Uniform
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
