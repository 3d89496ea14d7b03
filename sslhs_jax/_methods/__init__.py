"""The methods. Each proposes points and takes their values, and never calls a model."""

from .adaptive import Adaptive
from .auto import Auto
from .baselines import LatinHypercube, MonteCarlo
from .probability import Probability
from .reuse import Reuse
from .sobol import Sobol
from .sslhs import SSLHS

__all__ = [
    "SSLHS",
    "Adaptive",
    "Auto",
    "LatinHypercube",
    "MonteCarlo",
    "Probability",
    "Reuse",
    "Sobol",
]
