"""Estimate the mean of a costly, kinked or discontinuous model, in JAX. Start at `estimate`."""

from . import blocks, plot, problems
from ._baselines import LatinHypercube, MonteCarlo
from ._estimate import estimate
from ._result import Levels, Result
from ._sslhs import SSLHS
from ._status import NonFiniteError, Status
from ._strata import Strata

__all__ = [
    "SSLHS",
    "LatinHypercube",
    "Levels",
    "MonteCarlo",
    "NonFiniteError",
    "Result",
    "Status",
    "Strata",
    "blocks",
    "estimate",
    "plot",
    "problems",
]
